"""The rotation sets, and their split into cosets of the half turns."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from lri_cuda._caches import cached
from lri_cuda._limits import MAX_ROTATIONS

MIRRORED = "mirrored "  # before a set's key, it adds -R for each R
HALF_TURNS = np.array([np.diag(signs) for signs in ((1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1))], dtype=float)


@dataclass(frozen=True, eq=False)
class RotationSet:
    matrices: np.ndarray  # [M, 3, 3], in the order that users see
    order: np.ndarray  # the kernels' orientation i is matrices[order[i]]
    half_turns: bool  # the kernels' orientation 4c + h is half turn h after orientation 4c
    mirrors: bool = False  # their coset 2c + 1 is coset 2c, negated

    @property
    def cosets(self) -> int:
        return len(self.order) // (4 if self.half_turns else 1)

    @property
    def representatives(self) -> np.ndarray:
        """The rotations that the kernels steer to."""
        return self.matrices[self.order[:: 4 if self.half_turns else 1]]


@cache
def right_angles() -> np.ndarray:
    """The 24 right-angle rotations: each half turn after each permutation of the axes."""
    permutations = np.array([np.eye(3)[list(order)] for order in itertools.permutations(range(3))])
    proper = permutations * np.sign(np.linalg.det(permutations))[:, None, None]
    return (HALF_TURNS @ proper[:, None]).reshape(24, 3, 3) + 0.0


def turned_taps(points: np.ndarray, rotations: np.ndarray, side: int) -> np.ndarray:
    """Rotated by a right-angle R, a cubic kernel at p is its tap at R⁻¹p. This is that tap's flat index."""
    return np.rint(points @ rotations + (side - 1) / 2).astype(int) @ [side * side, side, 1]


def _orbits(seeds: np.ndarray) -> np.ndarray:
    return (right_angles() @ seeds[:, None]).reshape(-1, 3, 3)


def _nearest_rotations(matrices: np.ndarray) -> np.ndarray:
    u, _, v = np.linalg.svd(matrices)
    return u @ v


def _whole(rotations: np.ndarray) -> np.ndarray:
    """Rotations as nine whole numbers. Their sums of products are exact, so every machine makes the same choices."""
    return np.round(rotations.reshape(-1, 9) * 2**20)


@cache
def _cell() -> np.ndarray:
    """Even samples of the rotations that are nearer to the identity than to any other right-angle rotation.

    They come from Marc Alexa's super-Fibonacci spiral, each turned into that cell.
    """
    index = np.arange(24_000) + 0.5
    inner, outer = np.sqrt(index / len(index)), np.sqrt(1 - index / len(index))
    a, b = 2 * np.pi * index / np.sqrt(2), 2 * np.pi * index / 1.533751168755204
    quaternions = np.stack([inner * np.sin(a), inner * np.cos(a), outer * np.sin(b), outer * np.cos(b)], axis=1)
    samples = _whole(Rotation.from_quat(quaternions).as_matrix())
    nearest = right_angles()[(samples @ right_angles().reshape(24, 9).T).argmax(axis=1)]
    return (nearest.swapaxes(1, 2) @ samples.reshape(-1, 3, 3)).reshape(-1, 9)


def _spread_seeds(count: int) -> np.ndarray:
    """`count` rotations whose orbits are evenly spread: farthest points first, then Lloyd's relaxation."""
    samples = _cell()
    seeds = [_whole(np.eye(3)).reshape(3, 3)]
    closeness = np.full(len(samples), -np.inf)
    while len(seeds) < count:
        closeness = np.maximum(closeness, (_orbits(seeds[-1][None]).reshape(24, 9) @ samples.T).max(axis=0))
        seeds.append(samples[closeness.argmin()].reshape(3, 3))
    centres = np.array(seeds)
    for _ in range(12):
        images = _orbits(centres).reshape(-1, 9)
        near = np.flatnonzero(images[:, ::4].sum(axis=1) > (2**20 if count > 8 else -np.inf))  # within 90°
        owner = near[np.concatenate([(part @ images[near].T).argmax(axis=1) for part in np.split(samples, 24)])]
        sums = centres.copy()
        np.add.at(sums, owner // 24, right_angles()[owner % 24].swapaxes(1, 2) @ samples.reshape(-1, 3, 3))
        centres[1:] = _whole(_nearest_rotations(sums[1:])).reshape(-1, 3, 3)
    return _nearest_rotations(centres)


def _named(count: int) -> np.ndarray:
    if count <= 24:
        return right_angles()[:count]
    if count == 72:
        # An edge midpoint of the octahedron, with γ = 0 and 90°. The orbits hold the other midpoints and angles.
        edges = Rotation.from_euler("ZYZ", [[0, 45, 0], [0, 45, 90]], degrees=True).as_matrix()
        return _orbits(np.concatenate([np.eye(3)[None], edges]))
    return _orbits(_spread_seeds(count // 24))


def is_named(count: int) -> bool:
    return count in (1, 4) or (0 < count <= MAX_ROTATIONS and count % 24 == 0)


def check_matrices(matrices: np.ndarray) -> None:
    if matrices.ndim != 3 or matrices.shape[1:] != (3, 3) or not 1 <= len(matrices) <= MAX_ROTATIONS:
        raise ValueError(
            f"rotations must have shape [M, 3, 3] with M from 1 to {MAX_ROTATIONS}, got {list(matrices.shape)}"
        )
    with np.errstate(all="ignore"):
        error = abs(matrices @ matrices.swapaxes(1, 2) - np.eye(3)).max(axis=(1, 2))
        bad = ~(error < 1e-4) | ~(np.linalg.det(matrices) > 0)
    if bad.any():
        raise ValueError(f"rotations[{bad.argmax()}] is not a rotation: it must be orthogonal, with determinant +1")


def _given(matrices: np.ndarray) -> RotationSet:
    check_matrices(matrices)
    matrices = _nearest_rotations(matrices)
    turned = (HALF_TURNS @ matrices[:, None]).reshape(-1, 4, 9)
    distance, cosets = KDTree(matrices.reshape(-1, 9)).query(turned)
    order = cosets[cosets.min(axis=1) == np.arange(len(matrices))].ravel()
    half_turns = distance.max() < 1e-13 and np.array_equal(np.sort(order), np.arange(len(matrices)))
    return RotationSet(matrices, order if half_turns else np.arange(len(matrices)), bool(half_turns))


@cached
def rotation_set(key: str) -> RotationSet:
    """`key` is the size of a named set, or the entries of the matrices, separated by spaces."""
    if key.startswith(MIRRORED) and not key.startswith(2 * MIRRORED):
        proper = rotation_set(key.removeprefix(MIRRORED))
        cosets = proper.order.reshape(proper.cosets, -1)
        order = np.concatenate([cosets, cosets + cosets.size], axis=1).ravel()
        return RotationSet(np.concatenate([proper.matrices, 0.0 - proper.matrices]), order, proper.half_turns, True)
    if key.isdecimal() and is_named(int(key)):
        return RotationSet(_named(int(key)), np.arange(int(key)), half_turns=int(key) > 1)
    try:
        matrices = np.array(key.split(), dtype=float).reshape(-1, 3, 3)
    except ValueError:
        raise ValueError(f"rotations must name a set or list whole matrices, got {key[:60]!r}") from None
    return _given(matrices)
