"""The constant tables of CUDA's narrow passes. csrc/cuda/narrow/plan.h says what frames and pieces are."""

from __future__ import annotations

import itertools
import math

import numpy as np

from lri_cuda._caches import cached
from lri_cuda._geometry import tables
from lri_cuda._geometry.basis import basis
from lri_cuda._geometry.harmonics import odd_axes
from lri_cuda._kinds.records import Filters, Geometry

SIDE, CROSSED_FRAME, PIECE_TAPS, _WARP, _OCTANT_SIDE = 4, 9, 7, 32, 5  # as in plan.h
PIECE_SIZE = PIECE_TAPS * SIDE * SIDE
_PATCH = 2 * SIDE  # the words that a row of a window has for each of a piece's four images


def fits_frame(size: tuple[int, ...]) -> bool:
    return max(size) <= CROSSED_FRAME and len({side % 2 for side in size}) == 1


def _octant(geometry: Geometry, sides: list[int]) -> np.ndarray:
    """[knots, harmonics, *sides]: the basis from the kernel's centre on."""
    source = basis(geometry.kernel, geometry.degree)
    octant = np.zeros((source.knots, *sides, source.values.shape[2]), np.float32)
    octant[source.band_knots, *(source.taps - np.array(source.size) // 2).T] = source.values
    if not fits_frame(source.size) or max(source.size) < CROSSED_FRAME:
        # The quadrant then includes the axes of odd sides, where a fold counts each tap twice.
        octant[:, :, 0] /= 1 + source.size[1] % 2
        octant[:, :, :, 0] /= 1 + source.size[2] % 2
    return np.moveaxis(octant, -1, 1)


def _support(filters: Filters, geometry: Geometry) -> np.ndarray:
    support = filters.support(geometry)
    return np.ones(geometry.size, bool) if support is None else support != 0


def _folded_support(filters: Filters, geometry: Geometry, stride: int) -> np.ndarray:
    """All of D, and H and W from the centre on, with room for whole pieces."""
    read = _support(filters, geometry)
    return np.pad(read[:, read.shape[1] // 2 :, read.shape[2] // 2 :], [(0, 0), *[(0, SIDE * stride)] * 2])


@cached
def pieces(filters: Filters, geometry: Geometry, stride: int) -> np.ndarray:
    """[pieces, 4]: plan.h's `Piece`s, which together cover each tap that the filters read once."""
    read, span, found = _folded_support(filters, geometry, stride), SIDE * stride, []
    starts = ([point for point in range(side - span) if point % span < stride] for side in read.shape[1:])
    for y, x, phase in itertools.product(*starts, range(stride)):
        taps = np.flatnonzero(read[phase::stride, y : y + span : stride, x : x + span : stride].any(axis=(1, 2)))
        if len(taps):
            taps = np.arange(taps[0], taps[-1] + 1)
            runs = np.array_split(taps, math.ceil(len(taps) / PIECE_TAPS))
            found += [(phase + stride * run[0], len(run), y, x) for run in runs]
    return np.array(found)


def of_frame(filters: Filters, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The basis on an octant, and [D, H] a bit for each tap along W that the filters read."""
    read = _support(filters, geometry)
    return _octant(geometry, [_OCTANT_SIDE] * 3), read @ (1 << np.arange(read.shape[2]))


def of_pieces(filters: Filters, geometry: Geometry, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """The basis as [knots, harmonics, pieces, taps, H, W], and [pieces, taps, H] a bit for each word that is read."""
    first, count, y, x = pieces(filters, geometry, stride).T[:, :, None, None, None]
    read, depth = _folded_support(filters, geometry, stride), geometry.size[0]
    tap, row, column = np.indices((PIECE_TAPS, SIDE, SIDE), sparse=True)
    d, h, w = first + stride * np.minimum(tap, count - 1), y + stride * row, x + stride * column
    counts = read[d, h, w] & (tap < count)
    negated = odd_axes(geometry.degree)[:, 0, None, None, None, None] & (d < depth // 2)
    octant = _octant(geometry, [(depth + 1) // 2, *read.shape[1:]])
    values = octant[:, :, np.maximum(d, depth - 1 - d) - depth // 2, h, w] * np.where(negated, -1, 1) * counts
    along_w = counts @ ((1 << np.arange(SIDE)) + (1 << _PATCH + np.arange(SIDE)[::-1]))
    return values, along_w + (along_w[..., ::-1] << 2 * _PATCH)


def wigner(geometry: Geometry) -> np.ndarray:
    """[cosets / 32, entries / 4, 32, 4], so that lanes with different cosets read the same few lines of the cache."""
    table = tables.wigner_table(geometry.rotations, geometry.degree)
    return np.pad(table, ((0, -len(table) % _WARP), (0, 0))).reshape(-1, _WARP, table.shape[1] // 4, 4).swapaxes(1, 2)
