"""The filter basis on one octant of the taps. The other seven follow by parity."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lri_cuda._caches import Cache, cached
from lri_cuda._geometry.ball import Ball
from lri_cuda._geometry.harmonics import odd_axes, real_harmonics, without_dust

_NODE_VALUES = 6 << 20  # of a ball's filters, at one time


@dataclass(frozen=True, eq=False)
class Basis:
    size: tuple[int, ...]
    taps: np.ndarray  # [taps, 3] kernel indices, by distance from the centre
    knots: int
    first: np.ndarray  # [taps]: the first knot that may reach each tap
    values: np.ndarray  # [band, taps, harmonics], of the knots from there on. A tap of a box has two

    @property
    def band_knots(self) -> np.ndarray:
        """[band, taps]: the knot of each value."""
        return self.first + np.arange(len(self.values))[:, None]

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


def _sampled(size: tuple[int, ...], max_degree: int) -> tuple[np.ndarray, np.ndarray]:
    points, knots = octant(size) - (np.array(size) - 1) / 2, box_knots(size)
    radii, band = np.sqrt((points**2).sum(axis=1)), min(knots, 2)
    first = np.minimum(radii.astype(int), knots - band)
    hats = math.sqrt(4 * math.pi / math.prod(size)) * _hats(radii - first, band)
    return first, hats.T[:, :, None] * real_harmonics(points, max_degree)


def _catmull_rom(t: np.ndarray) -> np.ndarray:
    t = abs(t)
    return np.where(t < 1, (1.5 * t - 2.5) * t * t + 1, np.where(t < 2, ((2.5 - 0.5 * t) * t - 4) * t + 2, 0))


def _filters_at_nodes(
    counts: tuple[int, ...], knots: int, max_degree: int, first: int, last: int
) -> tuple[np.ndarray, ...]:
    """For each knot, [harmonics, x, y, z] at the nodes of these planes, as far out as its hat reaches."""
    nodes = [(np.arange(count) + 0.5) * knots / count for count in counts]
    nodes[0] = nodes[0][first:last]
    sides = [
        [int((node**2 + (a > 0) * nodes[0][0] ** 2 < (q + 1) ** 2).sum()) for a, node in enumerate(nodes)]
        for q in range(knots)
    ]
    points = np.stack(
        np.meshgrid(*(node[:side] for node, side in zip(nodes, sides[-1], strict=True)), indexing="ij"), axis=-1
    )
    radii, harmonics = np.linalg.norm(points, axis=-1), np.moveaxis(real_harmonics(points, max_degree), -1, 0)
    return tuple(
        np.maximum(0, 1 - abs(radii[:x, :y, :z] - q)) * harmonics[:, :x, :y, :z] for q, (x, y, z) in enumerate(sides)
    )


_filters: Cache[tuple[np.ndarray, ...]] = Cache(64 << 20)  # a cohort has many spacings, but few numbers of nodes


def _kept_filters(*arguments: Any) -> tuple[np.ndarray, ...]:
    return _filters.get(arguments, lambda: _filters_at_nodes(*arguments))


def _integrated(ball: Ball, max_degree: int) -> np.ndarray:
    """The midpoint rule over the ball's octant, in units of the distance between knots.

    Each axis is treated alike, so permuting the axes permutes the taps exactly.
    """
    odd, weights = odd_axes(max_degree), []
    counts = tuple(max(32, 2 * side, 4 * ball.knots) for side in ball.size)
    for axis, (spacing, side, count) in enumerate(zip(ball.spacing, ball.size, counts, strict=True)):
        voxels, taps = (np.arange(count)[:, None] + 0.5) / count * ball.radius / spacing, np.arange(side // 2 + 1)
        mirrored = np.where(odd[:, axis, None, None], -1, 1) * _catmull_rom(voxels + taps)
        weights.append((_catmull_rom(voxels - taps) + mirrored) * ball.knots / count)  # [harmonics, nodes, taps]
    total = np.zeros((ball.knots, len(odd), ball.size[0] // 2 + 1, weights[1].shape[2] * weights[2].shape[2]))
    planes = max(1, _NODE_VALUES // (ball.knots * len(odd) * counts[1] * counts[2]))
    for first in range(0, counts[0], planes):
        sample = _kept_filters if planes >= counts[0] else _filters_at_nodes
        for knot, filters in enumerate(sample(counts, ball.knots, max_degree, first, first + planes)):
            if filters.size:
                _, x, y, z = filters.shape
                across = weights[1][:, None, :y].swapaxes(2, 3) @ (
                    filters.reshape(len(odd), -1, z) @ weights[2][:, :z]
                ).reshape(len(odd), x, y, -1)
                total[knot] += weights[0][:, first : first + x].swapaxes(1, 2) @ across.reshape(len(odd), x, -1)
    values = total.reshape(ball.knots, len(odd), -1).swapaxes(1, 2)
    values[0, :, 1:] = 0  # a filter is continuous at the centre only if it has degree 0 alone there
    values *= math.sqrt(3 / ball.knots**3)  # √(4π / volume), as for a box
    return values


@cached
def basis(kernel: tuple[int, ...] | Ball, max_degree: int) -> Basis:
    if isinstance(kernel, Ball):
        size, spacing, knots, values = kernel.size, kernel.spacing, kernel.knots, _integrated(kernel, max_degree)
        first = np.zeros(values.shape[1], int)
    else:
        size, spacing, knots, (first, values) = kernel, (1.0, 1.0, 1.0), box_knots(kernel), _sampled(kernel, max_degree)
    taps, knot = octant(size), first + np.arange(len(values))[:, None]
    images = mirror_images(taps, size)

    def shell_sums(j: int) -> np.ndarray:
        return np.bincount(knot.ravel(), (images * values[:, :, j]).ravel(), knots)

    # Degree 0 is the hat itself. Take from each even harmonic as much of it as leaves a zero sum.
    hats = shell_sums(0)
    for j in np.flatnonzero(~odd_axes(max_degree).any(axis=1))[1:]:
        values[:, :, j] -= np.divide(shell_sums(j), hats, out=np.zeros(knots), where=hats != 0)[knot] * values[:, :, 0]
    for shell in values:
        without_dust(shell)
    distance = (((taps - (np.array(size) - 1) / 2) * spacing) ** 2).sum(axis=1)
    order = np.argsort(distance, kind="stable")
    order = order[np.asarray(values.any(axis=(0, 2)))[order]]
    return Basis(size, taps[order], knots, first[order], values[:, order])
