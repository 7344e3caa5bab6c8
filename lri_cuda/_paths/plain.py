"""The operators in plain PyTorch, for any device and any transform. It works in chunks of the volume."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from lri_cuda._caches import cached
from lri_cuda._config import Config, Operands, table_dtype
from lri_cuda._config.checks import check
from lri_cuda._geometry.harmonics import steering_blocks
from lri_cuda._geometry.rotations import rotation_set
from lri_cuda._kinds.records import constant

_CHUNK_ELEMENTS = 2**23  # in all the maps that one chunk has at once, on the CPU
_MORE_ON_A_GPU = 4


@cached
def _steering(rotations: str, degree: int) -> tuple[np.ndarray, ...]:
    return tuple(steering_blocks(rotation_set(rotations).matrices, degree))


@cached
def _support(config: Config) -> np.ndarray | None:
    return config.record.filters.support(config.geometry)


def _steered(coefficients: Tensor, config: Config, orientations: slice) -> Tensor:
    """[filters, orientations, harmonics]: the coefficients of each rotated filter."""
    blocks = enumerate(_steering(config.rotations, config.degree))
    parts = [
        constant(block[orientations], coefficients) @ coefficients[:, n * n : (n + 1) ** 2].T for n, block in blocks
    ]
    return torch.cat(parts, dim=1).permute(2, 0, 1)


def dense_kernel(weight: Tensor, coefficients: Tensor | None, config: Config) -> Tensor:
    """The filters at orientation 0, or one for each response if the pooling has no orientations."""
    kernels = config.record.filters.kernels(weight, config.geometry)
    if coefficients is not None:
        return torch.einsum("oj,ojidhw->oidhw", _steered(coefficients, config, slice(1))[:, 0], kernels)
    return kernels[:, 0] if config.record.pooling.oriented else kernels.flatten(0, 1)


def weighted_sums(values: Tensor, weights: Tensor | None) -> Tensor:
    """[B, C, voxels] -> [B, C]. A value that is not finite doesn't count where its weight is 0."""
    if weights is not None:
        values = torch.where((weights != 0) | values.isfinite(), values, 0) * weights
    return values.sum(2)


