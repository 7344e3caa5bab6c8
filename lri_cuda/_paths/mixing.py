"""What the passes that mix first share, on the CPU and on CUDA: see csrc/common/mixing.h."""

from __future__ import annotations

import math

from lri_cuda._geometry.tables import wigner_table
from lri_cuda._paths.device import Device
from lri_cuda._paths.folded import pooling_work, scaled, shell_tables, why_no_shells
from lri_cuda._paths.passes import FORWARD, Facts, Pass, Table, Work
from lri_cuda._paths.problem import Problem, Wanted

_SHELLS_OF_A_BALLS_TAP = 2  # roughly, as a multiple of those that a box's tap lies in


def _stencil(problem: Problem, slides: bool) -> tuple[str, float]:
    """The kind of the problem's stencil, and its number of terms for one filter at one voxel."""
    filters, geometry = problem.kind.filters, problem.geometry
    if not filters.steerable:
        return "free_cube" if geometry.size[0] == 3 else "free", math.prod(geometry.size)
    terms = filters.taps(geometry) * (geometry.degree + 1) ** 2
    return "sliding" if slides else "table", terms * _SHELLS_OF_A_BALLS_TAP if problem.config.ball else terms


class Mixed(Pass):
    """A matrix product mixes the channels into a few maps, and a stencil filters those. It wins in wide layers."""

    name = "mixed"

    def why_no_tables(self, problem: Problem) -> str:
        return why_no_shells(problem)

    def product_kind(self, problem: Problem, device: Device) -> str:
        """The kind of work that the products' multiply-adds count as."""
        return "multiply_add"

    def filters_at_work(self, problem: Problem, facts: Facts) -> float:
        """The filters that are computed for one group: whole blocks of them."""
        return -(-problem.filters // facts["filter_block"]) * facts["filter_block"]

    def work(self, problem: Problem, device: Device, wanted: Wanted, facts: Facts) -> Work:
        forward, (stencil, terms) = self.direction == FORWARD, _stencil(problem, facts["slides"])
        responds = forward or problem.needs_responses(wanted)
        inputs = math.prod(problem.config.stride)  # for each output, since every input voxel is mixed
        maps = inputs * problem.kind.filters.multiply_adds(problem.geometry).maps
        products = sum((responds, wanted.weight, wanted.input))
        work = pooling_work(problem, forward)
        work |= {self.product_kind(problem, device): products * maps * problem.channels, "map": products * maps}
        if responds:
            work[f"{stencil}_term"] = terms
        if wanted.weight or wanted.input:
            work[f"{stencil}_backward_term"] = terms * inputs
        return scaled(work, self.filters_at_work(problem, facts))

    def tables(self, problem: Problem) -> dict[str, Table]:
        if not problem.kind.filters.steerable:
            return {}
        found = shell_tables(problem)
        if problem.kind.steered:
            found["wigner"] = wigner_table(problem.geometry.rotations, problem.geometry.degree), problem.table_dtype
        return found
