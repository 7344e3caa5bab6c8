"""One pass, planned for one problem. It brings the tensors into the form that the pass takes, and runs it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor

from lri_cuda._config import Operands
from lri_cuda._paths.constants import constants_for
from lri_cuda._paths.device import Device
from lri_cuda._paths.passes import Pass
from lri_cuda._paths.problem import Problem, Wanted

_NOTHING = Wanted()


def contiguous(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    if tensor.dtype is not dtype:
        tensor = tensor.to(dtype, memory_format=torch.contiguous_format)
    return tensor.contiguous()


class Kernels:
    def __init__(self, chosen: Pass, problem: Problem, device: Device) -> None:
        self.chosen, self.problem, self.constants = chosen, problem, constants_for(chosen, problem)
        self._storage = chosen.storage(problem)
        fields, tables = problem.fields(self._storage), self.constants.tensors
        self.kernel = device.module.Kernel(chosen.name, chosen.direction, fields, device, tables, chosen.constants())
        self._any_strides, self._sample_sums = self.kernel.takes_any_strides(), self.kernel.sample_sums()
        self._gradient_dtype = problem.table_dtype if self.kernel.widens_input_gradient() else self._storage
        self._run = chosen.runner(problem, self.kernel.facts())
        self.nbytes = self.constants.nbytes + self.kernel.bytes()

    @contextmanager
    def _on_other_gpu(self) -> Iterator[int]:
        with torch.cuda.device(self.problem.location):
            yield self.constants.current_stream()

    def _stream(self) -> AbstractContextManager[int]:
        """Makes the problem's device the current one, and gives its current stream."""
        location = self.problem.location
        if location.type != "cuda":
            return nullcontext(0)
        if torch.cuda.current_device() == location.index:
            return nullcontext(self.constants.current_stream())
        return self._on_other_gpu()

    def converted(self, operands: Operands) -> Operands:
        x, weight, coefficients, bias, mask = operands
        dtype, in_place = self.problem.table_dtype, self._any_strides and self.chosen.reaches(x)
        return Operands(
            x if in_place and x.dtype is self._storage else contiguous(x, self._storage),
            contiguous(weight, dtype),
            None if coefficients is None else contiguous(coefficients, dtype),
            None if bias is None else contiguous(bias, dtype),
            None if mask is None else contiguous(mask, torch.bool if mask.dtype is torch.bool else dtype),
        )

    def forward(self, operands: Operands, winner: Tensor | None, responses: Tensor | None = None) -> Tensor:
        """The output map, or the sums over space. It fills `winner`, if there is one."""
        problem = self.problem
        if problem.config.pooled:
            result = operands.input.new_empty((problem.batch, self._sample_sums), dtype=torch.float64)
        else:
            result = operands.input.new_empty(problem.result_shape, dtype=self._storage)
        with self._stream() as stream:
            given = self.converted(operands)
            self._run(self.kernel.forward(*given, result, winner, stream, responses), given.input, None, _NOTHING)
        return result

    def orientations(self, winner: Tensor) -> Tensor:
        """Each winner's index into the layer's `rotation_matrices`."""
        with self._stream():
            return self.constants.tensors["orientations"][winner.int()]

    def _empty_gradient(self, x: Tensor, any_layout: bool) -> Tensor:
        # Autograd would copy a gradient whose layout differs from the input's.
        last = any_layout and self._any_strides and x.is_contiguous(memory_format=torch.channels_last_3d)
        layout = torch.channels_last_3d if last else torch.contiguous_format
        return torch.empty_like(x, dtype=self._gradient_dtype, memory_format=layout)

    def backward(
        self,
        operands: Operands,
        grad: Tensor,
        winner: Tensor,
        wanted: Wanted,
        any_layout: bool,
        responses: Tensor | None = None,
    ) -> list[Tensor | None]:
        """The gradients of the input, the weight and the coefficients, where they are wanted."""
        grad = contiguous(grad, self.problem.table_dtype if self.problem.config.pooled else self._storage)
        with self._stream() as stream:
            given = self.converted(operands)
            grads = [self._empty_gradient(given.input, any_layout) if wanted.input else None]
            for parameter, want in zip(given[1:3], wanted[1:], strict=True):
                grads.append(parameter.new_empty(parameter.shape) if want and parameter is not None else None)
            call = self.kernel.backward(*given, winner.contiguous(), grad, *grads, stream, responses)
            self._run(call, given.input, grads[0], wanted)
            pairs = zip(grads, operands, strict=False)
            return [None if each is None or of is None else each.to(of.dtype) for each, of in pairs]
