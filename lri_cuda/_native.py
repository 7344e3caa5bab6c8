"""Runs a call on the fused kernels: picks a strategy, fills the small tables, and allocates the results."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lri_cuda import _extension, _tables
from lri_cuda._config import Config, Operands, check, check_size, table_dtype
from lri_cuda._extension import HOST, Target
from lri_cuda._geometry.rotations import rotation_set

_CACHED_CALLS = 512
_STAGE_BYTES = 64 << 20  # of the responses' gradient, which the CUDA backward pass holds for a part of the volume


def _upload(array: np.ndarray | None, dtype: torch.dtype, device: torch.device) -> Tensor | None:
    return None if array is None else torch.from_numpy(np.ascontiguousarray(array)).to(device, dtype)


class _Map:
    """A constant sparse matrix and its transpose."""

    def __init__(self, matrix: sparse.csr_array, module: Any, index: int, device: torch.device) -> None:
        self.targets, self.sources = matrix.shape
        self.forward, self.transpose = (
            module.SparseMap(
                _upload(m.indptr, torch.int64, device),
                _upload(m.indices, torch.int32, device),
                _upload(m.data, torch.float64, device),
                m.shape[1],
                index,
            )
            for m in (matrix, matrix.T.tocsr())
        )


class _Constants:
    """The tables of one kernel shape on one device. Layers share them; no parameter's value is in them."""

    def __init__(self, key: tuple[Any, ...], module: Any, index: int, device: torch.device, dtype: torch.dtype) -> None:
        kind, kernel, degree, profiles, rotations, moments = key
        if kind == "g_lri":
            tables = _tables.group_tables(kernel[0], rotations)
        else:
            tables = (_tables.moment_tables if moments else _tables.direct_tables)(kernel, degree, profiles)
        self.taps = _upload(tables.taps, torch.int32, device)
        self.tap_count = len(tables.taps)
        self.shells = _upload(tables.shells, torch.int32, device)
        self.basis = _upload(tables.basis, dtype, device)
        self.weights = _Map(tables.weights, module, index, device)
        self.steering = (
            _Map(_tables.steering_table(rotations, degree), module, index, device) if kind == "s_lri" else None
        )


_host_constants = lru_cache(maxsize=64)(_Constants)
# Tables on a GPU are never dropped: a captured graph or another stream may still read them.
_device_constants = lru_cache(maxsize=None)(_Constants)


def prefers_moments(config: Config, channels: int, cuda: bool) -> bool:
    """Shell moments cost more than one filter's folded kernel, but all filters share them."""
    if config.kind == "g_lri":
        return False
    filters = config.filters // config.groups
    if cuda:
        return filters >= 8 and channels >= 4  # a warp for each channel, and for each few filters
    if config.size == (3, 3, 3) and config.degree <= 2:
        return True  # its moments have a kernel of their own
    direct, moments, mix = _tables.multiply_adds(config.kernel, config.degree)
    return 1.5 * moments + filters * mix < filters * direct


