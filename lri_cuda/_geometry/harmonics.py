"""Real spherical harmonics, and the matrices that rotate their coefficients."""

from __future__ import annotations

import numpy as np
from scipy.special import sph_harm_y_all


def degrees(max_degree: int) -> np.ndarray:
    """The degree n of each harmonic j = n² + n + m."""
    return np.repeat(np.arange(max_degree + 1), 2 * np.arange(max_degree + 1) + 1)


def orders(max_degree: int) -> np.ndarray:
    n = degrees(max_degree)
    return np.arange(len(n)) - n * n - n


def odd_axes(max_degree: int) -> np.ndarray:
    """[harmonics, 3]: whether a harmonic changes sign with x, with y and with z."""
    n, m = degrees(max_degree), orders(max_degree)
    return np.stack([(m + (m < 0)) % 2 == 1, m < 0, (n + m) % 2 == 1], axis=1)


def real_harmonics(points: np.ndarray, max_degree: int) -> np.ndarray:
    """[..., 3] -> [..., harmonics]: orthonormal, no Condon-Shortley sign, and only degree 0 at the origin."""
    x, y, z = np.moveaxis(points, -1, 0)
    n, m = degrees(max_degree), orders(max_degree)
    table = sph_harm_y_all(max_degree, max_degree, np.arctan2(np.hypot(x, y), z), np.arctan2(y, x))
    values = np.moveaxis(table[n, abs(m)], 0, -1)
    real = np.where(m < 0, values.imag, values.real) * np.where(m == 0, 1.0, np.sqrt(2.0) * (-1.0) ** m)
    real[~points.any(axis=-1), 1:] = 0
    return without_dust(real)


def without_dust(values: np.ndarray) -> np.ndarray:
    """Zeroes what is only rounding error, in place, so that it costs the kernels no work."""
    values[abs(values) < 1e-14] = 0
    return values


def steering_matrices(rotations: np.ndarray, max_degree: int) -> np.ndarray:
    """[M, 3, 3] -> D [M, harmonics, harmonics]: the filter p ↦ f(R⁻¹p) has the coefficients D(R)·c."""
    count = 6 * max_degree + 6
    height = 1 - (2 * np.arange(count) + 1) / count
    angle = np.arange(count) * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    points = np.stack([ring * np.cos(angle), ring * np.sin(angle), height], axis=1)
    upright, turned = real_harmonics(points, max_degree), real_harmonics(points @ rotations, max_degree)
    matrices = np.zeros((len(rotations), upright.shape[1], upright.shape[1]))
    for n in range(max_degree + 1):
        block = slice(n * n, (n + 1) ** 2)
        matrices[:, block, block] = np.linalg.pinv(upright[:, block]) @ turned[:, :, block]
    return without_dust(matrices)
