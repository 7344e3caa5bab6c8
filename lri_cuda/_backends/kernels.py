"""Runs a problem on the fused kernels: fills the small tables from the parameters, and allocates the results."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial

import torch
from torch import Tensor

from lri_cuda._backends import products
from lri_cuda._backends.constants import constants_for, contiguous
from lri_cuda._backends.problem import Problem
from lri_cuda._config import Operands

# On CUDA, of the maps that a pass holds for one slab: the responses' gradient, and the mixed path's.
_SCRATCH_BYTES = {"direct": 72 << 20, "moments": 72 << 20, "general": 72 << 20, "mixed": 232 << 20}


class Kernels:
    def __init__(self, problem: Problem, path: str) -> None:
        module, device, simd, self._threads = problem.target
        self.problem, self.constants = problem, constants_for(problem, path)
        self._mixed = path == "mixed"  # it reads any layout and any type
        self.storage = problem.dtype if problem.on_gpu or self._mixed else problem.table_dtype
        tables = self.constants.taps, self.constants.shells, self.constants.basis, self.constants.turns
        fields = problem.fields(path, self.storage)
        multiply = products.scale if problem.depthwise else partial(products.multiply, problem.config.groups)
        self.kernel = module.Kernel(fields, *tables, multiply, device, simd, self._threads, _SCRATCH_BYTES[path])

    @property
    def nbytes(self) -> int:
        return self.constants.nbytes + self.kernel.plan_bytes

    @contextmanager
    def _on_other_gpu(self) -> Iterator[int]:
        with torch.cuda.device(self.problem.device):
            yield self.constants.current_stream()

    def stream(self) -> AbstractContextManager[int]:
        """Makes the problem's device the current one, and gives its current stream."""
        device = self.problem.device
        if device.type != "cuda":
            return nullcontext(0)
        return (
            nullcontext(self.constants.current_stream())
            if torch.cuda.current_device() == device.index
            else self._on_other_gpu()
        )

    def buffers(self, operands: Operands, stream: int) -> tuple[Tensor | None, ...]:
        x, weight, coefficients, bias, mask = operands
        steering, dtype = self.constants.steering, self.problem.table_dtype
        return (
            x if self._mixed else contiguous(x, self.storage),
            self.constants.weights.table(weight, self._threads, stream),
            None if coefficients is None else steering.table(coefficients, self._threads, stream),
            None if bias is None else contiguous(bias, dtype),
            None if mask is None else contiguous(mask, torch.bool if mask.dtype is torch.bool else dtype),
        )

    def forward(self, operands: Operands, winner: Tensor | None) -> Tensor:
        """The output map, or the sums over space. It fills `winner`, if there is one."""
        x, problem = operands.input, self.problem
        if problem.config.pooled:
            result = x.new_empty((problem.batch, self.kernel.sample_sums), dtype=torch.float64)
        else:
            result = x.new_empty(problem.result_shape, dtype=self.storage)
        with self.stream() as stream:
            self.kernel.forward(*self.buffers(operands, stream), result, winner, stream)
        return result

    def orientations(self, winner: Tensor) -> Tensor:
        with self.stream():
            return self.constants.orientations[winner.int()]

    def _empty_gradient(self, x: Tensor, any_layout: bool) -> Tensor:
        if not self._mixed:
            return x.new_empty(x.shape, dtype=self.problem.table_dtype)
        last = any_layout and x.is_contiguous(memory_format=torch.channels_last_3d)  # autograd would copy another
        return torch.empty_like(x, memory_format=torch.channels_last_3d if last else torch.contiguous_format)

    def backward(
        self, operands: Operands, grad: Tensor, winner: Tensor, wanted: Sequence[bool], any_layout: bool
    ) -> list[Tensor | None]:
        """The gradients of the input, the weight and the coefficients, where wanted."""
        x, dtype = operands.input, self.problem.table_dtype
        grad = contiguous(grad, dtype if self.problem.config.pooled else self.storage)
        with self.stream() as stream:
            buffers = self.buffers(operands, stream)
            grad_x = self._empty_gradient(x, any_layout) if wanted[0] else None
            matrices = self.constants.weights, self.constants.steering
            grad_tables = [
                matrix.empty_gradient(table) if want and table is not None else None
                for table, want, matrix in zip(buffers[1:3], wanted[1:3], matrices, strict=True)
            ]
            self.kernel.backward(*buffers, winner.contiguous(), grad, grad_x, *grad_tables, stream)
            return [None if grad_x is None else grad_x.to(x.dtype)] + [
                None if table is None or parameter is None else matrix.gradient(table, parameter, self._threads, stream)
                for table, parameter, matrix in zip(grad_tables, operands[1:3], matrices, strict=True)
            ]
