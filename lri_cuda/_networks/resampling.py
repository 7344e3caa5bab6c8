"""Going down and up in size, symmetrically. Pickled networks name this module, so it keeps its name."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from lri_cuda import _torch_private as private
from lri_cuda._config.window import Window
from lri_cuda._layer_base import Layer
from lri_cuda._operator.interpolation import interpolate
from lri_cuda._operator.symbolic import one_node

WINDOWED = (nn.Conv3d, Layer, nn.MaxPool3d, nn.AvgPool3d, nn.LPPool3d)


def _merged(x: Tensor, dim: int, spare: int, maximum: bool) -> Tensor:
    """The mean or the maximum of each `spare + 1` neighbours."""
    parts = [x.narrow(dim, shift, x.shape[dim] - spare) for shift in range(spare + 1)]
    return reduce(torch.maximum, parts) if maximum else reduce(torch.add, parts) / len(parts)


def _merged_at_any_size(x: Tensor, dim: int, spare: Any, stride: int, maximum: bool) -> Tensor:
    """The same for a `spare` that is traced. It makes no comparison, which would be frozen."""
    index = torch.arange(x.shape[dim] - spare, device=x.device)
    total = x.index_select(dim, index)
    for shift in range(1, stride):
        counts = (spare + stride - shift) // stride  # 1 or 0
        part = x.index_select(dim, index + counts * shift)
        total = torch.maximum(total, part) if maximum else total + part * counts
    return total if maximum else total / (spare + 1)


@one_node
def tiled(x: Tensor, window: Window, maximum: bool, ceil_mode: bool) -> Tensor:
    """The input, with neighbours merged so that the windows tile it. Their number stays the same."""
    window = Window(*window)
    any_size = torch.jit.is_tracing() or torch.compiler.is_exporting()
    for axis, stride in enumerate(window.stride):
        if stride == 1:
            continue
        dim, side = axis - 3, x.shape[axis - 3]
        spare = window.travel(axis, side) % stride
        if ceil_mode and spare and window.travel(axis, side) - spare + stride < side + window.padding[axis]:
            spare = int(stride - spare)  # there is one more window, so the input grows instead
            x = torch.cat([*[x.narrow(dim, 0, 1)] * spare, x, *[x.narrow(dim, side - 1, 1)] * spare], dim)
        if any_size:
            x = _merged_at_any_size(x, dim, spare, stride, maximum)
        elif spare := min(spare, x.shape[dim] - 1):
            x = _merged(x, dim, operator.index(spare), maximum)  # torch.compile guards on its value
    return x


def tile_input(
    module: Any, arguments: tuple[Any, ...], named: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A forward pre-hook. So the module keeps its type, its attributes and its keys."""
    if not arguments:
        arguments, named = (named["input"],), {name: value for name, value in named.items() if name != "input"}
    x = tiled(arguments[0], Window.of(module), isinstance(module, nn.MaxPool3d), getattr(module, "ceil_mode", False))
    return (x, *arguments[1:]), named


def centre_windows(module: nn.Module) -> list[str]:
    """Gives a strided module the hook, or says why it can't."""
    if not isinstance(module, WINDOWED) or max(Window.of(module).stride) == 1:
        return []
    if getattr(module, "return_indices", False):
        return ["it returns indices, so it stays as it is, and is equivariant only if its stride leaves no voxels over"]
    if tile_input not in private.pre_hooks(module):
        module.register_forward_pre_hook(tile_input, with_kwargs=True)
    return []


class UpsampledConv3d(nn.Conv3d):
    """In place of a transposed convolution: a 1×1×1 convolution, then trilinear interpolation to the same size."""

    def __init__(self, source: nn.ConvTranspose3d) -> None:
        super().__init__(
            source.in_channels, source.out_channels, 1, groups=source.groups, bias=source.bias is not None,
            device=source.weight.device, dtype=source.weight.dtype,
        )  # fmt: skip
        window = Window.of(source)
        self.factor = window.stride
        self.growth = tuple(source.output_padding[a] - window.travel(a, 0) - window.stride[a] for a in range(3))

    def forward(self, input: Tensor, output_size: Sequence[int] | None = None) -> Tensor:
        return _interpolated(super().forward(input), self.factor, self.growth, output_size)

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, factor={self.factor}, bias={self.bias is not None}"


@one_node
def _interpolated(x: Tensor, factor: Sequence[int], growth: Sequence[int], size: Sequence[int] | None) -> Tensor:
    if x.dim() == 4:
        return _interpolated(x.unsqueeze(0), factor, growth, size).squeeze(0)
    grid = [x.shape[2 + a] * factor[a] + growth[a] for a in range(3)] if size is None else list(size)[-3:]
    return interpolate(x, grid)
