"""The convolutions as functions, as `torch.nn.functional.conv3d` stands beside `nn.Conv3d`.

`bias`, `stride`, `padding`, `dilation` and `groups` mean what they mean there. The layers give the formulas, and
explain the other arguments.
"""

from __future__ import annotations

import math
import operator

from torch import Tensor

from lri_cuda import _limits, _validate
from lri_cuda._config import Config, Operands, arguments
from lri_cuda._config.arguments import Rotations, Size
from lri_cuda._config.checks import require_tensor
from lri_cuda._config.window import Window
from lri_cuda._geometry.ball import Ball
from lri_cuda._kinds import KINDS, ssb_kind
from lri_cuda._operator.apply import apply
from lri_cuda._operator.symbolic import one_node

__all__ = ["g_lri_conv3d", "s_lri_conv3d", "ssb_conv3d", "sse_conv3d"]

_Sampling = tuple[Size, Size | str, Size, int, bool | None]  # stride, padding, dilation, groups and centered


def _shape(name: str, tensor: Tensor, layout: str) -> list[int]:
    require_tensor(name, tensor)
    if tensor.dim() != layout.count(",") + 1:
        raise ValueError(f"{name} must have shape {layout}, got {list(tensor.shape)}")
    return [operator.index(size) for size in tensor.shape]


def _run(
    operands: Operands,
    kind: str,
    kernel: Size | Ball,
    degree: int,
    rotations: str,
    absolute: bool,
    out_channels: int,
    conv: _Sampling,
) -> Tensor:
    if operands.bias is not None:
        require_tensor("bias", operands.bias)
    size = arguments.kernel_size(kernel)
    stride, dilation = arguments.steps("stride", conv[0]), arguments.steps("dilation", conv[2])
    config = Config(
        kind,
        size,
        kernel._key if isinstance(kernel, Ball) else "",
        degree,
        rotations,
        _validate.flag("absolute", absolute),
        _validate.integer("out_channels", out_channels, 1, _limits.MAX_CHANNELS),
        stride,
        Window.padded(size, stride, arguments.padding(conv[1], stride), dilation).padding,
        dilation,
        _validate.integer("groups", conv[3], 1, _limits.MAX_CHANNELS),
        "none",
    )
    return apply(operands, config, "zeros", arguments.centered(conv[4]))


def _unsteered(
    operands: Operands,
    kind: str,
    kernel: Size | Ball,
    max_degree: int | None,
    out_channels: int | None,
    conv: _Sampling,
) -> Tensor:
    filters, _, profiles, _ = _shape("radial", operands.weight, "[filters, in / groups, profiles, knots]")
    degree = arguments.max_degree(profiles - 1 if max_degree is None and profiles > 1 else max_degree, kernel)
    channels = filters * KINDS[kind].pooling.channels(degree) if out_channels is None else out_channels
    return _run(operands, kind, kernel, degree, "1", True, channels, conv)


@one_node
def s_lri_conv3d(
    input: Tensor,
    radial: Tensor,
    coefficients: Tensor,
    bias: Tensor | None = None,
    stride: Size = 1,
    padding: Size | str = 0,
    dilation: Size = 1,
    groups: int = 1,
    *,
    kernel_size: Size | Ball,
    rotations: Rotations = 24,
    absolute: bool = True,
    mirrors: bool = False,
    centered: bool | None = None,
) -> Tensor:
    """The strongest response of steerable filters over `rotations`: see `SLRIConv3d`.

    `radial` is [out, in / groups, N + 1 or 1, knots] and `coefficients` is [out, (N + 1)²], for degree N.

    >>> import torch
    >>> s_lri_conv3d(torch.rand(1, 1, 9, 9, 9), torch.rand(2, 1, 4, 7), torch.rand(2, 16), kernel_size=7).shape
    torch.Size([1, 2, 3, 3, 3])
    """
    out_channels = _shape("radial", radial, "[out, in / groups, profiles, knots]")[0]
    harmonics = _shape("coefficients", coefficients, "[out, harmonics]")[1]
    degree = math.isqrt(harmonics) - 1
    if harmonics == 0 or (degree + 1) ** 2 != harmonics:
        raise ValueError(f"coefficients must have (max_degree + 1)² columns, got {harmonics}")
    operands = Operands(input, radial, coefficients, bias, None)
    conv = stride, padding, dilation, groups, centered
    key = arguments.with_mirrors(arguments.rotations_key(rotations), mirrors)
    return _run(operands, "s_lri", kernel_size, degree, key, absolute, out_channels, conv)


@one_node
def sse_conv3d(
    input: Tensor,
    radial: Tensor,
    bias: Tensor | None = None,
    stride: Size = 1,
    padding: Size | str = 0,
    dilation: Size = 1,
    groups: int = 1,
    *,
    kernel_size: Size | Ball,
    max_degree: int | None = None,
    out_channels: int | None = None,
    centered: bool | None = None,
) -> Tensor:
    """The energy of each degree of each filter: see `SSEConv3d`.

    `radial` is [filters, in / groups, N + 1 or 1, knots]. Its shape gives the degree N, unless it has one
    profile for all degrees; then `max_degree` does, with the layer's default. `out_channels` is
    filters · (N + 1) unless given.

    >>> import torch
    >>> sse_conv3d(torch.rand(1, 1, 9, 9, 9), torch.rand(2, 1, 4, 7), kernel_size=7).shape
    torch.Size([1, 8, 3, 3, 3])
    """
    operands, conv = Operands(input, radial, None, bias, None), (stride, padding, dilation, groups, centered)
    return _unsteered(operands, "sse", kernel_size, max_degree, out_channels, conv)


@one_node
def ssb_conv3d(
    input: Tensor,
    radial: Tensor,
    bias: Tensor | None = None,
    stride: Size = 1,
    padding: Size | str = 0,
    dilation: Size = 1,
    groups: int = 1,
    *,
    kernel_size: Size | Ball,
    max_degree: int | None = None,
    out_channels: int | None = None,
    log: bool = True,
    centered: bool | None = None,
) -> Tensor:
    """The bispectrum of each filter: see `SSBConv3d`. The arguments are as in `sse_conv3d`.

    >>> import torch
    >>> ssb_conv3d(torch.rand(1, 1, 9, 9, 9), torch.rand(2, 1, 4, 7), kernel_size=7).shape
    torch.Size([1, 16, 3, 3, 3])
    """
    operands, conv = Operands(input, radial, None, bias, None), (stride, padding, dilation, groups, centered)
    return _unsteered(operands, ssb_kind(log), kernel_size, max_degree, out_channels, conv)


@one_node
def g_lri_conv3d(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Size = 1,
    padding: Size | str = 0,
    dilation: Size = 1,
    groups: int = 1,
    *,
    rotations: int = 24,
    absolute: bool = True,
    mirrors: bool = False,
    centered: bool | None = None,
) -> Tensor:
    """The strongest response of free kernels over 1, 4 or 24 right-angle rotations: see `GLRIConv3d`.

    >>> import torch
    >>> g_lri_conv3d(torch.rand(1, 1, 9, 9, 9), torch.rand(2, 1, 3, 3, 3), padding="same").shape
    torch.Size([1, 2, 9, 9, 9])
    """
    out_channels, _, *size = _shape("weight", weight, "[out, in / groups, k, k, k]")
    conv = stride, padding, dilation, groups, centered
    key = arguments.with_mirrors(arguments.rotations_key(rotations), mirrors)
    return _run(Operands(input, weight, None, bias, None), "g_lri", size, 0, key, absolute, out_channels, conv)
