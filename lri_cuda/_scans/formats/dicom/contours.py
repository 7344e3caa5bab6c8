"""Fills the contours of one plane. Their corners are given in pixels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# A pixel's centre that lies exactly on an edge between two contours then belongs to only one of them.
_NUDGE = np.array([1e-6, 1.7e-6])


class _Shape(NamedTuple):
    pixels: np.ndarray
    border: np.ndarray  # of those, the ones that stay if it is a hole
    sense: float  # the sign of its area


def _shape(corners: np.ndarray, sides: tuple[int, ...], through_centres: bool) -> _Shape:
    from skimage import draw

    pixels, border, following = np.zeros(sides, bool), np.zeros(sides, bool), np.roll(corners, -1, axis=0)
    if len(corners) > 2:
        rows, columns = (corners - _NUDGE).T
        pixels[draw.polygon(rows, columns, sides)] = True
    for start, end in zip(corners.astype(int), following.astype(int), strict=True) if through_centres else ():
        border[draw.line(*start, *end)] = True
    return _Shape(
        pixels | border, border, np.sign((corners[:, 0] * following[:, 1] - corners[:, 1] * following[:, 0]).sum())
    )


def filled(contours: Sequence[np.ndarray], sides: tuple[int, ...], through_centres: bool, toggles: bool) -> np.ndarray:
    """The union of the contours, in which one that lies wholly within another is a hole.

    If they run `through_centres`, they trace the structure's own border pixels, which all count. With `toggles`, as
    CLOSEDPLANAR_XOR asks, any overlap is a hole.
    """
    shapes = sorted((_shape(each, sides, through_centres) for each in contours), key=lambda each: -each.pixels.sum())
    if toggles:
        return np.logical_xor.reduce([each.pixels & ~each.border for each in shapes]) | np.any(
            [s.border for s in shapes], 0
        )
    solids: dict[int, np.ndarray] = {}
    counted: list[int] = []
    for number, shape in enumerate(shapes):
        parent = next((n for n in reversed(counted) if not (shape.pixels & ~shapes[n].pixels).any()), None)
        # With the same pixels it is listed twice, unless it runs the other way around a ring one pixel thick.
        rings = parent is not None and through_centres and shape.sense * shapes[parent].sense < 0
        if parent is not None and not rings and np.array_equal(shape.pixels, shapes[parent].pixels):
            continue
        if parent in solids:
            solids[parent] &= ~shape.pixels | shape.border
        else:
            solids[number] = shape.pixels.copy()
        counted.append(number)
    return np.any(list(solids.values()), axis=0)
