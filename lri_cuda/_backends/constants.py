"""The constant tables of one kernel shape on one device. They live as long as a planned call uses them."""

from __future__ import annotations

import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lri_cuda import _torch_private as private
from lri_cuda._backends.problem import Problem
from lri_cuda._geometry.tables import steering_table, turn_table


def contiguous(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    if tensor.dtype is not dtype:
        tensor = tensor.to(dtype, memory_format=torch.contiguous_format)
    return tensor.contiguous()


class Matrix:
    """A sparse matrix that turns each row of a parameter into a row of a table, and its transpose for gradients."""

    def __init__(self, matrix: sparse.csr_array, owner: Constants, problem: Problem) -> None:
        self._targets, self._sources = matrix.shape
        self._dtype = problem.table_dtype
        self._forward, self._transpose = (
            problem.target.module.SparseMatrix(
                owner.upload(m.indptr, torch.int64),
                owner.upload(m.indices, torch.int32),
                owner.upload(m.data, torch.float64),
                m.shape[1],
                problem.target.device,
            )
            for m in (matrix, matrix.T.tocsr())
        )

    def table(self, parameter: Tensor, threads: int, stream: int) -> Tensor:
        parameter = contiguous(parameter, self._dtype)
        table = parameter.new_empty(parameter.numel() // self._sources * self._targets)
        self._forward.apply(parameter, table, threads, stream)
        return table

    def empty_gradient(self, table: Tensor) -> Tensor:
        return torch.empty_like(table, dtype=torch.float64)

    def gradient(self, grad_table: Tensor, parameter: Tensor, threads: int, stream: int) -> Tensor:
        result = parameter.new_empty(parameter.shape, dtype=self._dtype)
        self._transpose.apply(grad_table, result, threads, stream)
        return result.to(parameter.dtype)


class Unchanged:
    """In place of a `Matrix`, for kernels that read the parameters themselves."""

    def __init__(self, problem: Problem) -> None:
        self._dtype = problem.table_dtype

    def table(self, parameter: Tensor, threads: int, stream: int) -> Tensor:
        return contiguous(parameter, self._dtype)

    def empty_gradient(self, table: Tensor) -> Tensor:
        return table.new_empty(table.shape)

    def gradient(self, grad_table: Tensor, parameter: Tensor, threads: int, stream: int) -> Tensor:
        return contiguous(grad_table, parameter.dtype)


class Constants:
    def __init__(self, problem: Problem, path: str) -> None:
        config, tables = problem.config, problem.tables(path)
        self._device, self._streams = problem.device, set[int]()
        self._tensors: list[Tensor] = []
        self.taps = self.upload(tables.taps, torch.int32)
        self.shells = self.upload(tables.shells, torch.int32)
        self.basis = self.upload(tables.basis, problem.table_dtype)
        steered, mixed = config.record.steered, path == "mixed"
        self.turns = self.upload(
            turn_table(config.rotations, config.degree) if steered and mixed else None, problem.table_dtype
        )
        self.weights = Unchanged(problem) if mixed else Matrix(tables.weights, self, problem)
        self.steering = self.weights  # if there are no coefficients, it is never used
        if steered and not mixed:
            self.steering = Matrix(steering_table(config.rotations, config.degree), self, problem)
        # For each winner's code, the index of its rotation in the order that users see.
        order = problem.rotations.order
        self.orientations = self.upload(order[problem.target.module.winner_orientations(len(order))], torch.int64)

    def upload(self, array: np.ndarray | None, dtype: torch.dtype) -> Any:
        if array is None:
            return None
        self._tensors.append(torch.from_numpy(np.ascontiguousarray(array)).to(dtype).to(self._device))
        return self._tensors[-1]

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self._tensors)

    def current_stream(self) -> int:
        """Its handle. The memory is kept from reuse while that stream may read it, and for good if a graph may."""
        handle = private.current_stream(self._device.index)
        if torch.cuda.is_current_stream_capturing():
            _captured.add(self)
        elif handle not in self._streams:
            for tensor in self._tensors:
                tensor.record_stream(torch.cuda.current_stream())
            self._streams.add(handle)
        return handle


_shared: weakref.WeakValueDictionary[tuple[Any, ...], Constants] = weakref.WeakValueDictionary()
_captured: set[Constants] = set()


def _on_gpu(problem: Problem, path: str) -> Constants:
    with torch.cuda.device(problem.device):
        if torch.cuda.is_current_stream_capturing():
            raise RuntimeError(
                "lri-cuda: a layer's first call uploads its tables, which can't be captured. "
                "Call the layer once before capturing a CUDA graph"
            )
    # torch.compile's CUDA graphs take all that this thread allocates into a private pool, where nothing may outlive
    # the call. The copies block, so they are complete for every stream.
    with ThreadPoolExecutor(1) as other_thread:
        return other_thread.submit(Constants, problem, path).result()


def constants_for(problem: Problem, path: str) -> Constants:
    config = problem.config
    shape = config.kind, config.geometry.kernel, config.degree, config.rotations, problem.pair_shape
    key = *shape, path, problem.target[:2], problem.device, problem.table_dtype
    found = _shared.get(key)
    if found is None:
        found = _shared[key] = (_on_gpu if problem.device.type == "cuda" else Constants)(problem, path)
    return found
