"""The CPU's backward pass from the winners alone, in csrc/cpu/winners. It suits small kernels on few channels."""

from __future__ import annotations

import math

import torch

from lri_cuda._paths import folded
from lri_cuda._paths.device import Device
from lri_cuda._paths.passes import BACKWARD, Facts, Work
from lri_cuda._paths.problem import Problem, Wanted

_SORTED_OUTPUTS, _SPREAD_SIDE = 3000, 32  # roughly in one box, and along H and W in one column


class Winners(folded.Direct):
    family, backend, name = "cpu_winners", "cpu", "winners"

    def storage(self, problem: Problem) -> torch.dtype:
        return problem.table_dtype  # these kernels don't read half types

    def gives(self, problem: Problem, wanted: Wanted) -> bool:
        return not wanted.input or max(problem.config.stride) == 1

    def work(self, problem: Problem, device: Device, wanted: Wanted, facts: Facts) -> Work:
        size, pairs, orientations = (
            problem.config.size,
            problem.channels * problem.filters,
            len(problem.rotations.order),
        )
        rows, outputs = size[0] * size[1], problem.batch * math.prod(problem.grid)
        parameters = wanted.weight or wanted.coefficients
        work = {"table_tap": (parameters + wanted.input) * pairs * orientations * math.prod(size) / outputs}
        if parameters:
            work["staged_voxel"] = (problem.channels if facts["gathers"] else pairs) * math.prod(problem.config.stride)
        if parameters and facts["gathers"]:
            work |= {"copied_row": problem.channels * rows, "gathered": pairs, "gathered_tap": pairs * math.prod(size)}
        elif parameters:
            sorted_at_once = min(_SORTED_OUTPUTS / math.prod(problem.config.stride), math.prod(problem.grid))
            runs = min(orientations / sorted_at_once, 1)
            work |= {"sorted": pairs, "sorted_row": pairs * rows, "run_row": pairs * rows * runs}
        if wanted.input:
            planes, height = problem.input_grid[0] / problem.grid[0], min(problem.grid[1], _SPREAD_SIDE)
            work |= {"spread": pairs * planes * (1 + size[1] / height), "spread_row": pairs * planes * rows}
        return work


PASSES = [Winners(BACKWARD)]
