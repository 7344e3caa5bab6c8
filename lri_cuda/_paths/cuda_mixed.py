"""CUDA's mixed passes, in csrc/cuda/mixed, whose plan.h has the layouts.

Their matrix products are PyTorch's, so they follow the user's precision settings. That is why the loop over the slabs
is here: it alternates between those products and the kernels' steps. Each product names its output tensor, which also
keeps autocast away from it.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lri_cuda._paths import mixing
from lri_cuda._paths.device import Device
from lri_cuda._paths.passes import BACKWARD, FORWARD, Facts, Runner
from lri_cuda._paths.problem import Problem, Wanted

SCRATCH_BYTES = 232 << 20  # the most that one slab's maps, and the products' copies, may take
_FIRST_WITH_TENSOR_CORES = {torch.float16: 70, torch.bfloat16: 80, torch.float32: 80}  # the last is for TF32


class Slab(NamedTuple):
    """A box of the input, along the samples, D, H and W."""

    corner: tuple[int, ...]
    size: tuple[int, ...]


class Products:
    """The matrix products of one planned pass. `memory` is a call's workspace, viewed in the input's type.

    A small layer takes longer in Python than on the GPU, so each operand is made by a single `as_strided`.
    """

    def __init__(self, problem: Problem, facts: Facts) -> None:
        self._groups, self._channels, self._facts = problem.config.groups, problem.channels, facts
        self._columns, self._adds = facts["columns"], not facts["overwrites_input_gradient"]

    def mix(self, slab: Slab, x: Tensor, memory: Tensor) -> None:
        """maps = input × matrix"""
        if self._is_matrix(x, slab):
            source = self._as_matrix(x, slab, transposed=True)
        else:
            source = self._across_samples(x, slab).mT
        count, rows = source.shape[:2]
        torch.bmm(source, self._matrix(memory, "mixing_matrix", count), out=self._maps(memory, count, rows))

    def weight_gradient(self, slab: Slab, x: Tensor, memory: Tensor) -> None:
        """The matrix's gradient is one long sum over all samples, which cuBLAS cuts up and adds in a fixed order."""
        maps = self._maps(memory, self._groups, math.prod(slab.size))
        torch.bmm(self._across_samples(x, slab), maps, out=self._matrix(memory, "matrix_gradient", self._groups))

    def input_gradient(self, slab: Slab, grad_x: Tensor, memory: Tensor) -> None:
        """Slabs that share their halos add to the gradient. Otherwise each overwrites its own part."""
        if self._is_matrix(grad_x, slab):
            target = self._as_matrix(grad_x, slab, transposed=False)
            count, _, rows = target.shape
            matrix, maps = self._matrix(memory, "matrix", count), self._maps(memory, count, rows, transposed=True)
            torch.baddbmm(target, matrix, maps, beta=1 if self._adds else 0, out=target)
            return
        target, rows = self._as_groups(grad_x, slab), math.prod(slab.size)
        part = grad_x.new_empty(self._groups, self._channels, rows)
        torch.bmm(self._matrix(memory, "matrix", self._groups), self._maps(memory, self._groups, rows, True), out=part)
        self._store(part.view(target.shape), target)

    def _store(self, part: Tensor, target: Tensor) -> None:
        if self._adds:
            target.add_(part)
        else:
            target.copy_(part)

    def _matrix(self, memory: Tensor, name: str, count: int) -> Tensor:
        """[count, channels, columns]: one matrix for each group, or the only one for each sample."""
        group = self._channels * self._columns if self._groups > 1 else 0
        return memory.as_strided((count, self._channels, self._columns), (group, self._columns, 1), self._facts[name])

    def _maps(self, memory: Tensor, count: int, rows: int, transposed: bool = False) -> Tensor:
        columns = self._columns
        if transposed:
            return memory.as_strided((count, columns, rows), (rows * columns, 1, columns), self._facts["maps"])
        return memory.as_strided((count, rows, columns), (rows * columns, columns, 1), self._facts["maps"])

    def _is_matrix(self, tensor: Tensor, slab: Slab) -> bool:
        """Without groups, a slab whose voxels are evenly spaced is a matrix for each sample, and needs no copy."""
        _, _, d, h, w = tensor.stride()
        return self._groups == 1 and h == slab.size[3] * w and d == slab.size[2] * h

    def _as_matrix(self, tensor: Tensor, slab: Slab, transposed: bool) -> Tensor:
        """[samples, channels, voxels], or with the last two axes swapped."""
        (sample, channel, _, _, step), voxels = tensor.stride(), math.prod(slab.size[1:])
        if transposed:
            return tensor.as_strided((slab.size[0], voxels, self._channels), (sample, step, channel), _at(tensor, slab))
        return tensor.as_strided((slab.size[0], self._channels, voxels), (sample, channel, step), _at(tensor, slab))

    def _across_samples(self, tensor: Tensor, slab: Slab) -> Tensor:
        """[groups, channels, samples × voxels]. In most layouts, several samples need a copy."""
        if slab.size[0] == 1 and self._is_matrix(tensor, slab):
            return self._as_matrix(tensor, slab, transposed=False)
        return self._as_groups(tensor, slab).flatten(2)

    def _as_groups(self, tensor: Tensor, slab: Slab) -> Tensor:
        """[groups, channels, samples, D, H, W]"""
        sample, channel, *steps = tensor.stride()
        strides = self._channels * channel, channel, sample, *steps
        return tensor.as_strided((self._groups, self._channels, *slab.size), strides, _at(tensor, slab))


