"""Trilinear interpolation that, on CUDA, keeps a half type and has a gradient that repeats bit for bit.

CUDA's autocast runs `F.interpolate` in float32, which doubles the largest maps of a decoder. And its backward pass adds
with atomics, in the tensor's own type. So we call PyTorch's forward kernel without autocast, which still sums in
float32, and have a backward kernel of our own.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lri_cuda import _torch_private as private
from lri_cuda._config import table_dtype
from lri_cuda._paths import device


def interpolate(x: Tensor, size: Sequence[int]) -> Tensor:
    """`F.interpolate(x, size, mode="trilinear")`, for a batch."""
    if x.is_cuda and not _needs_pytorchs_own(x):
        return Interpolate.apply(x, *size)
    return F.interpolate(x, size=list(size), mode="trilinear", align_corners=False)


def _needs_pytorchs_own(x: Tensor) -> bool:
    """A stored program can't hold an autograd function, and the transforms can't see into our kernel."""
    if torch.jit.is_tracing() or torch.compiler.is_exporting():
        return True
    return not torch.compiler.is_dynamo_compiling() and (private.in_func_transform() or private.has_tangent([x]))


class Interpolate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, depth: int, height: int, width: int) -> Tensor:
        ctx.size = x.shape[2:]
        with torch.autocast(x.device.type, enabled=False):
            # Not F.interpolate, which in deterministic mode takes a decomposition that writes far more memory.
            return torch.ops.aten.upsample_trilinear3d.default(x, [depth, height, width], False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:  # type: ignore[override]
        return _interpolate_backward(grad, ctx.size), None, None, None


def _is_channels_last(tensor: Tensor) -> bool:
    return tensor.is_contiguous(memory_format=torch.channels_last_3d) and not tensor.is_contiguous()


def _empty_gradient(grad: Tensor, size: Sequence[int]) -> Tensor:
    layout = torch.channels_last_3d if _is_channels_last(grad) else torch.contiguous_format
    return torch.empty((*grad.shape[:2], *size), dtype=grad.dtype, device=grad.device, memory_format=layout)


def gather_gradient(grad: Tensor, size: Sequence[int]) -> Tensor:
    """The gradient of an input of this size, from that of its interpolation."""
    result, where = _empty_gradient(grad, size), device.describe(grad.device)
    if where is None or where.backend != "cuda":  # a network's layers have already warned of the missing kernels
        widened = grad.to(table_dtype(grad.dtype))
        return result.copy_(torch.ops.aten.upsample_trilinear3d_backward(widened, grad.shape[2:], result.shape, False))
    channels_last, dtype = _is_channels_last(grad), str(grad.dtype).removeprefix("torch.")
    stored = grad if channels_last else grad.contiguous()
    with torch.cuda.device_of(grad):
        stream = private.current_stream(where.number) if grad.is_cuda else 0  # the emulator's tensors are on the host
        where.module.interpolation_backward(stored, result, dtype, channels_last, where, stream)
    return result


def _remember_size(ctx: Any, inputs: tuple[Tensor, Sequence[int]], output: Tensor) -> None:
    ctx.size = inputs[0].shape[2:]


def _second_derivative(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
    return Interpolate.apply(grad, *ctx.size), None


_interpolate_backward = torch.library.custom_op("lri_cuda::_interpolate_backward", gather_gradient, mutates_args=())
_interpolate_backward.register_fake(_empty_gradient)
_interpolate_backward.register_autograd(_second_derivative, setup_context=_remember_size)
