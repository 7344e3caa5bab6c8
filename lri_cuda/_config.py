"""Everything about a call that is not a tensor, and the check of tensors against it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lri_cuda import _limits as limits
from lri_cuda._geometry.ball import Ball, ball_from_key
from lri_cuda._geometry.basis import box_knots
from lri_cuda._geometry.rotations import rotation_set

FLOAT_TYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
REDUCTIONS = ("none", "mean", "relu_mean", "orientation", "argmax")


class Config(NamedTuple):
    """The trailing arguments of the registered operators. Exported programs store them, so they never change."""

    kind: str  # "s_lri", "sse" or "g_lri"
    size: tuple[int, ...]
    ball: str  # a Ball's key, or "" for a box
    degree: int
    rotations: str  # see `rotation_set`
    absolute: bool
    out_channels: int
    stride: tuple[int, ...]
    padding: tuple[int, ...]  # zeros before D, H and W, then after them
    dilation: tuple[int, ...]
    groups: int
    reduce: str  # one of REDUCTIONS; "orientation" is global pooling, and "argmax" the winner's index

    @staticmethod
    def unpack(values: Sequence[Any]) -> Config:
        return Config._make([tuple(value) if type(value) is list else value for value in values])

    @property
    def kernel(self) -> tuple[int, ...] | Ball:
        return ball_from_key(self.ball) if self.ball else self.size

    @property
    def pooled(self) -> bool:
        return self.reduce not in ("none", "argmax")

    @property
    def filters(self) -> int:
        """Of all groups. An SSE filter gives one channel for each degree."""
        per_filter = self.degree + 1 if self.kind == "sse" else 1
        return self.groups * -(-(self.out_channels // self.groups) // per_filter)

    def span(self, axis: int) -> int:
        return self.dilation[axis] * (self.size[axis] - 1) + 1

    def output_grid(self, grid: Sequence[int]) -> tuple[int, ...]:
        padded = [grid[a] + self.padding[a] + self.padding[a + 3] for a in range(3)]
        for a in range(3):
            if padded[a] < self.span(a) or grid[a] < 1:
                raise ValueError(
                    f"input is smaller than the kernel: along {'DHW'[a]} it has {grid[a]} voxels, "
                    f"{padded[a]} with padding, and the kernel spans {self.span(a)}"
                )
        return (*[(padded[a] - self.span(a)) // self.stride[a] + 1 for a in range(3)],)


class Operands(NamedTuple):
    input: Tensor  # [B, C, D, H, W]
    weight: Tensor  # the radial profiles, or G-LRI's kernel
    coefficients: Tensor | None
    bias: Tensor | None
    mask: Tensor | None  # [B, 1, ...] on the output's grid


def table_dtype(dtype: torch.dtype) -> torch.dtype:
    """The type of the sums, and of the tables, for an input of this type."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def knot_count(kernel: tuple[int, ...] | Ball) -> int:
    return kernel.knots if isinstance(kernel, Ball) else box_knots(kernel)


def check_group_kernel(size: tuple[int, ...], rotations: str) -> None:
    if not size[0] == size[1] == size[2]:
        raise ValueError(f"kernel_size must be cubic for G-LRI, got {size}")
    if rotations not in ("1", "4", "24"):
        raise ValueError(
            f"rotations must be 1, 4 or 24 for G-LRI, got {rotations if rotations.isdecimal() else 'matrices'}"
        )


def _check_config(config: Config) -> None:
    if config.kind not in ("s_lri", "sse", "g_lri"):
        raise ValueError(f"kind must be 's_lri', 'sse' or 'g_lri', got {config.kind!r}")
    if config.reduce not in (REDUCTIONS[:3] if config.kind == "sse" else REDUCTIONS):
        raise ValueError(f"reduce={config.reduce!r} is not one that {config.kind} has")
    for name, values, count, low, high in (
        ("kernel_size", config.size, 3, 1, limits.MAX_SIDE),
        ("stride", config.stride, 3, 1, limits.MAX_STEP),
        ("dilation", config.dilation, 3, 1, limits.MAX_STEP),
        ("padding", config.padding, 6, 0, limits.MAX_STEP),
    ):
        if len(values) != count or not all(low <= value <= high for value in values):
            raise ValueError(f"{name} must have {count} values between {low} and {high}, got {values}")
    limits.integer("max_degree", config.degree, 0, limits.MAX_DEGREE)
    limits.integer("groups", config.groups, 1, limits.MAX_CHANNELS)
    if limits.integer("out_channels", config.out_channels, 1, limits.MAX_CHANNELS) % config.groups:
        raise ValueError(f"out_channels ({config.out_channels}) must be divisible by groups ({config.groups})")
    if config.ball and (config.kind == "g_lri" or ball_from_key(config.ball).size != config.size):
        raise ValueError(f"ball {config.ball!r} is not a kernel of size {config.size} for {config.kind}")
    if config.kind == "g_lri":
        check_group_kernel(config.size, config.rotations)
    rotation_set(config.rotations)


def _check_shape(name: str, tensor: Tensor | None, *shapes: tuple[int, ...]) -> None:
    if tensor is None or not any(tuple(tensor.shape) == shape for shape in shapes):
        wanted = " or ".join(str(list(shape)) for shape in shapes)
        raise ValueError(f"{name} must have shape {wanted}, got {None if tensor is None else list(tensor.shape)}")


def check(operands: Operands, config: Config) -> tuple[int, ...]:
    """Refuses what the kernels can't take, and returns the shape of the result."""
    _check_config(config)
    x, weight, coefficients, bias, mask = operands
    weight_name = "weight" if config.kind == "g_lri" else "radial"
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
    pair = config.filters, weight.shape[1]
    if config.kind == "g_lri":
        _check_shape(weight_name, weight, (*pair, *config.size))
    else:
        knots = knot_count(config.kernel)
        _check_shape(weight_name, weight, (*pair, config.degree + 1, knots), (*pair, 1, knots))
    if config.kind == "s_lri":
        _check_shape("coefficients", coefficients, (config.out_channels, (config.degree + 1) ** 2))
    elif coefficients is not None:
        raise ValueError(f"coefficients must be None for {config.kind}")
    if bias is not None:
        _check_shape("bias", bias, (config.out_channels,))
    grid = config.output_grid(x.shape[2:])
    if mask is not None:
        if not config.pooled:
            raise ValueError("mask must be None unless the result is pooled")
        _check_shape("mask", mask, (x.shape[0], 1, *grid))
    return (x.shape[0], config.out_channels, *(() if config.pooled else grid))


def check_size(x: Tensor, config: Config) -> None:
    """The limits on concrete sizes. They are apart from `check` so that they put no bound on a dynamic shape."""
    if max(x.shape[2:]) > limits.MAX_LENGTH:
        raise ValueError(f"input has more than {limits.MAX_LENGTH} voxels along one axis: shape {list(x.shape)}")
    outputs = x.shape[0] * config.out_channels * math.prod(config.output_grid(x.shape[2:]))
    if max(outputs, x.numel()) > limits.MAX_ELEMENTS:
        raise ValueError(
            f"input of shape {list(x.shape)} with padding {config.padding} is too large: the limit is 2^40 elements"
        )
