"""Brings the arguments that layers and functions share into one form."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lri_cuda import _limits as limits
from lri_cuda import _validate
from lri_cuda._geometry.ball import Ball
from lri_cuda._geometry.rotations import MIRRORED, check_matrices, is_named

Size = int | Sequence[int]
Rotations = int | Tensor

PADDING_MODES = ("zeros", "reflect", "replicate", "circular", "symmetric")


def kernel_size(kernel: Size | Ball) -> tuple[int, ...]:
    return kernel.size if isinstance(kernel, Ball) else _validate.triple("kernel_size", kernel, 1, limits.MAX_SIDE)


def ball(value: Ball | None) -> Ball | None:
    if value is not None and not isinstance(value, Ball):
        raise TypeError(f"ball must be a Ball or None, got {value!r}")
    return value


def steps(name: str, value: Size) -> tuple[int, ...]:
    return _validate.triple(name, value, 1, limits.MAX_STEP)


def padding(value: Size | str, stride: tuple[int, ...]) -> tuple[int, ...] | str:
    if not isinstance(value, str):
        return _validate.triple("padding", value, 0, limits.MAX_STEP)
    if value not in ("same", "valid"):
        raise ValueError(f"padding must be 'same', 'valid' or integers, got {value!r}")
    if value == "same" and stride != (1, 1, 1):
        raise ValueError(f"padding='same' needs stride 1, got stride {stride}")
    return value


def padding_mode(value: str) -> str:
    if value not in PADDING_MODES:
        raise ValueError(f"padding_mode must be one of {', '.join(PADDING_MODES)}, got {value!r}")
    return value


def centered(value: bool | None) -> bool | None:
    return None if value is None else _validate.flag("centered", value)


def long_sides(size: tuple[int, ...]) -> tuple[int, ...]:
    """A flat kernel samples its plane as finely as a cubic one would."""
    return tuple(side for side in size if side > 1) or size


def nyquist_degree(size: tuple[int, ...]) -> int:
    return math.floor(math.pi * min(size) / 4)


def why_aliased(kernel: tuple[int, ...] | Ball, degree: int) -> str:
    """Empty if the grid is fine enough for the harmonics and the profiles."""
    if isinstance(kernel, Ball):
        if kernel.knots == 1 and degree:
            return f"knots=1 leaves only degree 0, so degrees 1 to {degree} are always zero: give more, or max_degree=0"
        voxels = kernel.radius / max(kernel.spacing)
        if degree > voxels or kernel.knots > 2 * voxels:
            return (
                f"the grid is too coarse for {kernel} at degree {degree}, so responses will vary with rotation: "
                f"the radius spans {voxels:.2f} voxels, and should span at least one for each degree "
                "and for every two knots"
            )
    elif degree > nyquist_degree(long_sides(kernel)):
        return (
            f"max_degree={degree} is above the Nyquist bound πk/4 = {math.pi * min(long_sides(kernel)) / 4:.2f} "
            f"of kernel_size={kernel}, so the harmonics alias"
        )
    return ""


def max_degree(value: int | None, kernel: Size | Ball) -> int:
    if value is not None:
        return _validate.integer("max_degree", value, 0, limits.MAX_DEGREE)
    # A ball's default can't depend on the grid, or its state_dict wouldn't load on another.
    return 3 if isinstance(kernel, Ball) else min(3, nyquist_degree(kernel_size(kernel)))


def with_mirrors(key: str, mirrors: bool) -> str:
    return MIRRORED + key if _validate.flag("mirrors", mirrors) else key


def rotations_key(value: Any) -> str:
    """The form in which a rotation set goes through the registered operators: see `rotation_set`."""
    if not isinstance(value, int) and isinstance(value, (Tensor, np.ndarray, list, tuple)):
        try:
            matrices = np.array(value.tolist() if isinstance(value, Tensor) else value, dtype=float)
        except (TypeError, ValueError):
            raise TypeError("rotations must be an integer or a real [M, 3, 3] tensor") from None
        if isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled():
            raise ValueError("rotations can't be learned: pass rotations.detach()")
        check_matrices(matrices)
        return " ".join(map(repr, matrices.ravel().tolist()))
    count = _validate.integer("rotations", value, 1, limits.MAX_ROTATIONS)
    if not is_named(count):
        raise ValueError(f"rotations must be 1, 4, a multiple of 24 or a [M, 3, 3] tensor, got {count}")
    return str(count)
