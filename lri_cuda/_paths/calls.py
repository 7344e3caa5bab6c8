"""A call, planned once. It turns what the passes give into results and gradients."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lri_cuda import _torch_private as private
from lri_cuda._caches import Cache
from lri_cuda._config import Config, Operands, Tensors
from lri_cuda._paths import choose, device, extension, kept, plain
from lri_cuda._paths.constants import constants_for
from lri_cuda._paths.kernels import Kernels
from lri_cuda._paths.passes import BACKWARD, FORWARD, Pass
from lri_cuda._paths.problem import Problem, Wanted

_PLAN_OVERHEAD_BYTES = 16 << 10  # Python's own objects
# Holds each planned call, and the kernels of each of its backward passes.
plans: Cache[Any] = Cache(128 << 20, lambda plan: plan.nbytes + _PLAN_OVERHEAD_BYTES)


# The result, the winners and the slopes. Those are [2, B, out]: the derivatives of a pooled result by one output voxel
# of unit weight, and by the bias. Where responses are kept, the slopes are flat and hold those too.
Forward = tuple[Tensor, Tensor | None, Tensor | None]
_REQUESTS = {flags: Wanted._make(flags) for flags in itertools.product((False, True), repeat=3)}
_DENSE = torch.strided
_FEW_OUTPUTS = 4096  # up to which a plain loop adds them sooner than PyTorch does


class FusedCall:
    def __init__(self, kernels: Kernels, where: device.Device) -> None:
        self._key, self.kernels, self._where = object(), kernels, where
        self.problem = problem = kernels.problem
        self._pooled, self._argmax = problem.config.pooled, problem.config.reduce == "argmax"
        self._map_shape = problem.batch, problem.config.out_channels, math.prod(problem.grid)
        few = math.prod(self._map_shape) <= _FEW_OUTPUTS
        self._sums_in_a_loop = few and problem.location.type == "cpu" and problem.dtype == torch.float32
        sizes = problem.config, problem.input_shape, where.backend == "cuda"
        self._room, self.slopes_shape = kept.room(*sizes), kept.slopes_shape(*sizes)
        # A backward pass is planned when it is first needed. That may be while a CUDA graph is being captured, when
        # nothing can be uploaded. So on a GPU, the tables of each that it might be are held from the start.
        later = self._backward_passes() if problem.location.type == "cuda" else ()
        self._held = {constants_for(each, problem) for each in later} - {self.kernels.constants}
        self.nbytes = self.kernels.nbytes + sum(each.nbytes for each in self._held)

    def _backward_passes(self) -> set[Pass]:
        requests = [each for each in _REQUESTS.values() if self.problem.kind.steered or not each.coefficients]
        # Nothing is timed for a backward pass that may never run. In a capture, that is also the choice.
        untimed = self._where._replace(timed=False)
        found: set[Pass | None] = set()
        for wanted in filter(any, requests):
            with contextlib.suppress(choose.RefusedError):  # it is raised again if those gradients are wanted
                found.add(choose.choose(BACKWARD, self.problem, untimed, wanted).chosen)
        return {each for each in found if each is not None}

    def backward_kernels(self, wanted: Wanted) -> Kernels | PlainCall:
        key = self._key, wanted, choose.forced
        if (found := plans.find(key)) is None:
            choice = choose.choose(BACKWARD, self.problem, self._where, wanted)
            choice.warn()
            found = Kernels(choice.chosen, self.problem, self._where) if choice.chosen else PlainCall(self.problem)
            plans.put(key, found)
        return found

    def forward(self, operands: Tensors, keep: bool) -> Forward:
        """With `keep`, it also gives what the backward pass needs."""
        problem, winner = self.problem, None
        if keep or self._argmax:
            shape, dtype = problem.winner_layout
            winner = operands[0].new_empty(*shape, dtype=dtype)
            if self._argmax:
                self.kernels.forward(operands, winner)
                return self.kernels.orientations(winner), None, None
        saved = slopes = responses = None
        if keep and (self._pooled or self._room):
            saved = operands[0].new_empty(self.slopes_shape, dtype=torch.float64)
            slopes, responses = self._parts(saved)
            if responses is not None and not self.kernels.chosen.keeps_responses:
                responses[:1].zero_()
        result = self.kernels.forward(operands, winner, responses)
        if self._pooled:
            return *self._means(result, operands[3], winner, slopes), saved
        return result if result.dtype is problem.dtype else result.to(problem.dtype), winner, saved

    def _parts(self, saved: Tensor) -> tuple[Tensor, Tensor | None]:
        return kept.parts(saved, self._room, self.problem.batch) if self._room else (saved, None)

    def _channel_sums(self, grad: Tensor) -> Tensor:
        if not self._sums_in_a_loop:
            return grad.sum((0, 2, 3, 4), dtype=self.problem.table_dtype)
        sums = grad.new_empty(self._map_shape[1])
        extension.native.channel_sums(grad.contiguous(), sums, *self._map_shape)
        return sums

    def _means(
        self, sums: Tensor, bias: Tensor | None, winner: Tensor | None, slopes: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        config, total = self.problem.config, sums[:, -1:]
        scale = total.reciprocal().masked_fill_(total == 0, 0)
        means = (sums[:, :-1] * scale).view(len(sums), config.out_channels, -1)
        if config.reduce == "orientation":
            value, chosen = means.max(dim=2)
            winner, share = chosen.int(), (total != 0).double()
            if bias is not None:
                value = value + share * bias
        else:
            value, share = means.unbind(dim=2)
        if slopes is not None:
            torch.stack([scale + 0 * value, share.expand_as(value)], out=slopes)
        return value.to(self.problem.dtype, copy=True, memory_format=torch.contiguous_format), winner

    def backward(
        self,
        operands: Tensors,
        grad: Tensor,
        winner: Tensor,
        slopes: Tensor,
        wanted: Sequence[bool],
        any_layout: bool = False,
    ) -> list[Tensor | None]:
        """The gradients of the input, the weight, the coefficients and the bias, where wanted.

        They are contiguous, unless `any_layout` lets the input's be channels-last, as the input is. They may be of a
        wider type than their tensors.
        """
        grad_bias, (slopes, responses) = None, self._parts(slopes)
        if wanted[3] and operands[3] is not None:
            grad_bias = (grad * slopes[1]).sum(0) if self._pooled else self._channel_sums(grad)
        request = _REQUESTS[wanted[0], wanted[1], wanted[2] and operands[2] is not None]
        if True not in request:
            return [None, None, None, grad_bias]
        kernels = self.backward_kernels(request)
        if isinstance(kernels, PlainCall):
            return kernels.backward(operands, grad, winner, slopes, wanted)
        if self._pooled:
            grad = grad * slopes[0]
        if self.problem.masked:
            # The kernels would multiply a NaN that only masked-out outputs see by their gradient of 0. One that reached
            # the result has marked the slopes.
            operands = operands[0].nan_to_num(0, 0, 0), *operands[1:]
        return [*kernels.backward(operands, grad, winner, request, any_layout, responses), grad_bias]


class UsualCall(FusedCall):
    """A map from contiguous tensors that need no conversion. It leaves out every step that such a call can do without.

    No one of those steps is slow, but together they take as long as a small layer's kernels.
    """

    def forward(self, operands: Tensors, keep: bool) -> Forward:
        kernels, x, winner, stream = self.kernels, operands[0], None, 0
        if kernels.gpu is not None:
            if torch.cuda.current_device() != kernels.gpu:
                return super().forward(operands, keep)
            stream = kernels.constants.current_stream()
        if keep:
            shape, dtype = self.problem.winner_layout
            winner = x.new_empty(*shape, dtype=dtype)
        result = x.new_empty(*self.problem.result_shape)
        kernels.kernel.run_forward(*operands, result, winner, stream, None)
        return result, winner, None

    def backward(
        self,
        operands: Tensors,
        grad: Tensor,
        winner: Tensor,
        slopes: Tensor,
        wanted: Sequence[bool],
        any_layout: bool = False,
    ) -> list[Tensor | None]:
        x, weight, coefficients, bias, _ = operands
        request = _REQUESTS[wanted[0], wanted[1], wanted[2] and coefficients is not None]
        kernels = self.backward_kernels(request) if wanted[1] else None
        if (
            type(kernels) is Kernels
            and kernels.direct
            and x.is_contiguous()
            and (kernels.gpu is None or torch.cuda.current_device() == kernels.gpu)
        ):
            grads = [
                x.new_empty(*self.problem.input_shape) if wanted[0] else None,
                weight.new_empty(*weight.shape),
                coefficients.new_empty(*coefficients.shape) if wanted[2] and coefficients is not None else None,
            ]
            grad, stream = grad.contiguous(), 0 if kernels.gpu is None else kernels.constants.current_stream()
            try:
                kernels.kernel.run_backward(*operands, winner, grad, *grads, stream, None)
            except ValueError:  # a hook on the saved tensors has given one back in another layout
                pass
            else:
                grads.append(self._channel_sums(grad) if wanted[3] and bias is not None else None)
                return grads
        return super().backward(operands, grad, winner, slopes, wanted, any_layout)


class PlainCall:
    """Plain PyTorch behind the same two methods. It needs no winners, and recomputes all in the backward pass."""

    nbytes = 0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.slopes_shape = kept.slopes_shape(problem.config, problem.input_shape, problem.location.type == "cuda")

    def forward(self, operands: Tensors, keep: bool) -> Forward:
        config, (shape, dtype) = self.problem.config, self.problem.winner_layout
        with torch.no_grad():
            result = plain.forward(Operands._make(operands), config).contiguous()
        if not keep:
            return result, None, None
        slopes = result.new_zeros(self.slopes_shape, dtype=torch.float64) if any(self.slopes_shape) else None
        return result, result.new_zeros(shape, dtype=dtype), slopes

    def backward(
        self,
        operands: Tensors,
        grad: Tensor,
        winner: Tensor,
        slopes: Tensor,
        wanted: Sequence[bool],
        any_layout: bool = False,
    ) -> list[Tensor | None]:
        if not self.problem.batch:
            return [
                t.new_zeros(t.shape) if want and t is not None else None
                for t, want in zip(operands, wanted, strict=False)
            ]
        with private.with_autograd():
            leaves = [t if t is None else t.detach().requires_grad_(w) for t, w in zip(operands, wanted, strict=False)]
            inputs = [leaf for leaf in leaves if leaf is not None and leaf.requires_grad]
            result = plain.forward(Operands._make([*leaves, operands[4]]), self.problem.config, recompute=True)
            found = iter(torch.autograd.grad(result, inputs, grad) if inputs else ())
        return [next(found).contiguous() if leaf is not None and leaf.requires_grad else None for leaf in leaves]


Call = FusedCall | PlainCall


def _plan(operands: Operands, config: Config, where: device.Device | None) -> Call:
    problem = Problem(operands, config)
    if not problem.batch:  # there is nothing to compute
        return PlainCall(problem)
    if where is None:
        choose.warn_of_slow(choose.PLAIN_WORDS, extension.why_not_native(problem.location))
        return PlainCall(problem)
    choice = choose.choose(FORWARD, problem, where, Wanted())
    choice.warn()
    if choice.chosen is None:
        return PlainCall(problem)
    kernels, given = Kernels(choice.chosen, problem, where), [tensor for tensor in operands if tensor is not None]
    ready = all(t.is_contiguous() for t in given) and all(t.dtype is problem.table_dtype for t in given[1:])
    only_a_map = config.reduce == "none" and not kept.room(config, problem.input_shape, where.backend == "cuda")
    return (UsualCall if kernels.direct and ready and only_a_map else FusedCall)(kernels, where)


def prepare(operands: Tensors, config: Config) -> Call:
    """The plan for these tensors. Its key holds all that the checks and the choice of passes depend on."""
    where = device.describe(operands[0].device)
    key: list[Any] = [config, where, choose.forced]
    for t in operands:
        key += (None,) if t is None else (t.shape, t.dtype, t.device, t.is_contiguous() if t.layout is _DENSE else None)
    if (found := plans.find(frozen := tuple(key))) is None:
        plans.put(frozen, found := _plan(Operands._make(operands), config, where))
    return found
