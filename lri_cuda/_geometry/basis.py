"""The filter basis on one octant of the taps. The other seven follow by parity."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lri_cuda._caches import cached
from lri_cuda._geometry.ball import Ball
from lri_cuda._geometry.harmonics import odd_axes, real_harmonics, without_dust


@dataclass(frozen=True, eq=False)
class Basis:
    size: tuple[int, ...]
    taps: np.ndarray  # [taps, 3] kernel indices, by distance from the centre
    values: np.ndarray  # [knots, taps, harmonics]

    def unfolding(self) -> tuple[np.ndarray, np.ndarray]:
        """For each tap of the whole kernel: its mirror image in `taps`, and [all taps, harmonics] its sign."""
        size = np.array(self.size)
        index = np.indices(self.size).reshape(3, -1).T
        lookup = np.full(self.size, -1)
        lookup[tuple(self.taps.T)] = np.arange(len(self.taps))
        image = lookup[tuple(np.maximum(index, size - 1 - index).T)]
        flips = (index < size // 2).astype(int) @ odd_axes(math.isqrt(self.values.shape[2]) - 1).T
        return np.maximum(image, 0), (1.0 - 2 * (flips % 2)) * (image >= 0)[:, None]


def box_knots(size: tuple[int, ...]) -> int:
    squared = (size[0] - 1) ** 2 + (size[1] - 1) ** 2 + (size[2] - 1) ** 2
    return math.ceil(math.sqrt(squared) / 2) + 1


def octant(size: tuple[int, ...]) -> np.ndarray:
    """[taps, 3]: the kernel indices whose offsets from the centre are not negative."""
    return np.indices([(side + 1) // 2 for side in size]).reshape(3, -1).T + np.array(size) // 2


def mirror_images(taps: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """How many taps of the whole kernel each tap of the octant stands for."""
    return 2 ** (2 * taps != np.array(size) - 1).sum(axis=1)


def _hats(radii: np.ndarray, knots: int) -> np.ndarray:
    return np.maximum(0, 1 - abs(radii[..., None] - np.arange(knots)))


def _sampled(size: tuple[int, ...], max_degree: int) -> np.ndarray:
    points = octant(size) - (np.array(size) - 1) / 2
    hats = _hats(np.sqrt((points**2).sum(axis=1)), box_knots(size))
    return math.sqrt(4 * math.pi / math.prod(size)) * hats.T[:, :, None] * real_harmonics(points, max_degree)


def _catmull_rom(t: np.ndarray) -> np.ndarray:
    t = abs(t)
    return np.where(t < 1, (1.5 * t - 2.5) * t * t + 1, np.where(t < 2, ((2.5 - 0.5 * t) * t - 4) * t + 2, 0))


def _integrated(ball: Ball, max_degree: int) -> np.ndarray:
    """The midpoint rule over the ball's octant, in units of the distance between knots.

    Each axis is treated alike, so permuting the axes permutes the taps exactly.
    """
    odd = odd_axes(max_degree)
    nodes, weights = [], []
    for axis, (spacing, side) in enumerate(zip(ball.spacing, ball.size, strict=True)):
        count = max(32, 2 * side, 4 * ball.knots)
        fractions = (np.arange(count) + 0.5) / count
        voxels, taps = fractions[:, None] * ball.radius / spacing, np.arange(side // 2 + 1)
        mirrored = np.where(odd[:, axis, None, None], -1, 1) * _catmull_rom(voxels + taps)
        nodes.append(fractions * ball.knots)
        weights.append((_catmull_rom(voxels - taps) + mirrored) * ball.knots / count)  # [harmonics, nodes, taps]
    planes = []
    for x in nodes[0]:
        points = np.stack(np.broadcast_arrays(x, nodes[1][:, None], nodes[2]), axis=-1)
        hats = np.moveaxis(_hats(np.linalg.norm(points, axis=-1), ball.knots), -1, 0)
        filters = hats[:, None] * np.moveaxis(real_harmonics(points, max_degree), -1, 0)
        planes.append(weights[1].swapaxes(1, 2) @ filters @ weights[2])
    values = np.einsum("jxa,xqjbc->qabcj", weights[0], np.stack(planes)).reshape(ball.knots, -1, len(odd))
    values[0, :, 1:] = 0  # a filter is continuous at the centre only if it has degree 0 alone there
    return values * math.sqrt(3 / ball.knots**3)  # √(4π / volume), as for a box


@cached
def basis(kernel: tuple[int, ...] | Ball, max_degree: int) -> Basis:
    if isinstance(kernel, Ball):
        size, spacing, values = kernel.size, kernel.spacing, _integrated(kernel, max_degree)
    else:
        size, spacing, values = kernel, (1.0, 1.0, 1.0), _sampled(kernel, max_degree)
    taps = octant(size)
    # Degree 0 is the hat itself. Take from each even harmonic as much of it as leaves a zero sum.
    sums = mirror_images(taps, size) @ values
    for j in np.flatnonzero(~odd_axes(max_degree).any(axis=1))[1:]:
        share = np.divide(sums[:, j], sums[:, 0], out=np.zeros(len(sums)), where=sums[:, 0] != 0)
        values[:, :, j] -= share[:, None] * values[:, :, 0]
    for shell in values:
        without_dust(shell)
    distance = (((taps - (np.array(size) - 1) / 2) * spacing) ** 2).sum(axis=1)
    order = np.argsort(distance, kind="stable")
    order = order[values[:, order].any(axis=(0, 2))]
    return Basis(size, taps[order], values[:, order])
