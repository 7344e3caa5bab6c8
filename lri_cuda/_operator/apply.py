"""What every call does on its way to the operator: batching, autocast, padding modes and the mask's grid."""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fx import Proxy

from lri_cuda import _limits
from lri_cuda import _torch_private as private
from lri_cuda._config import Config, Operands, Tensors, table_dtype
from lri_cuda._config.checks import require_tensor
from lri_cuda._config.window import Window
from lri_cuda._kinds import kind_named
from lri_cuda._operator import registered
from lri_cuda._operator.symbolic import one_node
from lri_cuda._paths.plain import weighted_sums


def _pad_axis(x: Tensor, dim: int, before: int, after: int, mode: str) -> Tensor:
    """From slices, since `F.pad` has no symmetric mode, and its gradient is not deterministic on CUDA."""
    size = x.shape[dim]
    if mode == "replicate":
        edges = [x.narrow(dim, at, 1) for at in (0, size - 1)]
        shapes = [[count if d == dim else -1 for d in range(5)] for count in (before, after)]
        return torch.cat([edges[0].expand(shapes[0]), x, edges[1].expand(shapes[1])], dim)
    skip = int(mode == "reflect")
    if max(before, after) > size - skip:
        if mode != "symmetric":
            raise ValueError(f"padding {max(before, after)} is too large for padding_mode={mode!r} on {size} voxels")
        first, last = min(before, size), min(after, size)
        return _pad_axis(_pad_axis(x, dim, first, last, mode), dim, before - first, after - last, mode)
    if mode == "circular":
        return torch.cat([x.narrow(dim, size - before, before), x, x.narrow(dim, 0, after)], dim)
    return torch.cat(
        [x.narrow(dim, skip, before).flip(dim), x, x.narrow(dim, size - skip - after, after).flip(dim)], dim
    )


def _pad(x: Tensor, window: Window, mode: str) -> Tensor:
    window.output_grid(x.shape[2:])  # refuses an empty axis
    sides = [x.shape[2 + a] + window.padding[a] + window.padding[a + 3] for a in range(3)]
    concrete = not (torch.compiler.is_compiling() or torch.jit.is_tracing())
    if concrete and x.shape[0] * x.shape[1] * sides[0] * sides[1] * sides[2] > _limits.MAX_ELEMENTS:
        raise ValueError(
            f"input of shape {list(x.shape)} with padding {window.padding} is too large: the limit is 2^40 elements"
        )
    for a in range(3):
        if window.padding[a] or window.padding[a + 3]:
            x = _pad_axis(x, 2 + a, window.padding[a], window.padding[a + 3], mode)
    return x


def on_output_grid(mask: Tensor, x: Tensor, window: Window) -> Tensor:
    grid = window.output_grid(x.shape[2:])
    if tuple(mask.shape) != (x.shape[0], 1, *grid):
        if tuple(mask.shape) != (x.shape[0], 1, *x.shape[2:]):
            raise ValueError(
                f"mask must have shape {[x.shape[0], 1, *grid]} (the output's grid) or "
                f"{[x.shape[0], 1, *x.shape[2:]]} (the input's), got {list(mask.shape)}"
            )
        for a in range(3):
            # As far as a centre can lie outside an input of any size, so that a trace holds for all sizes.
            first = window.first_centre(a)
            before, after = max(-first, 0), max(window.padding[a + 3] - window.span(a) // 2, 0)
            if before > 0 or after > 0:
                mask = F.pad(mask, [0, 0] * (2 - a) + [before, after])
            end = first + before + (grid[a] - 1) * window.stride[a] + 1
            mask = mask[(slice(None),) * (2 + a) + (slice(first + before, end, window.stride[a]),)]
    if mask.is_complex():
        raise TypeError(f"mask must be boolean or real, got {mask.dtype}")
    return mask if mask.dtype == torch.bool else mask.to(table_dtype(x.dtype))


@one_node
def mean_of_maps(maps: Tensor, mask: Tensor | None, x: Tensor, window: Window) -> Tensor:
    """What `pooled` gives, from the stored maps that a layer with this window made of `x`."""
    if mask is None:
        return maps.mean((-3, -2, -1))
    require_tensor("mask", mask)
    if x.dim() == 4:
        return mean_of_maps(maps.unsqueeze(0), mask.unsqueeze(0), x.unsqueeze(0), window).squeeze(0)
    weights = on_output_grid(mask, x, window).flatten(2).to(table_dtype(maps.dtype))
    total = weights.sum(2)
    return (weighted_sums(maps.flatten(2), weights) / torch.where(total == 0, 1, total)).to(maps.dtype)


def apply(operands: Tensors, config: Config, padding_mode: str = "zeros") -> Tensor:
    """Saved torch.fx graphs name this function, so further arguments go at the end, with a default."""
    x, weight, coefficients, bias, mask = operands
    if isinstance(x, Proxy) or isinstance(weight, Proxy):  # as `one_node` does, but sooner
        tracer = (x if isinstance(x, Proxy) else weight).tracer  # type: ignore[union-attr]
        return tracer.create_proxy("call_function", apply, (Operands(*operands), config, padding_mode), {})  # type: ignore[return-value]
    if type(x) is not Tensor:
        require_tensor("input", x)
    if mask is not None:
        require_tensor("mask", mask)
    if x.dim() == 5:
        return registered.conv(*arranged(operands, config, padding_mode))
    if x.dim() != 4:
        raise ValueError(f"input must have shape [B, C, D, H, W] or [C, D, H, W], got {list(x.shape)}")
    batched = x.unsqueeze(0), weight, coefficients, bias, None if mask is None else mask.unsqueeze(0)
    return apply(batched, config, padding_mode).squeeze(0)


def _autocast_type(x: Tensor, weight: Tensor, config: Config) -> torch.dtype | None:
    """None where autocast leaves the call alone."""
    device = "cuda" if x.is_cuda else x.device.type
    castable = x.is_floating_point() and x.dtype != torch.float64 and weight.dtype != torch.float64
    if not (castable and device != "meta" and torch.is_autocast_enabled(device)):
        return None
    return torch.float32 if kind_named(config.kind).pooling.overflows_half else torch.get_autocast_dtype(device)


def _as(tensor: Any, dtype: torch.dtype) -> Any:
    return tensor if tensor is None or tensor.dtype == dtype else tensor.to(dtype)


def arranged(operands: Tensors, config: Config, padding_mode: str) -> tuple[Tensors, Config]:
    """A batch as the operator takes it: in autocast's type, padded but for zeros, and with the mask on its grid."""
    x, weight, coefficients, bias, mask = operands
    if private.any_autocast() and (dtype := _autocast_type(x, weight, config)) is not None:
        x, weight = _as(x, dtype), _as(weight, torch.float32)
        coefficients, bias = _as(coefficients, torch.float32), _as(bias, torch.float32)
    elif x.dtype != weight.dtype:
        raise TypeError(f"input has dtype {x.dtype}, but the parameters have {weight.dtype}")
    if mask is not None or padding_mode != "zeros":
        # PyTorch 2.10 can't compile the properties of a named tuple, so this file reads only the fields of `config`.
        window = Window(config.size, config.stride, config.padding, config.dilation)
        if mask is not None:
            mask = on_output_grid(mask, x, window)
        if padding_mode != "zeros":
            x, config = _pad(x, window, padding_mode), config._replace(padding=(0,) * 6)
    return (x, weight, coefficients, bias, mask), config
