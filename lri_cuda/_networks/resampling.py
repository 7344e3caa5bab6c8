"""Going down and up in size, symmetrically. Pickles and saved graphs name this module, so it keeps its names."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lri_cuda import _torch_private as private
from lri_cuda._config.window import Window
from lri_cuda._layer_base import Layer
from lri_cuda._operator.centring import may_branch_on, merged
from lri_cuda._operator.interpolation import interpolate
from lri_cuda._operator.padding import fewest_voxels, pad_axis
from lri_cuda._operator.symbolic import one_node

WINDOWED = (nn.Conv3d, Layer, nn.MaxPool3d, nn.AvgPool3d, nn.LPPool3d)
_ANY_SIZE = (0, 0, 0)


def fewest_after_merging(window: Window, kind: str) -> tuple[int, ...]:
    """The voxels that each axis must keep for PyTorch's "max" or "mean" pool, or for a convolution's padding mode."""
    if kind == "mean":
        fewest = list(window.size)
    elif kind == "max":  # dilated taps might otherwise all lie in the padding
        fewest = [window.span(a) * (window.dilation[a] > 1) for a in range(3)]
    else:
        fewest = [fewest_voxels(width, kind) for width in window.padding[:3]]
    return tuple([count * (width > 0) for count, width in zip(fewest, window.padding[:3], strict=True)])


@one_node
def tiled(x: Tensor, window: Window, maximum: bool, ceil_mode: bool, fewest: Sequence[int] = _ANY_SIZE) -> Tensor:
    """The input, with neighbours merged so that the windows tile it. Their number stays the same.

    An axis that would keep too few voxels is left to `symmetrised`.
    """
    window = Window(*window)
    for axis, stride in enumerate(window.stride):
        if stride == 1:
            continue
        dim, side = axis - 3, x.shape[axis - 3]
        spare = window.travel(axis, side) % stride
        if ceil_mode and spare and window.travel(axis, side) - spare + stride < side + window.padding[axis]:
            spare = int(stride - spare)  # there is one more window, so the input grows instead
            x = torch.cat([*[x.narrow(dim, 0, 1)] * spare, x, *[x.narrow(dim, side - 1, 1)] * spare], dim)
        elif may_branch_on(side) and side - spare < max(fewest[axis], 1):
            spare = 0 if fewest[axis] else side - 1
        x = merged(x, dim, spare, stride, maximum)
    return x


@one_node
def symmetrised(output: Tensor, run: Callable[[Tensor], Tensor], x: Tensor, window: Window, maximum: bool) -> Tensor:
    """Where the windows still don't tile a tiny `x`, the outputs for all its mirror images are merged instead."""
    if not may_branch_on(x.shape[-1]):
        return output
    dims = [a - 3 for a in range(3) if window.travel(a, x.shape[a - 3]) % window.stride[a]]
    if not dims:
        return output
    flips = [list(each) for count in range(1, len(dims) + 1) for each in itertools.combinations(dims, count)]
    outputs = torch.stack([output, *[run(x.flip(each)).flip(each) for each in flips]])
    return outputs.amax(0) if maximum else outputs.mean(0)


