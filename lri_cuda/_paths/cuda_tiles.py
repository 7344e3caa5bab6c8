"""CUDA's direct, moments and general passes, in csrc/cuda/tiles. A block of threads works on a tile of the volume."""

from __future__ import annotations

from lri_cuda._paths import folded
from lri_cuda._paths.passes import BACKWARD, FORWARD
from lri_cuda._paths.problem import Problem

SCRATCH_BYTES = 72 << 20  # the most that a backward pass holds of the responses' gradient
_BLOCK_FILTERS = 32  # in a block of the moments passes


class _Tiles(folded.FoldedPass):
    family, backend = "cuda_tiles", "cuda"

    def constants(self) -> dict[str, float]:
        return super().constants() | {"scratch_bytes": SCRATCH_BYTES}


class Direct(_Tiles, folded.Direct):
    pass


class Moments(_Tiles, folded.Moments):
    def repeats(self, problem: Problem) -> int:
        return -(-problem.filters // _BLOCK_FILTERS)  # each block takes its own moments


class General(Direct):
    """As the direct pass, but without tiles in shared memory. It takes any window, any degree, and float64."""

    name, slow = "general", "general CUDA kernels"


PASSES = [kind(direction) for kind in (Direct, Moments, General) for direction in (FORWARD, BACKWARD)]