def _cleaned(x: Tensor, config: Config) -> tuple[Tensor, Tensor]:
    """The input with 0 for what is not finite, and the outputs [B, groups, *grid] whose receptive field holds such."""
    finite, support, groups = x.isfinite(), _support(config), config.groups
    field = np.tile(np.ones(config.size) if support is None else support, (groups, 1, 1, 1, 1))
    faults = (~finite).to(x.dtype).reshape(x.shape[0], groups, int(x.shape[1]) // groups, *x.shape[2:]).sum(2)
    reached = F.conv3d(faults, constant(field, x), None, config.stride, 0, config.dilation, groups) > 0.5
    return torch.where(finite, x, 0), reached


def _responses(x: Tensor, kernels: Tensor, mask: Tensor | None, config: Config) -> Tensor:
    """What is not finite spoils only the outputs whose receptive field holds it, as in the fused kernels.

    Outside a mask it spoils nothing, so that it stays out of the gradients too.
    """
    window, groups = (None, config.stride, 0, config.dilation, config.groups), config.groups
    if mask is None and _support(config) is None:
        return F.conv3d(x, kernels, *window)
    x, reached = _cleaned(x, config)
    maps = F.conv3d(x, kernels, *window)
    marks = torch.where(reached if mask is None else reached & (mask != 0), x.new_full((), math.nan), 1).unsqueeze(2)
    return (maps.reshape(x.shape[0], groups, int(kernels.shape[0]) // groups, *maps.shape[2:]) * marks).flatten(1, 2)


def _evaluate(
    x: Tensor, mask: Tensor | None, kernels: Tensor, steered: Tensor | None, bias: Tensor | None, config: Config
) -> Tensor:
    """One chunk of a padded input: its output, or its sums over space.

    Every shape is spelled out, because ONNX's tracing exporter records `unflatten`'s as constants.
    """
    maps = _responses(x, kernels.flatten(0, 1), mask, config)
    batch, grid = maps.shape[0], maps.shape[2:]
    voxels = grid[0] * grid[1] * grid[2]
    maps = maps.reshape(batch, config.filters, int(kernels.shape[1]), voxels)
    if steered is not None:
        maps = steered @ maps
    if config.reduce in ("orientation", "argmax"):
        values = maps.abs() if config.absolute else maps
        if config.reduce == "argmax":
            return values.argmax(2).reshape(batch, config.filters, *grid)
        values = values.flatten(1, 2)
    else:
        pooling = config.record.pooling
        produced = config.filters // config.groups * pooling.channels(config.degree)
        values = pooling.pool(maps, config.degree, config.absolute).reshape(batch, config.groups, produced, voxels)
        values = values[:, :, : config.out_channels // config.groups].reshape(batch, config.out_channels, voxels)
        if bias is not None:
            values = values + bias[:, None]
    if not config.pooled:
        return values.reshape(batch, config.out_channels, *grid)
    return weighted_sums(
        values.relu() if config.reduce == "relu_mean" else values, None if mask is None else mask.flatten(2)
    )


def _in_chunks(
    evaluate: Callable[[Tensor, Tensor | None], Tensor], x: Tensor, mask: Tensor | None, config: Config, elements: int
) -> Tensor:
    """Halves a padded input until a part needs few enough elements, of which one output takes `elements`."""
    window = config.window._replace(padding=(0,) * 6)
    grid = window.output_grid(x.shape[2:])
    limit = _CHUNK_ELEMENTS * (1 if x.is_cpu else _MORE_ON_A_GPU)
    if len(x) * elements * math.prod(grid) <= limit or max(grid) == 1:
        return evaluate(x, mask)
    axis = grid.index(max(grid))
    half, stride = grid[axis] // 2, config.stride[axis]
    parts = [
        _in_chunks(
            evaluate,
            x.narrow(2 + axis, first * stride, (count - 1) * stride + window.span(axis)),
            None if mask is None else mask.narrow(2 + axis, first, count),
            config,
            elements,
        )
        for first, count in ((0, half), (half, grid[axis] - half))
    ]
    return parts[0] + parts[1] if config.pooled else torch.cat(parts, dim=2 + axis)


def forward(operands: Operands, config: Config, *, chunked: bool = True, recompute: bool = False) -> Tensor:
    """With `recompute`, the backward pass keeps nothing of a chunk but its input."""
    check(operands, config)
    device, dtype = operands.input.device.type, table_dtype(operands.input.dtype)
    x, weight = operands.input.to(dtype), operands.weight.to(dtype)
    coefficients, bias, mask = (None if tensor is None else tensor.to(dtype) for tensor in operands[2:])
    orientations = len(rotation_set(config.rotations).order)
    autocast = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    with torch.autocast(device, enabled=False) if autocast else nullcontext():
        kernels = config.record.filters.kernels(weight, config.geometry)
        steered = None if coefficients is None else _steered(coefficients, config, slice(None))
        if any(config.padding):
            x = torch.constant_pad_nd(x, [config.padding[a + side] for a in (2, 1, 0) for side in (0, 3)])

        def evaluate(x: Tensor, mask: Tensor | None) -> Tensor:
            if recompute and torch.is_grad_enabled():
                arguments = x, mask, kernels, steered, bias, config
                return checkpoint(_evaluate, *arguments, use_reentrant=False, preserve_rng_state=False)
            return _evaluate(x, mask, kernels, steered, bias, config)

        elements = config.filters * config.record.pooling.plain_maps(
            config.degree, max(int(kernels.shape[1]), orientations)
        )
        if dtype == torch.float64:  # its conv3d copies out every output's taps
            elements += x.shape[1] * math.prod(config.size)
        result = _in_chunks(evaluate, x, mask, config, elements) if chunked else evaluate(x, mask)
    if config.reduce == "argmax":
        return result
    if config.pooled:
        voxels = math.prod(config.window.output_grid(operands.input.shape[2:]))
        total = x.new_ones(1, 1) * voxels if mask is None else mask.sum((2, 3, 4))
        result = result / torch.where(total == 0, 1, total)
        if config.reduce == "orientation":
            result = result.reshape(result.shape[0], config.out_channels, orientations).max(2).values
            result = result if bias is None else result + bias
        result = torch.where(total == 0, 0, result)
    return result.to(operands.input.dtype)
