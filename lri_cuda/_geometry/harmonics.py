"""Real spherical harmonics, and the matrices that rotate their coefficients."""

from __future__ import annotations

import math

import numpy as np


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
    length = np.sqrt((points**2).sum(axis=-1))
    x, y, z = np.moveaxis(points, -1, 0) / np.where(length > 0, length, 1)
    values = np.empty(((max_degree + 1) ** 2, *length.shape))
    cosine, sine, start = np.ones_like(z), np.zeros_like(z), math.sqrt(1 / (4 * math.pi))  # (x + iy)^m, and its factor
    for m in range(max_degree + 1):
        older, legendre = np.zeros_like(z), np.full_like(z, start * math.sqrt(2 if m else 1))
        for n in range(m, max_degree + 1):
            values[n * n + n - m], values[n * n + n + m] = legendre * sine, legendre * cosine
            up, back = (math.sqrt((k * k - m * m) / abs(4 * k * k - 1)) for k in (n + 1, n))
            older, legendre = legendre, (z * legendre - back * older) / up
        cosine, sine, start = cosine * x - sine * y, cosine * y + sine * x, start * math.sqrt((2 * m + 3) / (2 * m + 2))
    values[1:] *= length > 0
    return np.moveaxis(without_dust(values), 0, -1)


def without_dust(values: np.ndarray) -> np.ndarray:
    """Zeroes what is only rounding error, in place, so that it costs the kernels no work."""
    values[abs(values) < 1e-14] = 0
    return values


def steering_blocks(rotations: np.ndarray, max_degree: int) -> list[np.ndarray]:
    """[M, 3, 3] -> D [M, 2n + 1, 2n + 1] for each degree: the filter p ↦ f(R⁻¹p) has the coefficients D(R)·c."""
    count = 6 * max_degree + 6
    height = 1 - (2 * np.arange(count) + 1) / count
    angle = np.arange(count) * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    points = np.stack([ring * np.cos(angle), ring * np.sin(angle), height], axis=1)
    upright, spans = real_harmonics(points, max_degree), [slice(n * n, (n + 1) ** 2) for n in range(max_degree + 1)]
    fits = [np.linalg.pinv(upright[:, span]) for span in spans]
    blocks = [np.empty((len(rotations), len(fit), len(fit))) for fit in fits]
    for first in range(0, len(rotations), 256):
        turned = real_harmonics(points @ rotations[first : first + 256], max_degree)
        for block, fit, span in zip(blocks, fits, spans, strict=True):
            block[first : first + 256] = without_dust(fit @ turned[:, :, span])
    return blocks
