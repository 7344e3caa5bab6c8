"""A problem, planned once on its path. It turns what the kernels give into results and gradients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lri_cuda import _torch_private as private
from lri_cuda._backends import extension, paths, plain
from lri_cuda._backends.constants import contiguous
from lri_cuda._backends.kernels import Kernels
from lri_cuda._backends.problem import Problem
from lri_cuda._caches import Cache
from lri_cuda._config import Config, Operands


class Forward(NamedTuple):
    result: Tensor
    winner: Tensor | None
    slopes: Tensor | None  # [2, B, out], of a pooled result: by one voxel of unit weight, and by the bias


class FusedCall:
    def __init__(self, problem: Problem, path: paths.Path) -> None:
        self.problem, self.path, self.kernels = problem, path, Kernels(problem, path.name)
        self.forward_kernels, self.nbytes = self.kernels, self.kernels.nbytes
        if (forward := paths.forward_path(problem, path)) is not path:
            self.forward_kernels = Kernels(problem, forward.name)
            self.nbytes += self.forward_kernels.nbytes

    def forward(self, operands: Operands, keep: bool) -> Forward:
        """With `keep`, also what the backward pass needs."""
        config, (shape, dtype) = self.problem.config, self.problem.winner_layout
        winner = operands.input.new_empty(shape, dtype=dtype) if keep or config.reduce == "argmax" else None
        if config.reduce == "argmax" and winner is not None:
            self.forward_kernels.forward(operands, winner)
            return Forward(self.kernels.orientations(winner), None, None)
        result = self.forward_kernels.forward(operands, winner)
        if config.pooled:
            return self._means(result, operands.bias, winner, keep)
        return Forward(contiguous(result, self.problem.dtype), winner, None)

    def _means(self, sums: Tensor, bias: Tensor | None, winner: Tensor | None, keep: bool) -> Forward:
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
        slopes = torch.stack([scale.expand_as(value), share.expand_as(value)]) if keep else None
        return Forward(value.to(self.problem.dtype, copy=True, memory_format=torch.contiguous_format), winner, slopes)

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
        pooled, grad_bias = self.problem.config.pooled, None
        if wanted[3] and operands.bias is not None:
            total = (grad * slopes[1]).sum(0) if pooled else grad.sum((0, 2, 3, 4), dtype=self.problem.table_dtype)
            grad_bias = total.to(operands.bias.dtype)
        if not any(wanted[:3]):
            return [None, None, None, grad_bias]
        return [
            *self.kernels.backward(operands, grad * slopes[0] if pooled else grad, winner, wanted, any_layout),
            grad_bias,
        ]


class PlainCall:
    """Plain PyTorch behind the same two methods. It needs no winners, and recomputes all in the backward pass."""

    path, nbytes = paths.PLAIN, 0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def forward(self, operands: Operands, keep: bool) -> Forward:
        config, (shape, dtype) = self.problem.config, self.problem.winner_layout
        with torch.no_grad():
            result = plain.forward(operands, config).contiguous()
        if not keep:
            return Forward(result, None, None)
        slopes = result.new_zeros((2, *result.shape), dtype=torch.float64) if config.pooled else None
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
_calls: Cache[Call] = Cache(128 << 20, lambda call: call.nbytes + (16 << 10))


def _plan(problem: Problem) -> Call:
    if not problem.batch:  # there is nothing to compute
        return PlainCall(problem)
    path, reason = paths.choose(problem)
    if path.slow:
        paths.warn_of(path, reason)
    return PlainCall(problem) if path is paths.PLAIN else FusedCall(problem, path)


def prepare(operands: Operands, config: Config) -> Call:
    target = extension.target(operands.input.device)
    shapes = [None if t is None else (t.shape, t.dtype, t.device, t.layout) for t in operands]
    return _calls.get((config, target, paths._forced, *shapes), lambda: _plan(Problem(operands, config, target)))
