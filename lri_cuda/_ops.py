"""The registered operators, and the choice between the fused kernels and plain PyTorch.

Exported programs hold `lri_cuda::conv`. Its arguments are the layer's own parameters and settings, so the
kernels' tables are free to change. The other two operators are its halves under autograd.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from lri_cuda import _composite, _native
from lri_cuda._config import Config, Operands, check
from lri_cuda._extension import warn_once, why_not_native

_ARGUMENTS = (
    "Tensor input, Tensor weight, Tensor? coefficients, Tensor? bias, Tensor? mask, str kind, int[] size, str ball, "
    "int degree, str rotations, bool absolute, int out_channels, int[] stride, int[] padding, int[] dilation, "
    "int groups, str reduce"
)
_library = torch.library.Library("lri_cuda", "DEF")
_library.define(f"conv({_ARGUMENTS}) -> Tensor", tags=torch.Tag.pt2_compliant_tag)
_library.define(f"_conv_keeping({_ARGUMENTS}) -> (Tensor, Tensor, Tensor)", tags=torch.Tag.pt2_compliant_tag)
_library.define(
    f"_conv_backward(Tensor grad, Tensor winner, Tensor slopes, bool[] wanted, {_ARGUMENTS})"
    " -> (Tensor, Tensor, Tensor, Tensor)",
    tags=torch.Tag.pt2_compliant_tag,
)
_conv = torch.ops.lri_cuda.conv.default
_conv_keeping = torch.ops.lri_cuda._conv_keeping.default
_conv_backward = torch.ops.lri_cuda._conv_backward.default

_PLAIN = (Tensor, torch.nn.Parameter)
_TRANSFORMS = "the fused kernels don't support torch.func transforms or forward-mode differentiation"


def _split(arguments: Sequence[Any]) -> tuple[Operands, Config]:
    if arguments[0] is None or arguments[1] is None:  # the dispatcher lets these through
        raise TypeError("input and weight must be tensors, got None")
    return Operands._make(arguments[:5]), Config.unpack(arguments[5:])


def _plain(reason: str, operands: Operands, config: Config, recompute: bool = False) -> Tensor:
    if not torch.compiler.is_dynamo_compiling():  # which can't trace a warning
        warn_once(f"using the slower plain PyTorch path, because {reason}")
    return _composite.forward(operands, config, recompute=recompute)


def _transformed(tensors: Sequence[Tensor | None]) -> bool:
    if torch._C._are_functorch_transforms_active():
        return True
    return forward_ad._current_level >= 0 and any(
        tensor is not None and forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors
    )


def _forward(*arguments: Any) -> Tensor:
    operands, config = _split(arguments)
    if reason := why_not_native(operands.input.device):
        return _plain(reason, operands, config)
    return _native.prepare(operands, config).forward(operands, keep=False)[0]


def _forward_fake(*arguments: Any) -> Tensor:
    operands, config = _split(arguments)
    return operands.input.new_empty(check(operands, config), dtype=torch.int64 if config.reduce == "argmax" else None)


def _differentiable(config: Config) -> Config:
    if config.reduce == "argmax":
        raise ValueError("reduce='argmax' has no gradient")
    return config


def _keeping(*arguments: Any) -> tuple[Tensor, Tensor | None, Tensor]:
    operands, config = _split(arguments)
    result, winner, slopes = _native.prepare(operands, _differentiable(config)).forward(operands, keep=True)
    return result, winner, result.new_empty(0, dtype=torch.float64) if slopes is None else slopes


def _keeping_fake(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    (x, *_), config = _split(arguments)
    result = _forward_fake(*arguments)
    shape, dtype = _native.winner_layout(config, x.shape[0], config.output_grid(x.shape[2:]))
    slopes = x.new_empty((2, *result.shape) if config.pooled else 0, dtype=torch.float64)
    return result, x.new_empty(shape, dtype=dtype), slopes


def _backward(grad: Tensor, winner: Tensor, slopes: Tensor, wanted: list[bool], *arguments: Any) -> tuple[Tensor, ...]:
    operands, config = _split(arguments)
    call = _native.prepare(operands, _differentiable(config))
    expected = (
        ("grad", grad, call.shape, operands.input.dtype),
        ("winner", winner, call.winner_shape, call.winner_dtype),
        ("slopes", slopes, (2, *call.shape) if config.pooled else (0,), torch.float64),
    )
    for name, tensor, shape, dtype in expected:
        found = None if tensor is None else (tensor.shape, tensor.dtype, tensor.device, tensor.layout)
        if found != (shape, dtype, operands.input.device, torch.strided):
            raise ValueError(f"{name} must be a {dtype} tensor of shape {list(shape)} on the input's device")
    if len(wanted) != 4:
        raise ValueError(f"wanted must have 4 values, got {wanted}")
    return tuple(grad.new_empty(0) if g is None else g for g in call.backward(operands, grad, winner, slopes, wanted))


def _backward_fake(
    grad: Tensor, winner: Tensor, slopes: Tensor, wanted: list[bool], *arguments: Any
) -> tuple[Tensor, ...]:
    pairs = zip(arguments[:4], wanted, strict=True)
    return tuple(t.new_empty(t.shape) if want and t is not None else grad.new_empty(0) for t, want in pairs)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, config: Config, *operands: Tensor | None) -> Tensor:
        result, winner, slopes = _conv_keeping(*operands, *config)
        ctx.config = config
        ctx.save_for_backward(winner, slopes, *operands)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        winner, slopes, *operands = ctx.saved_tensors
        wanted = ctx.needs_input_grad[1:5]
        twice = torch.is_grad_enabled()
        if not twice and not _transformed([grad]):
            grads = _conv_backward(grad, winner, slopes, wanted, *operands, *ctx.config)
            return None, *[g if want else None for g, want in zip(grads, wanted, strict=True)], None
        with torch.enable_grad():
            # Views, so that an operand which was computed from another gets only its own gradient.
            views = [None if tensor is None else tensor.view_as(tensor) for tensor in operands]
            result = _plain("the fused kernels have no second derivative", Operands._make(views), ctx.config)
        inputs = [view for view, want in zip(views, wanted, strict=False) if want and view is not None]
        found = iter(torch.autograd.grad(result, inputs, grad, create_graph=twice))
        return None, *[next(found) if want else None for want in wanted], None


def _with_autograd(*arguments: Any) -> Tensor:
    tensors = arguments[:5]
    if _transformed(tensors):
        return _plain(_TRANSFORMS, *_split(arguments))
    if (
        torch.is_grad_enabled()
        and arguments[-1] != "argmax"
        and any(t is not None and t.requires_grad for t in tensors)
    ):
        operands, config = _split(arguments)
        reason = why_not_native(operands.input.device)
        if operands.mask is not None and operands.mask.requires_grad:
            reason = "the fused kernels have no gradient for a mask"
        return _plain(reason, operands, config, recompute=True) if reason else _Fused.apply(config, *operands)
    with torch._C._AutoDispatchBelowAutograd():
        return _conv(*arguments)


for _name, _real, _fake in (
    ("conv", _forward, _forward_fake),
    ("_conv_keeping", _keeping, _keeping_fake),
    ("_conv_backward", _backward, _backward_fake),
):
    _library.impl(_name, _real, "CompositeExplicitAutograd")
    torch.library.register_fake(f"lri_cuda::{_name}", _fake, lib=_library)
_library.impl("conv", _with_autograd, "Autograd")


def _only_kernel_needed(operands: Operands) -> bool:
    """Whether nothing watches or transforms the call, so that the dispatcher would only add its cost."""
    grad = torch.is_grad_enabled()
    for tensor in operands:
        if tensor is not None and (type(tensor) not in _PLAIN or (grad and tensor.requires_grad) or tensor.is_neg()):
            return False
    return operands.input.is_cpu and not (
        forward_ad._current_level >= 0
        or torch._C._len_torch_dispatch_stack()
        or torch._C._len_torch_function_stack()
        or torch.autograd._profiler_enabled()
    )


def conv(operands: Operands, config: Config) -> Tensor:
    traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
    if traced and torch.onnx.is_in_onnx_export():
        return _composite.forward(operands, config, chunked=False)
    if not torch.compiler.is_dynamo_compiling() and torch._C._are_functorch_transforms_active():
        return _plain(_TRANSFORMS, operands, config)
    if not traced and _only_kernel_needed(operands):
        return _native.prepare(operands, config).forward(operands, keep=False)[0]
    return _conv(*operands, *config)
