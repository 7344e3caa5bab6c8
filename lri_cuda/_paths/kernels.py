"""One pass, planned for one problem. It brings the tensors into the form that the pass takes, and runs it."""

from __future__ import annotations

import torch
from torch import Tensor

from lri_cuda._config import Tensors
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
        self._storage, self._table_dtype = chosen.storage(problem), problem.table_dtype
        fields, tables = problem.fields(self._storage), self.constants.tensors
        self.kernel = kernel = device.module.Kernel(
            chosen.name, chosen.direction, fields, device, tables, chosen.constants()
        )
        self._any_strides, self._pooled = kernel.takes_any_strides(), problem.config.pooled
        self._sums_shape = problem.batch, kernel.sample_sums()
        self._gradient_dtype = problem.table_dtype if kernel.widens_input_gradient() else self._storage
        self._runner = chosen.runner(problem, kernel.facts())
        self.gpu = problem.location.index if problem.location.type == "cuda" else None
        # Whether contiguous tensors of the problem's types go to one native call as they are.
        self.direct = self._runner is None and self._storage is self._gradient_dtype is problem.dtype
        self.nbytes = self.constants.nbytes + kernel.bytes()

    def converted(self, operands: Tensors) -> Tensors:
        x, weight, coefficients, bias, mask = operands
        dtype = self._table_dtype
        if x.dtype is not self._storage or not (x.is_contiguous() or (self._any_strides and self.chosen.reaches(x))):
            x = contiguous(x, self._storage)
        if weight.dtype is not dtype or not weight.is_contiguous():
            weight = contiguous(weight, dtype)
        if coefficients is not None and (coefficients.dtype is not dtype or not coefficients.is_contiguous()):
            coefficients = contiguous(coefficients, dtype)
        if bias is not None and (bias.dtype is not dtype or not bias.is_contiguous()):
            bias = contiguous(bias, dtype)
        if mask is not None:
            mask = contiguous(mask, torch.bool if mask.dtype is torch.bool else dtype)
        return x, weight, coefficients, bias, mask

    def forward(self, operands: Tensors, winner: Tensor | None, responses: Tensor | None = None) -> Tensor:
        """The output map, or the sums over space. It fills `winner`, if there is one."""
        stream = 0
        if self.gpu is not None:
            if torch.cuda.current_device() != self.gpu:
                with torch.cuda.device(self.gpu):
                    return self.forward(operands, winner, responses)
            stream = self.constants.current_stream()
        given = self.converted(operands)
        x = given[0]
        if self._pooled:
            result = x.new_empty(self._sums_shape, dtype=torch.float64)
        else:
            result = x.new_empty(*self.problem.result_shape)
        if self._runner is None:
            self.kernel.run_forward(*given, result, winner, stream, responses)
        else:
            self._runner(self.kernel.forward(*given, result, winner, stream, responses), x, None, _NOTHING)
        return result

    def orientations(self, winner: Tensor) -> Tensor:
        """Each winner's index into the layer's `rotation_matrices`. `forward` has told the tables of this stream."""
        return self.constants.tensors["orientations"][winner.int()]

    def _empty_gradient(self, x: Tensor, any_layout: bool) -> Tensor:
        # Autograd would copy a gradient whose layout differs from the input's.
        last = any_layout and self._any_strides and x.is_contiguous(memory_format=torch.channels_last_3d)
        layout = torch.channels_last_3d if last else torch.contiguous_format
        return torch.empty_like(x, dtype=self._gradient_dtype, memory_format=layout)

    def backward(
        self,
        operands: Tensors,
        grad: Tensor,
        winner: Tensor,
        wanted: Wanted,
        any_layout: bool,
        responses: Tensor | None = None,
    ) -> list[Tensor | None]:
        """The gradients of the input, the weight and the coefficients, where they are wanted.

        They may be of a wider type than their tensors. Autograd converts them.
        """
        stream = 0
        if self.gpu is not None:
            if torch.cuda.current_device() != self.gpu:
                with torch.cuda.device(self.gpu):
                    return self.backward(operands, grad, winner, wanted, any_layout, responses)
            stream = self.constants.current_stream()
        grad = contiguous(grad, self._table_dtype if self._pooled else self._storage)
        given = self.converted(operands)
        x, weight, coefficients = given[:3]
        grads = [
            self._empty_gradient(x, any_layout) if wanted[0] else None,
            weight.new_empty(*weight.shape) if wanted[1] else None,
            coefficients.new_empty(*coefficients.shape) if wanted[2] and coefficients is not None else None,
        ]
        if self._runner is None:
            self.kernel.run_backward(*given, winner.contiguous(), grad, *grads, stream, responses)
        else:
            call = self.kernel.backward(*given, winner.contiguous(), grad, *grads, stream, responses)
            self._runner(call, x, grads[0], wanted)
        return grads
