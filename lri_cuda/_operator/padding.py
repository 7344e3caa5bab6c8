"""Padding other than the zeros that the kernels add themselves, and the centring that goes with it."""

from __future__ import annotations

import torch
from torch import Tensor

from lri_cuda import _limits
from lri_cuda._config.window import Window
from lri_cuda._operator import centring


def pad_axis(x: Tensor, dim: int, before: int, after: int, mode: str) -> Tensor:
    """From slices, since `F.pad` has no symmetric mode, and its gradient is not deterministic on CUDA."""
    size = x.shape[dim]
    if mode == "zeros":
        return torch.constant_pad_nd(x, [0, 0] * (4 - dim) + [before, after])
    if mode == "replicate":
        edges = [x.narrow(dim, at, 1) for at in (0, size - 1)]
        shapes = [[count if d == dim else -1 for d in range(5)] for count in (before, after)]
        return torch.cat([edges[0].expand(shapes[0]), x, edges[1].expand(shapes[1])], dim)
    skip = int(mode == "reflect")
    if max(before, after) > size - skip:
        if mode != "symmetric":
            raise ValueError(f"padding {max(before, after)} is too large for padding_mode={mode!r} on {size} voxels")
        first, last = min(before, size), min(after, size)
        return pad_axis(pad_axis(x, dim, first, last, mode), dim, before - first, after - last, mode)
    if mode == "circular":
        return torch.cat([x.narrow(dim, size - before, before), x, x.narrow(dim, 0, after)], dim)
    return torch.cat(
        [x.narrow(dim, skip, before).flip(dim), x, x.narrow(dim, size - skip - after, after).flip(dim)], dim
    )


def fewest_voxels(width: int, mode: str) -> int:
    """That an axis needs, to be padded by this width."""
    return width + 1 if mode == "reflect" else max(width, 1) if mode == "circular" else 1


def padded(x: Tensor, window: Window, mode: str, centered: bool) -> tuple[Tensor, tuple[int, ...]]:
    """The input for the kernels, and the zeros that are left for them to add.

    Centring comes before the padding, unless it would leave too few voxels for that.
    """
    window.output_grid(x.shape[2:])  # refuses an empty axis
    sides = [x.shape[2 + a] + window.padding[a] + window.padding[a + 3] for a in range(3)]
    concrete = not (torch.compiler.is_compiling() or torch.jit.is_tracing())
    if concrete and x.shape[0] * x.shape[1] * sides[0] * sides[1] * sides[2] > _limits.MAX_ELEMENTS:
        raise ValueError(
            f"input of shape {list(x.shape)} with padding {window.padding} is too large: the limit is 2^40 elements"
        )
    zeros = list(window.padding)
    for a in range(3):
        dim, before, after, stride = 2 + a, window.padding[a], window.padding[a + 3], window.stride[a]
        pads = mode != "zeros" and before + after > 0
        if centered and stride > 1:
            side = x.shape[dim]
            spare = window.travel(a, side) % stride
            if before and centring.may_branch_on(side) and side - spare < fewest_voxels(before, mode):
                x, pads = pad_axis(x, dim, before, after, mode), False
                zeros[a] = zeros[a + 3] = 0
            x = centring.merged(x, dim, spare, stride)
        if pads:
            x = pad_axis(x, dim, before, after, mode)
            zeros[a] = zeros[a + 3] = 0
    return x, tuple(zeros)