def tile_input(
    module: Any, arguments: tuple[Any, ...], named: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A forward pre-hook. So the module keeps its type, its attributes and its keys."""
    if not arguments:
        arguments, named = (named["input"],), {name: value for name, value in named.items() if name != "input"}
    maximum, ceil_mode = isinstance(module, nn.MaxPool3d), getattr(module, "ceil_mode", False)
    x = tiled(arguments[0], Window.of(module), maximum, ceil_mode, getattr(module, "_fewest_voxels", _ANY_SIZE))
    return (x, *arguments[1:]), named


def symmetrise_output(module: Any, arguments: tuple[Any, ...], output: Tensor) -> Tensor:
    """The forward hook that goes with it."""
    return symmetrised(output, module.forward, arguments[0], Window.of(module), isinstance(module, nn.MaxPool3d))


def centre_windows(module: Any) -> list[str]:
    """Makes a strided module sample symmetrically, or says why it can't."""
    if not isinstance(module, WINDOWED) or max((window := Window.of(module)).stride) == 1:
        return []
    if getattr(module, "return_indices", False):
        return ["it returns indices, so it stays as it is, and is equivariant only if its stride leaves no voxels over"]
    if tile_input in private.pre_hooks(module):
        return []
    if isinstance(module, Layer):
        module.centered = True
        return []
    module.register_forward_pre_hook(tile_input, with_kwargs=True)
    kind = getattr(module, "padding_mode", "max" if isinstance(module, nn.MaxPool3d) else "mean")
    if any(fewest := fewest_after_merging(window, kind)):
        vars(module)["_fewest_voxels"] = fewest
        module.register_forward_hook(symmetrise_output, prepend=True)
    return []


class UpsampledConv3d(nn.Conv3d):
    """In place of a transposed convolution: a 1×1×1 convolution, then trilinear interpolation by the stride.

    With a stride of 1 there is nothing to interpolate, so the depthwise layer `spread` gives it the kernel's reach.
    Where the output is larger or smaller still, its borders are repeated or cut, equally on both sides.
    """

    def __init__(self, source: nn.ConvTranspose3d, spread: Layer | None = None) -> None:
        super().__init__(
            source.in_channels, source.out_channels, 1, groups=source.groups, bias=source.bias is not None,
            device=source.weight.device, dtype=source.weight.dtype,
        )  # fmt: skip
        window = Window.of(source)
        self.factor = window.stride
        self.growth = tuple(source.output_padding[a] - window.travel(a, 0) - window.stride[a] for a in range(3))
        self.add_module("spread", spread)
        # Version 1, of release 0.2.0, stretched the map to the output's size. What was trained so must stay so.
        self._version = 2

    def forward(self, input: Tensor, output_size: Sequence[int] | None = None) -> Tensor:
        if self._version == 1:
            return _interpolated(super().forward(input), self.factor, self.growth, output_size)
        if (spread := self._modules["spread"]) is None:
            return _upsampled(super().forward(input), self.factor, self.growth, output_size)
        x = spread(F.conv3d(input, self.weight, groups=self.groups))
        left = [self.growth[a] - Window.of(spread).travel(a, 1) for a in range(3)]
        x = _upsampled(x, self.factor, left, output_size)
        return x if self.bias is None else x + self.bias.view(-1, 1, 1, 1).to(x.dtype)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any) -> None:
        if prefix + "weight" in state_dict and state_dict[prefix + "weight"].shape == self.weight.shape:
            spreads = any(key.startswith(prefix + "spread.") for key in state_dict)
            if local_metadata.get("version") == 1 or (self._modules.get("spread") is not None and not spreads):
                self._version, self._modules["spread"] = 1, None
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, factor={self.factor}, bias={self.bias is not None}"


@one_node
def _upsampled(x: Tensor, factor: Sequence[int], growth: Sequence[int], size: Sequence[int] | None) -> Tensor:
    if x.dim() == 4:
        return _upsampled(x.unsqueeze(0), factor, growth, size).squeeze(0)
    if max(factor) > 1:
        x = interpolate(x, [x.shape[2 + a] * factor[a] for a in range(3)])
    for dim in (2, 3, 4):
        extra = growth[dim - 2] if size is None else size[dim - 5] - x.shape[dim]
        each = -(-extra // 2)
        if each:
            x = pad_axis(x, dim, each, each, "replicate") if each > 0 else x.narrow(dim, -each, x.shape[dim] + 2 * each)
        x = merged(x, dim, extra % 2, 2)
    return x


@one_node
def _interpolated(x: Tensor, factor: Sequence[int], growth: Sequence[int], size: Sequence[int] | None) -> Tensor:
    if x.dim() == 4:
        return _interpolated(x.unsqueeze(0), factor, growth, size).squeeze(0)
    grid = [x.shape[2 + a] * factor[a] + growth[a] for a in range(3)] if size is None else list(size)[-3:]
    return interpolate(x, grid)
