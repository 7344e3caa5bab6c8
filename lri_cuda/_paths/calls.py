"""A call, planned once. It turns what the passes give into results and gradients."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lri_cuda import _torch_private as private
from lri_cuda._caches import Cache
from lri_cuda._config import Config, Operands
from lri_cuda._paths import choose, device, extension, kept, plain
from lri_cuda._paths.constants import constants_for
from lri_cuda._paths.kernels import Kernels, contiguous
from lri_cuda._paths.passes import BACKWARD, FORWARD, Pass
from lri_cuda._paths.problem import Problem, Wanted

_PLAN_OVERHEAD_BYTES = 16 << 10  # Python's own objects
# Holds each planned call, and the kernels of each of its backward passes.
plans: Cache[Any] = Cache(128 << 20, lambda plan: plan.nbytes + _PLAN_OVERHEAD_BYTES)


class Forward(NamedTuple):
    result: Tensor
    winner: Tensor | None
    # [2, B, out]: the derivatives of a pooled result by one output voxel of unit weight, and by the bias. Where
    # responses are kept, it is flat and holds those too.
    slopes: Tensor | None


class FusedCall:
    def __init__(self, key: Hashable, problem: Problem, where: device.Device, forward: Pass) -> None:
        self._key, self.problem, self._where = key, problem, where
        self.kernels = Kernels(forward, problem, where)
        sizes = problem.config, problem.input_shape, where.backend == "cuda"
        self._room, self.slopes_shape = kept.room(*sizes), kept.slopes_shape(*sizes)
        # A backward pass is planned when it is first needed. That may be while a CUDA graph is being captured, when
        # nothing can be uploaded. So on a GPU, the tables of each that it might be are held from the start.
        later = self._backward_passes() if problem.location.type == "cuda" else ()
        self._held = {constants_for(each, problem) for each in later} - {self.kernels.constants}
        self.nbytes = self.kernels.nbytes + sum(each.nbytes for each in self._held)

    def _backward_passes(self) -> set[Pass]:
        requests = map(
            Wanted._make, itertools.product((False, True), (False, True), {False, self.problem.kind.steered})
        )
        # Nothing is timed for a backward pass that may never run. In a capture, that is also the choice.
        untimed = self._where._replace(timed=False)
        found: set[Pass | None] = set()
        for wanted in filter(any, requests):
            with contextlib.suppress(choose.RefusedError):  # it is raised again if those gradients are wanted
                found.add(choose.choose(BACKWARD, self.problem, untimed, wanted).chosen)
        return {each for each in found if each is not None}

    def backward_kernels(self, wanted: Wanted) -> Kernels | PlainCall:
        def plan() -> Kernels | PlainCall:
            choice = choose.choose(BACKWARD, self.problem, self._where, wanted)
            choice.warn()
            return Kernels(choice.chosen, self.problem, self._where) if choice.chosen else PlainCall(self.problem)

        return plans.get((self._key, wanted), plan)

    def forward(self, operands: Operands, keep: bool) -> Forward:
        """With `keep`, it also gives what the backward pass needs."""
        config, (shape, dtype) = self.problem.config, self.problem.winner_layout
        winner = operands.input.new_empty(shape, dtype=dtype) if keep or config.reduce == "argmax" else None
        if config.reduce == "argmax" and winner is not None:
            self.kernels.forward(operands, winner)
            return Forward(self.kernels.orientations(winner), None, None)
        saved = slopes = responses = None
        if keep and (config.pooled or self._room):
            saved = operands.input.new_empty(self.slopes_shape, dtype=torch.float64)
            slopes, responses = self._parts(saved)
        if responses is not None and not self.kernels.chosen.keeps_responses:
            responses[:1].zero_()
        result = self.kernels.forward(operands, winner, responses)
        if config.pooled:
            return Forward(*self._means(result, operands.bias, winner, slopes), saved)
        return Forward(contiguous(result, self.problem.dtype), winner, saved)

    def _parts(self, saved: Tensor) -> tuple[Tensor, Tensor | None]:
        return kept.parts(saved, self._room, self.problem.batch) if self._room else (saved, None)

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
            torch.stack([scale.expand_as(value), share.expand_as(value)], out=slopes)
        return value.to(self.problem.dtype, copy=True, memory_format=torch.contiguous_format), winner

    def backward(
        self,
        operands: Operands,
        grad: Tensor,
        winner: Tensor,
        slopes: Tensor,
        wanted: Sequence[bool],
        any_layout: bool = False,
    ) -> list[Tensor | None]:
        """The gradients of the input, the weight, the coefficients and the bias, where wanted.

        They are contiguous, unless `any_layout` lets the input's be channels-last, as the input is.
        """
        pooled, grad_bias, (slopes, responses) = self.problem.config.pooled, None, self._parts(slopes)
        if wanted[3] and operands.bias is not None:
            total = (grad * slopes[1]).sum(0) if pooled else grad.sum((0, 2, 3, 4), dtype=self.problem.table_dtype)
            grad_bias = total.to(operands.bias.dtype)
        request = Wanted(wanted[0], wanted[1], wanted[2] and operands.coefficients is not None)
        if not any(request):
            return [None, None, None, grad_bias]
        kernels = self.backward_kernels(request)
        if isinstance(kernels, PlainCall):
            return kernels.backward(operands, grad, winner, slopes, wanted)
        return [
            *kernels.backward(operands, grad * slopes[0] if pooled else grad, winner, request, any_layout, responses),
            grad_bias,
        ]


class PlainCall:
    """Plain PyTorch behind the same two methods. It needs no winners, and recomputes all in the backward pass."""

    nbytes = 0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.slopes_shape = kept.slopes_shape(problem.config, problem.input_shape, problem.location.type == "cuda")

    def forward(self, operands: Operands, keep: bool) -> Forward:
        config, (shape, dtype) = self.problem.config, self.problem.winner_layout
        with torch.no_grad():
            result = plain.forward(operands, config).contiguous()
        if not keep:
            return Forward(result, None, None)
        slopes = result.new_zeros(self.slopes_shape, dtype=torch.float64) if any(self.slopes_shape) else None
        return Forward(result, result.new_zeros(shape, dtype=dtype), slopes)

    def backward(
        self,
        operands: Operands,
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
            result = plain.forward(Operands._make([*leaves, operands.mask]), self.problem.config, recompute=True)
            found = iter(torch.autograd.grad(result, inputs, grad) if inputs else ())
        return [next(found).contiguous() if leaf is not None and leaf.requires_grad else None for leaf in leaves]


Call = FusedCall | PlainCall


def _plan(key: Hashable, problem: Problem, where: device.Device | None) -> Call:
    if not problem.batch:  # there is nothing to compute
        return PlainCall(problem)
    if where is None:
        choose.warn_of_slow(choose.PLAIN_WORDS, extension.why_not_native(problem.location))
        return PlainCall(problem)
    choice = choose.choose(FORWARD, problem, where, Wanted())
    choice.warn()
    return FusedCall(key, problem, where, choice.chosen) if choice.chosen else PlainCall(problem)


def prepare(operands: Operands, config: Config) -> Call:
    where = device.describe(operands.input.device)
    shapes = [None if t is None else (t.shape, t.dtype, t.device, t.layout) for t in operands]
    key = config, where, choose.forced, *shapes
    return plans.get(key, lambda: _plan(key, Problem(operands, config), where))
