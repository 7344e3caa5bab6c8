"""The CPU's direct and moments passes, in csrc/cpu/bricks. Each SIMD lane works on a brick of the volume."""

from __future__ import annotations

import torch

from lri_cuda._paths import folded
from lri_cuda._paths.device import Device
from lri_cuda._paths.passes import BACKWARD, FORWARD, Facts, Work
from lri_cuda._paths.problem import Problem, Wanted

_CONVOLVING = ("folded_tap", "multiply_add", "moment_multiply_add")


class _Bricks(folded.FoldedPass):
    family, backend = "cpu_bricks", "cpu"

    def storage(self, problem: Problem) -> torch.dtype:
        return problem.table_dtype  # these kernels don't read half types

    def work(self, problem: Problem, device: Device, wanted: Wanted, facts: Facts) -> Work:
        """A kernel that is wider than 3 is folded into lines, which neighbouring outputs share. It has other rates."""
        work = super().work(problem, device, wanted, facts)  # type: ignore[safe-super]
        if problem.config.size[2] <= 3:
            return work
        return {f"line_{kind}" if kind in _CONVOLVING else kind: count for kind, count in work.items()}


class Direct(_Bricks, folded.Direct):
    pass


class Moments(_Bricks, folded.Moments):
    pass


PASSES = [kind(direction) for kind in (Direct, Moments) for direction in (FORWARD, BACKWARD)]
