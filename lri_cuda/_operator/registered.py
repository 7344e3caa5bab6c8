"""The registered operators, and their autograd.

Exported programs hold `lri_cuda::conv`. Its arguments are the layer's own parameters and settings, so the
kernels' tables are free to change. The other two operators are its halves under autograd. Each of the three
chooses its passes when it runs, so a compiled graph holds for any build, also when it comes from the disk cache.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.flop_counter import register_flop_formula

from lri_cuda import _torch_private as private
from lri_cuda._config import Config, Operands, Tensors
from lri_cuda._config.checks import check
from lri_cuda._paths import calls, choose, extension, kept, plain
from lri_cuda._paths.flops import multiply_adds
from lri_cuda._paths.problem import winner_layout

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

_TRANSFORMS = "the fused kernels don't support torch.func transforms or forward-mode differentiation"


def _split(arguments: Sequence[Any]) -> tuple[Operands, Config]:
    if arguments[0] is None or arguments[1] is None:  # the dispatcher lets these through
        raise TypeError("input and weight must be tensors, got None")
    return Operands._make(arguments[:5]), Config.unpack(arguments[5:])


def _unwrapped(tensor: Any) -> Any:
    """A subclass such as MONAI's MetaTensor has seen the whole call, and must not see the steps inside it."""
    if tensor is None or type(tensor) in private.ORDINARY or private.has_own_dispatch(tensor):
        return tensor
    return tensor.as_subclass(Tensor)


def _prepared(arguments: Sequence[Any]) -> tuple[calls.Call, Operands]:
    operands, config = _split(arguments)
    operands = Operands._make(map(_unwrapped, operands))
    return calls.prepare(operands, config), operands


def _plain(reason: str, operands: Operands, config: Config, recompute: bool = False) -> Tensor:
    choose.warn_of_slow(choose.PLAIN_WORDS, reason)
    return plain.forward(operands, config, recompute=recompute)


def _transformed(tensors: Sequence[Tensor | None]) -> bool:
    return private.in_func_transform() or private.has_tangent(tensors)


def _forward(*arguments: Any) -> Tensor:
    call, operands = _prepared(arguments)
    return call.forward(operands, keep=False)[0]


def _forward_fake(*arguments: Any) -> Tensor:
    operands, config = _split(arguments)
    return operands.input.new_empty(check(operands, config), dtype=torch.int64 if config.reduce == "argmax" else None)


def _differentiable(arguments: Sequence[Any]) -> tuple[calls.Call, Operands]:
    if arguments[-1] == "argmax":
        raise ValueError("reduce='argmax' has no gradient")
    return _prepared(arguments)


def _keeping(*arguments: Any) -> tuple[Tensor, Tensor | None, Tensor]:
    call, operands = _differentiable(arguments)
    result, winner, slopes = call.forward(operands, keep=True)
    return result, winner, result.new_empty(0, dtype=torch.float64) if slopes is None else slopes