def _at(tensor: Tensor, slab: Slab) -> int:
    """Where the slab starts in the tensor's storage."""
    (sample, _, d, h, w), corner = tensor.stride(), slab.corner
    return int(tensor.storage_offset()) + corner[0] * sample + corner[1] * d + corner[2] * h + corner[3] * w


class DepthwiseProducts(Products):
    """In a depthwise layer, each map is a multiple of its filter's own channel, so the products are elementwise.

    The terms of a gradient are multiplied and added in float32, as in a matrix product. In float16 they could overflow
    where their sum doesn't.
    """

    def mix(self, slab: Slab, x: Tensor, memory: Tensor) -> None:
        maps = self._blocks(memory, "maps", math.prod(slab.size))
        torch.mul(self._copied(x, slab, x.dtype), self._blocks(memory, "mixing_matrix", 1), out=maps)

    def weight_gradient(self, slab: Slab, x: Tensor, memory: Tensor) -> None:
        terms = self._blocks(memory, "maps", math.prod(slab.size)) * self._copied(x, slab, torch.float32)
        self._blocks(memory, "matrix_gradient", 1).copy_(terms.sum(0))

    def input_gradient(self, slab: Slab, grad_x: Tensor, memory: Tensor) -> None:
        terms = self._blocks(memory, "maps", math.prod(slab.size)) * self._blocks(memory, "matrix", 1).float()
        self._store(terms.sum(2).view(*slab.size, -1)[..., : self._groups], self._channels_last(grad_x, slab))

    def _blocks(self, memory: Tensor, name: str, rows: int) -> Tensor:
        """[rows, blocks of filters, maps, filters of a block]"""
        block = self._facts["filter_block"]
        return memory.narrow(0, self._facts[name], rows * self._columns).view(
            rows, -(-self._groups // block), -1, block
        )

    def _channels_last(self, tensor: Tensor, slab: Slab) -> Tensor:
        return self._as_groups(tensor, slab)[:, 0].movedim(0, 4)

    def _copied(self, x: Tensor, slab: Slab, dtype: torch.dtype) -> Tensor:
        """The slab as [voxels, blocks of filters, 1, filters of a block], with zeros past the last channel."""
        block = self._facts["filter_block"]
        shape = math.prod(slab.size), -(-self._groups // block), 1, block
        copy = (x.new_zeros if self._groups % block else x.new_empty)(shape, dtype=dtype)
        copy.view(*slab.size, -1)[..., : self._groups].copy_(self._channels_last(x, slab))
        return copy


class Mixed(mixing.Mixed):
    family, backend = "cuda_mixed", "cuda"

    def constants(self) -> dict[str, float]:
        return super().constants() | {"scratch_bytes": SCRATCH_BYTES}

    def product_kind(self, problem: Problem, device: Device) -> str:
        allowed = problem.dtype != torch.float32 or device.tf32
        capable = device.capability >= _FIRST_WITH_TENSOR_CORES.get(problem.dtype, math.inf)
        return "tensor_core_multiply_add" if allowed and capable else "multiply_add"

    def filters_at_work(self, problem: Problem, facts: Facts) -> float:
        if not facts["depthwise"]:
            return super().filters_at_work(problem, facts)
        groups, block = problem.config.groups, facts["filter_block"]  # the groups share their blocks
        return -(-groups // block) * block / groups

    def runner(self, problem: Problem, facts: Facts) -> Runner:
        products = (DepthwiseProducts if facts["depthwise"] else Products)(problem, facts)
        corners, sizes = facts["corners"], facts["sizes"]
        slabs = [Slab(tuple(corners[at : at + 4]), tuple(sizes[at : at + 4])) for at in range(0, len(sizes), 4)]

        def forward(call: Any, x: Tensor, grad_x: Tensor | None, wanted: Wanted) -> None:
            x, memory = x.detach() if torch.is_grad_enabled() else x, call.workspace.view(x.dtype)
            call.run("start")
            for index, slab in enumerate(slabs):
                if all(slab.size):  # or its windows lie wholly in the padding
                    products.mix(slab, x, memory)
                call.run("pool", index)

        def backward(call: Any, x: Tensor, grad_x: Tensor | None, wanted: Wanted) -> None:
            x, memory = x.detach() if torch.is_grad_enabled() else x, call.workspace.view(x.dtype)
            call.run("start")
            for index, slab in enumerate(slabs):
                if problem.needs_responses(wanted):
                    products.mix(slab, x, memory)
                call.run("backpropagate", index)
                if wanted.weight:
                    products.weight_gradient(slab, x, memory)
                if grad_x is not None:
                    products.input_gradient(slab, grad_x, memory)
                call.run("collect", index)

        return forward if self.direction == FORWARD else backward


PASSES = [Mixed(FORWARD), Mixed(BACKWARD)]