def _contiguous(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    if tensor.dtype is not dtype:
        tensor = tensor.to(dtype, memory_format=torch.contiguous_format)
    return tensor.contiguous()


def winner_layout(config: Config, batch: int, grid: Sequence[int]) -> tuple[tuple[int, ...], torch.dtype]:
    """The shape and type of what the backward pass keeps beside the input."""
    if config.kind == "sse":
        return (0,), torch.uint8
    if config.reduce == "orientation":
        return (batch, config.out_channels), torch.int32
    wide = len(rotation_set(config.rotations).order) > 127
    return (batch, config.out_channels, *grid), torch.int16 if wide else torch.uint8


class Call:
    """One configuration at one input shape, checked and planned once."""

    def __init__(self, operands: Operands, config: Config, target: Target) -> None:
        x = operands.input
        self.shape = check(operands, config)
        check_size(x, config)
        self.config, self.target = config, target
        self.grid = config.output_grid(x.shape[2:])
        self.winner_shape, self.winner_dtype = winner_layout(config, len(x), self.grid)
        self.tables = table_dtype(x.dtype)
        self.storage = self.tables if target.device == HOST else x.dtype
        self.rotations = rotation_set(config.rotations)
        if not len(x):
            return
        moments = prefers_moments(config, operands.weight.shape[1], target.device != HOST)
        self._plan(operands, moments)
        if moments and self.kernel.why_general:
            self._plan(operands, moments=False)
        if self.kernel.why_general:
            _extension.warn_once(f"using the slower general CUDA kernels, because {self.kernel.why_general}")

    def _plan(self, operands: Operands, moments: bool) -> None:
        config, (module, index, simd, threads), (x, weight, *_) = self.config, self.target, operands
        key = config.kind, config.kernel, config.degree, weight.shape[2], config.rotations, moments
        tables = (_host_constants if index == HOST else _device_constants)(key, module, index, x.device, self.tables)
        reduce = {"argmax": "none", "relu_mean": "mean"}.get(config.reduce, config.reduce)
        problem = {
            "kind": getattr(module.Kind, config.kind),
            "reduce": getattr(module.Reduce, reduce),
            "dtype": getattr(module.Dtype, str(self.storage).removeprefix("torch.")),
            "absolute": config.absolute,
            "relu": config.reduce == "relu_mean",
            "klein": self.rotations.klein,
            "moments": moments,
            "masked": operands.mask is not None,
            "batch": len(x),
            "groups": config.groups,
            "channels": weight.shape[1],
            "filters": config.filters // config.groups,
            "outputs": config.out_channels // config.groups,
            "degree": config.degree,
            "knots": weight.shape[-1],
            "cosets": len(self.rotations.representatives),
            "taps": tables.tap_count,
            "input": tuple(x.shape[2:]),
            "output": self.grid,
            "kernel": config.size,
            "stride": config.stride,
            "padding": config.padding[:3],
            "dilation": config.dilation,
        }
        self.constants = tables
        self.kernel = module.Kernel(
            problem, tables.taps, tables.shells, tables.basis, index, simd, threads, _STAGE_BYTES
        )

    def _table(self, matrix: _Map, parameter: Tensor, stream: int) -> Tensor:
        parameter = _contiguous(parameter, self.tables)
        table = parameter.new_empty(parameter.numel() // matrix.sources * matrix.targets)
        matrix.forward.apply(parameter, table, self.target.threads, stream)
        return table

    def _buffers(self, operands: Operands, stream: int) -> tuple[Tensor | None, ...]:
        x, weight, coefficients, bias, mask = operands
        steering = self.constants.steering
        return (
            _contiguous(x, self.storage),
            self._table(self.constants.weights, weight, stream),
            None if steering is None or coefficients is None else self._table(steering, coefficients, stream),
            None if bias is None else _contiguous(bias, self.tables),
            None if mask is None else _contiguous(mask, torch.bool if mask.dtype is torch.bool else self.tables),
        )

    def forward(self, operands: Operands, keep: bool) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The result. With `keep` also the winners, and [2, B, out] the slopes of a pooled result.

        Those slopes are by one voxel of unit weight, and by the bias.
        """
        config, x = self.config, operands.input
        keep = keep or config.reduce == "argmax"
        winner = x.new_empty(self.winner_shape, dtype=self.winner_dtype) if keep else None
        width = len(self.rotations.order) if config.reduce == "orientation" else 2
        if config.pooled:
            result = x.new_empty((len(x), config.out_channels * width + 1), dtype=torch.float64)
        else:
            result = x.new_empty(self.shape, dtype=self.storage)
        if len(x):
            with _stream(x) as stream:
                self.kernel.forward(*self._buffers(operands, stream), result, winner, stream)
        if config.reduce == "argmax" and winner is not None:
            del result
            return self._orientations(winner), None, None
        if not config.pooled:
            return _contiguous(result, x.dtype), winner, None

        total = result[:, -1:]
        scale = total.reciprocal().masked_fill_(total == 0, 0)
        means = (result[:, :-1] * scale).view(len(x), config.out_channels, width)
        if config.reduce == "orientation":
            value, chosen = means.max(dim=2)
            winner, share = chosen.int(), (total != 0).double()
            if operands.bias is not None:
                value = value + share * operands.bias
        else:
            value, share = means.unbind(dim=2)
        slopes = torch.stack([scale.expand_as(value), share.expand_as(value)]) if keep else None
        return value.to(x.dtype, copy=True, memory_format=torch.contiguous_format), winner, slopes

    def _orientations(self, codes: Tensor) -> Tensor:
        index = codes.clamp_(min=1).sub_(1).div_(2, rounding_mode="floor").long()
        if self.config.rotations.isdecimal():
            return index
        return torch.from_numpy(self.rotations.order).to(codes.device, torch.int64)[index]

    def backward(
        self, operands: Operands, grad: Tensor, winner: Tensor, slopes: Tensor, wanted: Sequence[bool]
    ) -> list[Tensor | None]:
        """The gradients of the input, the weight, the coefficients and the bias, where wanted."""
        x, weight, coefficients, bias, _ = operands
        if not len(x):
            return [
                t.new_zeros(t.shape) if want and t is not None else None
                for t, want in zip(operands, wanted, strict=False)
            ]
        grads: list[Tensor | None] = [None] * 4
        if wanted[3] and bias is not None:
            total = (grad * slopes[1]).sum(0) if self.config.pooled else grad.sum((0, 2, 3, 4), dtype=self.tables)
            grads[3] = total.to(bias.dtype)
        if not any(wanted[:3]):
            return grads
        grad = _contiguous(grad * slopes[0], self.tables) if self.config.pooled else _contiguous(grad, self.storage)
        with _stream(x) as stream:
            buffers = self._buffers(operands, stream)
            grad_x = x.new_empty(x.shape, dtype=self.tables) if wanted[0] else None
            grad_tables = [
                torch.empty_like(table, dtype=torch.float64) if want and table is not None else None
                for table, want in zip(buffers[1:3], wanted[1:3], strict=True)
            ]
            self.kernel.backward(*buffers, winner.contiguous(), grad, grad_x, *grad_tables, stream)
            grads[0] = None if grad_x is None else grad_x.to(x.dtype)
            for i, parameter, matrix in (
                (1, weight, self.constants.weights),
                (2, coefficients, self.constants.steering),
            ):
                if grad_tables[i - 1] is not None and parameter is not None and matrix is not None:
                    result = parameter.new_empty(parameter.shape, dtype=self.tables)
                    matrix.transpose.apply(grad_tables[i - 1], result, self.target.threads, stream)
                    grads[i] = result.to(parameter.dtype)
        return grads


@contextmanager
def _on_gpu(device: torch.device) -> Iterator[int]:
    with torch.cuda.device(device):
        yield torch.cuda.current_stream(device).cuda_stream


def _stream(x: Tensor) -> AbstractContextManager[int]:
    """Makes the tensor's device the current one, and gives its current stream."""
    return _on_gpu(x.device) if x.is_cuda else nullcontext(0)


_calls: dict[tuple[Any, ...], Call] = {}


def prepare(operands: Operands, config: Config) -> Call:
    target = _extension.target(operands.input.device)
    key = (config, target, *[None if t is None else (t.shape, t.dtype, t.device, t.layout) for t in operands])
    call = _calls.get(key)
    if call is None:
        if len(_calls) >= _CACHED_CALLS:
            _calls.clear()
        call = _calls[key] = Call(operands, config, target)
    return call
