"""The operators in plain PyTorch, for any device and any transform. It works in chunks of the volume."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import lru_cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from lri_cuda._config import Config, Operands, check, table_dtype
from lri_cuda._geometry.basis import basis
from lri_cuda._geometry.harmonics import degrees, steering_matrices
from lri_cuda._geometry.rotations import rotation_set, turned_taps

_CHUNK_ELEMENTS = 2**24  # of orientation maps


@lru_cache(maxsize=8)
def _steering(rotations: str, degree: int) -> np.ndarray:
    return steering_matrices(rotation_set(rotations).matrices, degree)


def _constant(array: np.ndarray, like: Tensor) -> Tensor:
    """Made anew for each call: a cached tensor could be a fake or an inference tensor."""
    dtype = like.dtype if array.dtype.kind == "f" else torch.int64
    return torch.from_numpy(np.ascontiguousarray(array)).to(dtype).to(like.device)


def kernels(weight: Tensor, config: Config) -> Tensor:
    """[filters, harmonics or orientations, in / groups, *size]."""
    if config.kind == "g_lri":
        side = config.size[0]
        points = np.indices(config.size).reshape(3, -1).T - (side - 1) / 2
        index = turned_taps(points, rotation_set(config.rotations).matrices, side)
        flat = weight.flatten(2).index_select(2, _constant(index.ravel(), weight))
        return flat.unflatten(2, (-1, *config.size)).transpose(1, 2)
    source = basis(config.kernel, config.degree)
    image, signs = source.unfolding()
    profiles = weight.index_select(2, _constant(degrees(config.degree) % int(weight.shape[2]), weight))
    folded = profiles.transpose(1, 2) @ _constant(source.values.transpose(2, 0, 1), weight)
    whole = folded.index_select(3, _constant(image, weight)) * _constant(signs.T[:, None], weight)
    return whole.unflatten(3, config.size)


def _energies(responses: Tensor, config: Config) -> Tensor:
    squares = responses * responses
    energies = torch.stack([squares[:, :, n * n : (n + 1) ** 2].sum(2) for n in range(config.degree + 1)], dim=2)
    by_group = energies.flatten(1, 2).unflatten(1, (config.groups, -1))
    return by_group[:, :, : config.out_channels // config.groups].flatten(1, 2)


def _evaluate(
    x: Tensor, mask: Tensor | None, filters: Tensor, steered: Tensor | None, bias: Tensor | None, config: Config
) -> Tensor:
    """One chunk of a padded input: its output, or its sums over space."""
    maps = F.conv3d(x, filters.flatten(0, 1), None, config.stride, 0, config.dilation, config.groups)
    grid = maps.shape[2:]
    maps = maps.flatten(2).unflatten(1, filters.shape[:2])  # [B, filters, harmonics or orientations, voxels]
    if steered is not None:
        maps = steered @ maps
    if config.reduce in ("orientation", "argmax"):
        values = maps.abs() if config.absolute else maps
        if config.reduce == "argmax":
            return values.argmax(2).unflatten(2, grid)
        values = values.flatten(1, 2)
    elif config.kind == "sse":
        values = _energies(maps, config)
    else:
        values = maps.max(2).values
        if config.absolute:  # unlike `abs`, this saves only indices for the backward pass
            values = torch.maximum(values, -maps.min(2).values)
    if bias is not None and config.reduce != "orientation":
        values = values + bias[:, None]
    if not config.pooled:
        return values.unflatten(2, grid)
    if config.reduce == "relu_mean":
        values = values.relu()
    if mask is not None:
        weights = mask.flatten(2)
        values = torch.where((weights != 0) | values.isfinite(), values, 0) * weights
    return values.sum(2)


def _in_chunks(
    evaluate: Callable[[Tensor, Tensor | None], Tensor], x: Tensor, mask: Tensor | None, config: Config, maps: int
) -> Tensor:
    grid = [(x.shape[2 + a] - config.span(a)) // config.stride[a] + 1 for a in range(3)]
    if len(x) * maps * math.prod(grid) <= _CHUNK_ELEMENTS or max(grid) == 1:
        return evaluate(x, mask)
    axis = grid.index(max(grid))
    half, stride = grid[axis] // 2, config.stride[axis]
    parts = [
        _in_chunks(
            evaluate,
            x.narrow(2 + axis, first * stride, (count - 1) * stride + config.span(axis)),
            None if mask is None else mask.narrow(2 + axis, first, count),
            config,
            maps,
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
    autocast = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    with torch.autocast(device, enabled=False) if autocast else nullcontext():
        filters = kernels(weight, config)
        steered = None
        if coefficients is not None:
            steered = (_constant(_steering(config.rotations, config.degree), x) @ coefficients.T).permute(2, 0, 1)
        if any(config.padding):
            x = F.pad(x, [config.padding[a + side] for a in (2, 1, 0) for side in (0, 3)])

        def evaluate(x: Tensor, mask: Tensor | None) -> Tensor:
            if recompute and torch.is_grad_enabled():
                return checkpoint(_evaluate, x, mask, filters, steered, bias, config, use_reentrant=False)
            return _evaluate(x, mask, filters, steered, bias, config)

        maps = config.filters * max(filters.shape[1], len(rotation_set(config.rotations).order))
        result = _in_chunks(evaluate, x, mask, config, maps) if chunked else evaluate(x, mask)
    if config.reduce == "argmax":
        return result
    if config.pooled:
        voxels = math.prod(config.output_grid(operands.input.shape[2:]))
        total = x.new_ones(1, 1) * voxels if mask is None else mask.sum((2, 3, 4))
        result = result / torch.where(total == 0, 1, total)
        if config.reduce == "orientation":
            result = result.unflatten(1, (config.out_channels, -1)).max(2).values
            result = result if bias is None else result + bias
        result = torch.where(total == 0, 0, result)
    return result.to(operands.input.dtype)
