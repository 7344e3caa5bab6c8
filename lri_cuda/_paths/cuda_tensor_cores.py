"""CUDA's tensor-core passes, in csrc/cuda/tensor_cores: one fused path for the usual layer in half precision."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from lri_cuda._paths.device import Device
from lri_cuda._paths.passes import BACKWARD, FORWARD, Assessment, Facts, Pass, Table, Work, padded
from lri_cuda._paths.problem import Problem, Wanted

_FILTERS, _CHUNK, _RUN = 32, 8, 16  # a warp's filters, the channels of one product, and a tile's width
_FULL_WARPS = 8  # on one multiprocessor. With fewer, all work takes longer in proportion
_REACH = 1 << 31  # the elements between two channels, or within a plane, must be fewer
_SPREAD_ROWS = {1: 8, 2: 4}  # of a tile, by the stride
_FLAT_SHARE = 0.6  # what a kernel of size (1, 3, 3) takes to make its moments or its maps, against a cube


def _covered(grid: Sequence[int], rows: int, start: int) -> int:
    """The voxels that are computed for a grid: whole tiles, each of which costs `start` planes more than it has."""
    return (grid[0] + start) * padded(grid[1], rows) * padded(grid[2], _RUN)


class TensorCores(Pass):
    family, backend, name = "cuda_tensor_cores", "cuda", "tensor_cores"
    checked_against = "mixed"
    fewest_checked_outputs = 8  # with fewer, the error of the coefficients' gradient would be a matter of luck

    def assess(self, problem: Problem, device: Device) -> Assessment:
        if not device.fused_half:
            return Assessment("allow_fused_half(False) forbids it")
        return super().assess(problem, device)

    def reaches(self, x: Tensor) -> bool:
        _, channel, _, row, voxel = x.stride()
        return max(channel, x.shape[3] * row + x.shape[4] * voxel) < _REACH

    def work(self, problem: Problem, device: Device, wanted: Wanted, facts: Facts) -> Work:
        stride, outputs = problem.config.stride[1], math.prod(problem.grid)
        share = _FLAT_SHARE if problem.config.size[0] == 1 else 1
        voxels = _covered(problem.grid, facts["rows"], 1) / outputs
        filters = padded(problem.filters, _FILTERS) * voxels * _FULL_WARPS / facts["warps"]
        chunks = {"chunk" if stride == 1 else "strided_chunk": share * filters * -(-problem.channels // _CHUNK)}
        if self.direction == FORWARD:
            return chunks | {"coset": filters * problem.rotations.cosets}
        work = chunks | {"turn": filters} if wanted.coefficients else {}
        if problem.channels <= _CHUNK and not wanted.input:
            return work | {"stem": filters}
        grid = [-(-side // step) for side, step in zip(problem.input_grid, problem.config.stride, strict=True)]
        voxels = _covered(grid, _SPREAD_ROWS[stride], 2 // stride) / outputs
        filters = padded(problem.filters, facts["spread_filters"]) * voxels * _FULL_WARPS / facts["spread_warps"]
        channels = padded(problem.channels, facts["spread_channels"])
        products = wanted.input + (wanted.weight or wanted.coefficients)
        kind = "spread" if stride == 1 else "strided_spread"
        return work | {
            kind: share * filters * channels / facts["spread_channels"],
            f"{kind}_product": filters * channels * products,
        }

    def tables(self, problem: Problem) -> dict[str, Table]:
        return {}


PASSES = [TensorCores(FORWARD), TensorCores(BACKWARD)]
