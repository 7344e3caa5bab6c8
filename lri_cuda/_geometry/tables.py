"""The sparse matrices that lead from a layer's parameters to the small tables that the kernels read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lri_cuda._caches import cached
from lri_cuda._geometry.ball import Ball
from lri_cuda._geometry.basis import Basis, basis, mirror_images, octant
from lri_cuda._geometry.harmonics import degrees, steering_blocks
from lri_cuda._geometry.rotations import rotation_set, turned_taps

# A G-LRI coset's entries: the two parities of each half-turn character. Bit a is set if axis a is odd.
_COSET_PARITIES = np.array([0, 7, 1, 6, 2, 5, 4, 3])


@dataclass(frozen=True, eq=False)
class Tables:
    """The layouts are those of csrc/common/basis.h and csrc/common/folded.h."""

    taps: np.ndarray
    weights: sparse.csr_array  # from the parameters of one filter and input channel
    basis: np.ndarray | None = None
    shells: np.ndarray | None = None


def _padded(count: int) -> int:
    return -(-count // 4) * 4


def _matrix(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    values, rows, columns = (array.ravel() for array in np.broadcast_arrays(values, rows, columns))
    matrix = sparse.csr_array((values, (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def _rows_of(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix that has a row for each run of values along the last axis. It needs no array of row numbers."""
    starts = np.arange(0, values.size + 1, values.shape[-1], dtype=np.int32)
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(starts) - 1, width))
    matrix.eliminate_zeros()
    return matrix


def _folded(source: Basis) -> np.ndarray:
    """The kernels add eight images of every tap, even where some coincide."""
    return source.values * (mirror_images(source.taps, source.size) / 8)[:, None]


@cached
def direct_tables(kernel: tuple[int, ...] | Ball, degree: int, profiles: int) -> Tables:
    source = basis(kernel, degree)
    band, taps, harmonics = source.values.shape
    values, columns = (np.zeros((taps, _padded(harmonics), band), dtype) for dtype in (float, np.int32))
    values[:, :harmonics] = _folded(source).transpose(1, 2, 0)
    columns[:, :harmonics] = (degrees(degree) % profiles * source.knots)[:, None]
    columns += source.band_knots.T[:, None].astype(np.int32)
    return Tables(source.taps, _rows_of(values, columns, profiles * source.knots))


def moment_entries(kernel: tuple[int, ...] | Ball, degree: int) -> int:
    source = basis(kernel, degree)
    return source.knots * source.values[0].size


@cached
def moment_tables(kernel: tuple[int, ...] | Ball, degree: int, profiles: int) -> Tables:
    source = basis(kernel, degree)
    knots, (_, taps, harmonics) = source.knots, source.values.shape
    q, n = np.indices((knots, degree + 1))
    pitch = _padded(degree + 1)
    weights = _matrix(np.ones(1), q * pitch + n, n % profiles * knots + q, (knots * pitch, profiles * knots))
    values = np.zeros((knots, taps, _padded(harmonics)))
    values[source.band_knots, np.arange(taps), :harmonics] = _folded(source)
    touched = [np.flatnonzero(shell.any(axis=1)) for shell in values]
    shells = np.array([(some[0], some[-1] + 1) if len(some) else (0, 0) for some in touched])
    return Tables(source.taps, weights, values, shells)


@cached
def free_tables(side: int, rotations: str) -> Tables:
    size = (side,) * 3
    taps, turns = octant(size), rotation_set(rotations).representatives
    flipped = np.arange(8)[:, None] >> np.arange(3) & 1  # [image, axis]
    points = (taps - (side - 1) / 2)[:, None] * (1 - 2 * flipped)
    index = turned_taps(points[:, None], turns, side)  # [tap, coset, image]
    signs = 1 - 2 * (flipped[_COSET_PARITIES] @ flipped.T % 2)  # [entry, image]
    values = signs * (mirror_images(taps, size) / 64)[:, None, None, None]
    rows = np.arange(len(taps) * len(turns) * 8).reshape(len(taps), len(turns), 8, 1)
    return Tables(taps, _matrix(values, rows, index[:, :, None], (rows.size, side**3)))


@cached
def steering_table(rotations: str, degree: int) -> sparse.csr_array:
    """From one filter's coefficients to those of each coset's first rotation."""
    blocks, harmonics = steering_blocks(rotation_set(rotations).representatives, degree), (degree + 1) ** 2
    shape = len(blocks[0]), _padded(harmonics), 2 * degree + 1
    values, columns = np.zeros(shape), np.zeros(shape, np.int32)
    for n, block in enumerate(blocks):
        place = np.s_[:, n * n : (n + 1) ** 2, : 2 * n + 1]
        values[place], columns[place] = block, np.arange(n * n, (n + 1) ** 2)
    return _rows_of(values, columns, harmonics)


@cached
def wigner_table(rotations: str, degree: int) -> np.ndarray:
    """The Wigner matrix of each coset's first rotation, as [cosets, the entries of each degree's block]."""
    blocks = steering_blocks(rotation_set(rotations).representatives, degree)
    entries = np.concatenate([block.reshape(len(block), -1) for block in blocks], axis=1)
    return np.pad(entries, ((0, 0), (0, -entries.shape[1] % 4)))


@cached
def multiply_adds(kernel: tuple[int, ...] | Ball, degree: int) -> tuple[int, ...]:
    """The fields of `MultiplyAdds` in lri_cuda/_kinds/records.py."""
    source = basis(kernel, degree)
    used = source.values != 0
    knots = [len(np.unique(source.band_knots[used[:, :, degrees(degree) == n].any(axis=2)])) for n in range(degree + 1)]
    mix = sum((2 * n + 1) * count for n, count in enumerate(knots))
    return int(used.any(axis=0).sum()), int(used.sum()), mix, sum(knots), int(used.sum())
