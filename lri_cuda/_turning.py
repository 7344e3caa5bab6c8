"""Rotates the last three axes of a tensor about their centre: the result at p is the input at R⁻¹p."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor


def turn_exactly(x: Tensor, rotation: np.ndarray) -> Tensor:
    """By a right-angle rotation, or its mirror image."""
    source = abs(rotation).argmax(axis=1)
    turned = x.permute(*range(x.dim() - 3), *(x.dim() - 3 + source).tolist())
    return turned.flip([axis - 3 for axis in range(3) if rotation[axis, source[axis]] < 0]).contiguous()


def turn(
    x: Tensor, rotation: np.ndarray, spacing: Sequence[float] = (1, 1, 1), shift: np.ndarray | float = 0.0
) -> Tensor:
    """By any rotation, with cubic splines, and then moves it by `shift` voxels."""
    scale, centre = np.array(spacing), (np.array(x.shape[-3:]) - 1) / 2
    matrix = rotation.T * scale / scale[:, None]
    offset = centre - matrix @ (centre + shift)
    volumes = x.detach().cpu().double().reshape(-1, *x.shape[-3:]).numpy()
    turned = [ndimage.affine_transform(volume, matrix, offset, order=3, mode="nearest") for volume in volumes]
    return torch.from_numpy(np.stack(turned)).reshape(x.shape).to(x)


def outputs_of(value: Any) -> list[Tensor]:
    """The tensors in a model's output, which may be lists and dicts of them."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, (list, tuple)):
        return [tensor for item in value for tensor in outputs_of(item)]
    return [value] if isinstance(value, Tensor) else []


def relative_error(actual: Tensor, expected: Tensor) -> float:
    """As a root mean square. It is infinite if the shapes differ."""
    if actual.shape != expected.shape:
        return float("inf")
    difference = (actual.double() - expected.double()).norm()
    return float(difference and difference / expected.double().norm())
