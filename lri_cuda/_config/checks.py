"""The check of a call's settings, and of its tensors against them."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lri_cuda import _limits as limits
from lri_cuda import _validate
from lri_cuda._config import FLOAT_TYPES, Config, Operands, table_dtype
from lri_cuda._geometry.rotations import rotation_set


def require_tensor(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(value).__name__}")


def _check_config(config: Config) -> None:
    if config.reduce not in config.record.reductions:
        raise ValueError(f"reduce={config.reduce!r} is not one that {config.kind} has")
    for name, values, count, low, high in (
        ("kernel_size", config.size, 3, 1, limits.MAX_SIDE),
        ("stride", config.stride, 3, 1, limits.MAX_STEP),
        ("dilation", config.dilation, 3, 1, limits.MAX_STEP),
        ("padding", config.padding, 6, 0, limits.MAX_STEP),
    ):
        if len(values) != count or not all(low <= value <= high for value in values):
            raise ValueError(f"{name} must have {count} values between {low} and {high}, got {values}")
    _validate.integer("max_degree", config.degree, 0, limits.MAX_DEGREE)
    _validate.integer("groups", config.groups, 1, limits.MAX_CHANNELS)
    if _validate.integer("out_channels", config.out_channels, 1, limits.MAX_CHANNELS) % config.groups:
        raise ValueError(f"out_channels ({config.out_channels}) must be divisible by groups ({config.groups})")
    if config.geometry.size != config.size:
        raise ValueError(f"ball {config.ball!r} is not a kernel of size {config.size}")
    config.record.filters.check(config.geometry)
    rotation_set(config.rotations)


def _check_shape(name: str, tensor: Tensor | None, *shapes: tuple[int, ...]) -> None:
    if tensor is None or not any(tuple(tensor.shape) == shape for shape in shapes):
        wanted = " or ".join(str(list(shape)) for shape in shapes)
        raise ValueError(f"{name} must have shape {wanted}, got {None if tensor is None else list(tensor.shape)}")


def check(operands: Operands, config: Config) -> tuple[int, ...]:
    """Refuses what the kernels can't take, and returns the shape of the result."""
    _check_config(config)
    x, weight, coefficients, bias, mask = operands
    weight_name = config.record.filters.parameter
    if x.dim() != 5:
        raise ValueError(f"input must have shape [B, C, D, H, W], got {list(x.shape)}")
    if x.dtype not in FLOAT_TYPES:
        raise TypeError(f"input must have dtype float32, float64, float16 or bfloat16, got {x.dtype}")
    for name, tensor in zip(("input", weight_name, *Operands._fields[2:]), operands, strict=True):
        if tensor is None:
            continue
        if tensor.device != x.device:
            raise ValueError(f"input is on device {x.device}, but {name} is on {tensor.device}")
        if tensor.layout != torch.strided:
            raise TypeError(f"{name} must be a dense tensor, got layout {tensor.layout}")
        if tensor.dtype not in (x.dtype, table_dtype(x.dtype)) and not (name == "mask" and tensor.dtype == torch.bool):
            raise TypeError(f"input has dtype {x.dtype}, but {name} has {tensor.dtype}")
    if weight.dim() < 2 or not 1 <= weight.shape[1] <= limits.MAX_CHANNELS:
        raise ValueError(
            f"{weight_name} must have 1 to {limits.MAX_CHANNELS} input channels, got shape {list(weight.shape)}"
        )
    if x.shape[1] != weight.shape[1] * config.groups:
        raise ValueError(
            f"input must have {weight.shape[1] * config.groups} channels, got {x.shape[1]} in shape {list(x.shape)}"
        )
    shapes = config.record.filters.shapes(config.geometry)
    _check_shape(weight_name, weight, *[(config.filters, weight.shape[1], *shape) for shape in shapes])
    if config.record.steered:
        _check_shape("coefficients", coefficients, (config.out_channels, (config.degree + 1) ** 2))
    elif coefficients is not None:
        raise ValueError(f"coefficients must be None for {config.kind}")
    if bias is not None:
        _check_shape("bias", bias, (config.out_channels,))
    grid = config.window.output_grid(x.shape[2:])
    if mask is not None:
        if not config.pooled:
            raise ValueError("mask must be None unless the result is pooled")
        _check_shape("mask", mask, (x.shape[0], 1, *grid))
    return (x.shape[0], config.out_channels, *(() if config.pooled else grid))


def check_size(shape: tuple[int, ...], config: Config) -> None:
    """The limits on concrete sizes. They are apart from `check` so that they put no bound on a dynamic shape."""
    if max(shape[2:]) > limits.MAX_LENGTH:
        raise ValueError(f"input has more than {limits.MAX_LENGTH} voxels along one axis: shape {list(shape)}")
    outputs = shape[0] * config.out_channels * math.prod(config.window.output_grid(shape[2:]))
    if max(outputs, math.prod(shape)) > limits.MAX_ELEMENTS:
        raise ValueError(
            f"input of shape {list(shape)} with padding {config.padding} is too large: the limit is 2^40 elements"
        )
