"""Brings a mask from the input's grid to the output's."""

from __future__ import annotations

import torch
from torch import Tensor

from lri_cuda._config import table_dtype
from lri_cuda._config.window import Window
from lri_cuda._operator.centring import merged
from lri_cuda._operator.padding import pad_axis


def on_output_grid(mask: Tensor, x: Tensor, window: Window, centered: bool = False) -> Tensor:
    """Each output takes the value at its kernel's centre.

    If that lies between voxels, a centred layer takes their mean, and any other the first of them.
    """
    if mask.is_complex():
        raise TypeError(f"mask must be boolean or real, got {mask.dtype}")
    grid = window.output_grid(x.shape[2:])
    if tuple(mask.shape) == (x.shape[0], 1, *grid):
        return mask if mask.dtype == torch.bool else mask.to(table_dtype(x.dtype))
    if tuple(mask.shape) != (x.shape[0], 1, *x.shape[2:]):
        raise ValueError(
            f"mask must have shape {[x.shape[0], 1, *grid]} (the output's grid) or "
            f"{[x.shape[0], 1, *x.shape[2:]]} (the input's), got {list(mask.shape)}"
        )
    if centered or mask.dtype != torch.bool:
        mask = mask.to(table_dtype(x.dtype))
    for a in range(3):
        # As far as a centre can lie outside an input of any size, so that a trace holds for all sizes.
        first, span, stride = window.first_centre(a), window.span(a), window.stride[a]
        before, after = max(-first, 0), max(window.padding[a + 3] - (span - centered) // 2, 0)
        if before > 0 or after > 0:
            mask = pad_axis(mask, 2 + a, before, after, "zeros")
        if centered:
            mask = merged(mask, 2 + a, window.travel(a, x.shape[2 + a]) % stride, stride) if stride > 1 else mask
            mask = mask if span % 2 else (mask.narrow(2 + a, 0, mask.shape[2 + a] - 1) + mask[_along(a, 1, None)]) / 2
        mask = mask[_along(a, first + before, first + before + (grid[a] - 1) * stride + 1, stride)]
    return mask


def _along(axis: int, start: int, stop: int | None, step: int = 1) -> tuple[slice, ...]:
    return (slice(None),) * (2 + axis) + (slice(start, stop, step),)


def unless_missed(means: Tensor, given: Tensor, sampled: Tensor) -> Tensor:
    """NaN for a sample whose mask has voxels, but none at a kernel's centre. A 0 would pass for a measurement."""
    if not torch.jit.is_tracing() and given.shape == sampled.shape:
        return means
    missed = (given != 0).flatten(1).any(1) & ~(sampled != 0).flatten(1).any(1)
    return torch.where(missed[:, None], torch.nan, means)
