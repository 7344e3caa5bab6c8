"""Merges neighbouring voxels, so that a stride's windows lie symmetrically on an input of any size."""

from __future__ import annotations

import operator
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from lri_cuda._config.window import Window
from lri_cuda._warnings import warn_once


def _is_symbolic(size: Any) -> bool:
    if not torch.compiler.is_compiling():
        return torch.jit.is_tracing()
    from torch.fx.experimental.symbolic_shapes import has_static_value  # it loads SymPy

    return not has_static_value(size)


def may_branch_on(size: Any) -> bool:
    """A trace or an export would freeze the branch. torch.compile guards on it."""
    return not _is_symbolic(size) or not (torch.jit.is_tracing() or torch.compiler.is_exporting())


def merged(x: Tensor, dim: int, spare: Any, stride: int, maximum: bool = False) -> Tensor:
    """The mean or the maximum of each `spare + 1` neighbours. `spare` is less than `stride`.

    Each term of a mean is divided before it is added, since their sum may overflow float16.
    """
    if not isinstance(spare, int) or torch.compiler.is_dynamo_compiling():
        if _is_symbolic(spare):
            return _merged_at_any_size(x, dim, spare, stride, maximum)
        spare = operator.index(spare)
    if not spare:
        return x
    first, *others = (x.narrow(dim, shift, x.shape[dim] - spare) for shift in range(spare + 1))
    if maximum:
        return reduce(torch.maximum, others, first)
    total = first / (spare + 1)
    for other in others:
        total = total.add(other, alpha=1 / (spare + 1))
    return total


def _merged_at_any_size(x: Tensor, dim: int, spare: Any, stride: int, maximum: bool) -> Tensor:
    """It makes no comparison, so one graph serves all sizes."""
    index = torch.arange(x.shape[dim] - spare, device=x.device)
    total = x.index_select(dim, index) if maximum else x.index_select(dim, index) / (spare + 1)
    for shift in range(1, stride):
        counts = (spare + stride - shift) // stride  # 1 or 0
        part = x.index_select(dim, index + counts * shift)
        total = torch.maximum(total, part) if maximum else total + part * counts / (spare + 1)
    return total


def warn_if_off_centre(x: Tensor, window: Window) -> None:
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return
    if any(max(window.travel(a, x.shape[2 + a]), 0) % window.stride[a] for a in range(3)):
        warn_once(
            "a stride leaves voxels of its input over, so the layer samples off centre and is not equivariant. "
            "Pass centered=True to make it so, or centered=False to sample as Conv3d does without this warning"
        )
