"""Smooth patterns that are turned analytically, so that no interpolation enters a measured variation."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

SIGMA, REACH = 3.0, 7.0  # mm: of each Gaussian blob, and of their centres from the origin


def uniform_rotations(count: int, seed: int = 0) -> np.ndarray:
    return Rotation.from_quat(np.random.default_rng(seed).normal(size=(count, 4))).as_matrix()


def pattern(seed: int, rotations: np.ndarray, size: Sequence[int], spacing: Sequence[float]) -> Tensor:
    """[rotations, 1, *size]: five blobs, turned about the grid's centre."""
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(5, 3))
    centres = directions / np.linalg.norm(directions, axis=1)[:, None] * REACH * rng.random((5, 1)) ** (1 / 3)
    turned = centres @ rotations.swapaxes(1, 2)
    profiles = [
        np.exp(-(((np.arange(side) - (side - 1) / 2) * step - turned[:, :, axis, None]) ** 2) / (2 * SIGMA**2))
        for axis, (side, step) in enumerate(zip(size, spacing, strict=True))
    ]
    return torch.tensor(
        np.einsum("b,rbd,rbh,rbw->rdhw", rng.uniform(0.5, 1, 5), *profiles)[:, None], dtype=torch.float32
    )


@torch.no_grad()
def responses(
    layer: Callable[[Tensor], Tensor],
    size: Sequence[int],
    spacing: Sequence[float],
    rotations: np.ndarray,
    patterns: int = 4,
) -> Tensor:
    """[patterns, rotations, channels]: the response at the centre, for a kernel of this size."""
    return torch.stack([layer(pattern(seed, rotations, size, spacing)).flatten(1) for seed in range(patterns)])


def variation(values: Tensor) -> Tensor:
    """[patterns, channels]: the standard deviation over rotations, divided by the mean."""
    return values.std(1) / values.abs().mean(1)
