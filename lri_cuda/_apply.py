"""What every call does on its way to the operator: batching, autocast, padding modes and the mask's grid."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from lri_cuda import _ops
from lri_cuda._config import Config, Operands, table_dtype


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


def on_output_grid(mask: Tensor, x: Tensor, config: Config) -> Tensor:
    grid = config.output_grid(x.shape[2:])
    if tuple(mask.shape) != (x.shape[0], 1, *grid):
        if tuple(mask.shape) != (x.shape[0], 1, *x.shape[2:]):
            raise ValueError(
                f"mask must have shape {[x.shape[0], 1, *grid]} (the output's grid) or "
                f"{[x.shape[0], 1, *x.shape[2:]]} (the input's), got {list(mask.shape)}"
            )
        for a in range(3):
            # An even kernel's centre lies between two voxels; the first counts.
            first = (config.span(a) - 1) // 2 - config.padding[a]
            end = first + (grid[a] - 1) * config.stride[a] + 1
            before, after = max(-first, 0), max(end - x.shape[2 + a], 0)
            if before > 0 or after > 0:
                mask = F.pad(mask, [0, 0] * (2 - a) + [before, after])
            mask = mask[(slice(None),) * (2 + a) + (slice(first + before, end + before, config.stride[a]),)]
    if mask.is_complex():
        raise TypeError(f"mask must be boolean or real, got {mask.dtype}")
    return mask if mask.dtype == torch.bool else mask.to(table_dtype(x.dtype))


def require_tensor(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(value).__name__}")


def apply(operands: Operands, config: Config, padding_mode: str = "zeros") -> Tensor:
    x, weight, coefficients, bias, mask = operands
    require_tensor("input", x)
    if mask is not None:
        require_tensor("mask", mask)
    if x.dim() == 4:
        batched = Operands(x.unsqueeze(0), weight, coefficients, bias, None if mask is None else mask.unsqueeze(0))
        return apply(batched, config, padding_mode).squeeze(0)
    if x.dim() != 5:
        raise ValueError(f"input must have shape [B, C, D, H, W] or [C, D, H, W], got {list(x.shape)}")

    device = x.device.type
    castable = x.is_floating_point() and x.dtype != torch.float64 and weight.dtype != torch.float64
    if castable and device != "meta" and torch.is_autocast_enabled(device):
        # Energies of raw Hounsfield values overflow float16, so SSE stays in float32, as `pow` and `sum` do.
        x = x.to(torch.float32 if config.kind == "sse" else torch.get_autocast_dtype(device))
        weight = weight.float()
        coefficients = None if coefficients is None else coefficients.float()
        bias = None if bias is None else bias.float()
    elif x.dtype != weight.dtype:
        raise TypeError(f"input has dtype {x.dtype}, but the parameters have {weight.dtype}")

    if mask is not None:
        mask = on_output_grid(mask, x, config)
    if padding_mode != "zeros":
        config.output_grid(x.shape[2:])  # refuses an empty axis
        for a in range(3):
            if config.padding[a] or config.padding[a + 3]:
                x = _pad_axis(x, 2 + a, config.padding[a], config.padding[a + 3], padding_mode)
        config = config._replace(padding=(0,) * 6)
    return _ops.conv(Operands(x, weight, coefficients, bias, mask), config)