def _keeping_fake(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    (x, *_), config = _split(arguments)
    result = _forward_fake(*arguments)
    shape, dtype = winner_layout(config, x.shape)
    slopes = x.new_empty(kept.slopes_shape(config, x.shape, x.is_cuda), dtype=torch.float64)
    return result, x.new_empty(shape, dtype=dtype), slopes


def _backward(grad: Tensor, winner: Tensor, slopes: Tensor, wanted: list[bool], *arguments: Any) -> tuple[Tensor, ...]:
    call, operands = _differentiable(arguments)
    grad, winner, slopes = map(_unwrapped, (grad, winner, slopes))
    problem = call.problem
    expected = (
        ("grad", grad, problem.result_shape, operands.input.dtype),
        ("winner", winner, *problem.winner_layout),
        ("slopes", slopes, call.slopes_shape, torch.float64),
    )
    for name, tensor, shape, dtype in expected:
        found = None if tensor is None else (tensor.shape, tensor.dtype, tensor.device, tensor.layout)
        if found != (shape, dtype, operands.input.device, torch.strided):
            raise ValueError(f"{name} must be a {dtype} tensor of shape {list(shape)} on the input's device")
    if len(wanted) != 4:
        raise ValueError(f"wanted must have 4 values, got {wanted}")
    pairs = zip(call.backward(operands, grad, winner, slopes, wanted), operands, strict=False)
    return tuple(grad.new_empty(0) if found is None or of is None else found.to(of.dtype) for found, of in pairs)


def _backward_fake(
    grad: Tensor, winner: Tensor, slopes: Tensor, wanted: list[bool], *arguments: Any
) -> tuple[Tensor, ...]:
    pairs = zip(arguments[:4], wanted, strict=True)
    return tuple(t.new_empty(t.shape) if want and t is not None else grad.new_empty(0) for t, want in pairs)


class _Fused(torch.autograd.Function):
    """The halves under autograd, through the dispatcher."""

    @staticmethod
    def forward(ctx: Any, config: Config, *operands: Tensor | None) -> Tensor:
        result, winner, slopes = _conv_keeping(*operands, *config)
        ctx.config = config
        # The same tensors as `_Planned` saves: a checkpoint may take one way forward, and the other to compute again.
        ctx.save_for_backward(
            winner, None if isinstance(slopes.shape[0], int) and not len(slopes) else slopes, *operands
        )
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return _dispatched_backward(ctx.config, ctx.saved_tensors, ctx.needs_input_grad[1:5], grad)


class _Planned(torch.autograd.Function):
    """The same around the dispatcher. The backward pass takes the plan that the forward pass had."""

    @staticmethod
    def forward(ctx: Any, call: calls.FusedCall, *operands: Any) -> Tensor:
        result, winner, slopes = call.forward(operands, True)  # type: ignore[arg-type]
        ctx.call = call
        ctx.save_for_backward(winner, slopes, *operands)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        saved, wanted = ctx.saved_tensors, ctx.needs_input_grad[1:5]
        if torch.is_grad_enabled() or not private.is_unobserved((grad,)) or not _has_data(grad):
            return _dispatched_backward(ctx.call.problem.config, saved, wanted, grad)
        return None, *ctx.call.backward(saved[2:], grad, saved[0], saved[1], wanted, True), None


_apply_planned = private.bare_apply(_Planned)


def _dispatched_backward(
    config: Config, saved: Sequence[Any], wanted: Sequence[bool], grad: Tensor
) -> tuple[Tensor | None, ...]:
    winner, slopes, *operands = saved
    twice = torch.is_grad_enabled()
    if not twice and not _transformed([grad]):
        slopes = grad.new_empty(0, dtype=torch.float64) if slopes is None else slopes
        grads = _conv_backward(grad, winner, slopes, wanted, *operands, *config)
        return None, *[g if want else None for g, want in zip(grads, wanted, strict=True)], None
    with torch.enable_grad():
        # Views, so that an operand which was computed from another gets only its own gradient.
        views = [None if tensor is None else tensor.view_as(tensor) for tensor in operands]
        result = _plain("the fused kernels have no second derivative", Operands._make(views), config)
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
        if operands.mask is not None and operands.mask.requires_grad:
            return _plain("the fused kernels have no gradient for a mask", operands, config, recompute=True)
        # A graph that is being compiled must not depend on whether this build has the GPU's kernels.
        compiling = private.has_own_dispatch(operands.input) and operands.input.device.type in ("cpu", "cuda")
        if not compiling and (reason := extension.why_not_native(operands.input.device)):
            return _plain(reason, operands, config, recompute=True)
        return _Fused.apply(config, *operands)
    with private.below_autograd():
        return _conv(*arguments)


def _counts(arguments: Sequence[Any], wanted: Sequence[bool] = (False,) * 4) -> tuple[int, int]:
    """Floating-point operations, forward and backward, from the shapes that FlopCounterMode passes."""
    shape, config = arguments[0], Config.unpack(arguments[5:])
    voxels = shape[0] * math.prod(config.window.output_grid(shape[2:]))
    forward, backward = multiply_adds(config, shape[1], wanted[0], wanted[1] or wanted[2])
    return 2 * voxels * forward, 2 * voxels * backward


for _name, _real, _fake in (
    ("conv", _forward, _forward_fake),
    ("_conv_keeping", _keeping, _keeping_fake),
    ("_conv_backward", _backward, _backward_fake),
):
    _library.impl(_name, _real, "CompositeExplicitAutograd")
    torch.library.register_fake(f"lri_cuda::{_name}", _fake, lib=_library)
_library.impl("conv", _with_autograd, "Autograd")
register_flop_formula([_conv.overloadpacket, _conv_keeping.overloadpacket])(lambda *given, **_: _counts(given)[0])
register_flop_formula(_conv_backward.overloadpacket)(lambda *given, **_: _counts(given[4:], given[3])[1])


def _has_data(tensor: Tensor) -> bool:
    """A batch of gradients has none, and neither has autograd's own zero."""
    try:
        return tensor.data_ptr() != 0
    except RuntimeError:
        return False


def conv(operands: Tensors, config: Config) -> Tensor:
    if private.is_unobserved(operands) and (operands[0].is_cpu or operands[0].is_cuda):
        call, mask = calls.prepare(operands, config), operands[4]
        if torch.is_grad_enabled():
            for tensor in operands:
                if tensor is not None and tensor.requires_grad:
                    fused = type(call) is not calls.PlainCall and config.reduce != "argmax"
                    if fused and (mask is None or not mask.requires_grad):
                        return _apply_planned(call, *operands)
                    return _conv(*operands, *config)
        return call.forward(operands, False)[0]
    if (torch.compiler.is_compiling() or torch.jit.is_tracing()) and torch.onnx.is_in_onnx_export():
        return plain.forward(Operands(*operands), config, chunked=False)
    if not torch.compiler.is_dynamo_compiling() and private.in_func_transform():
        return _plain(_TRANSFORMS, Operands(*operands), config)
    return _conv(*operands, *config)
