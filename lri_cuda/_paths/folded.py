"""What the passes that fold the input by parity share, on the CPU and on CUDA: see csrc/common/folded.h."""

from __future__ import annotations

import math

import torch
from scipy import sparse

from lri_cuda._geometry import tables
from lri_cuda._paths.device import Device
from lri_cuda._paths.passes import FORWARD, Facts, Pass, Table, Work
from lri_cuda._paths.problem import Problem, Wanted

_MOST_SHELL_ENTRIES = 1 << 22


def why_no_shells(problem: Problem) -> str:
    """Empty if the table of the basis, shell by shell, is of a reasonable size. Free filters need no such table."""
    if not problem.kind.filters.steerable:
        return ""
    entries = tables.moment_entries(problem.geometry.kernel, problem.geometry.degree)
    return "the shells' table would be too large" if entries > _MOST_SHELL_ENTRIES else ""


def shell_tables(problem: Problem) -> dict[str, Table]:
    source = tables.moment_tables(problem.geometry.kernel, problem.geometry.degree, problem.pair_shape[0])
    assert source.shells is not None
    assert source.basis is not None
    return {
        "taps": (source.taps, torch.int32),
        "shells": (source.shells, torch.int32),
        "basis": (source.basis, problem.table_dtype),
    }


def _both_ways(name: str, matrix: sparse.csr_array) -> dict[str, Table]:
    """A sparse matrix, and its transpose for the gradients."""
    found = {}
    for prefix, each in ((name, matrix), (f"{name}.transposed", matrix.T.tocsr())):
        found[f"{prefix}.starts"] = each.indptr, torch.int32
        found[f"{prefix}.columns"] = each.indices, torch.int32
        found[f"{prefix}.values"] = each.data, torch.float64
    return found


def _folding_tables(problem: Problem, source: tables.Tables) -> dict[str, Table]:
    found = {"taps": (source.taps, torch.int32), **_both_ways("folding", source.weights)}
    if problem.kind.steered:
        found |= _both_ways("steering", tables.steering_table(problem.geometry.rotations, problem.geometry.degree))
    return found


def pooling_work(problem: Problem, forward: bool) -> Work:
    """The work for one filter. A maximum tries every coset forward, but backward only the winner matters."""
    kind, degree, cosets = problem.kind, problem.geometry.degree, problem.rotations.cosets
    if not kind.filters.steerable:
        return {"free_response": 4 * cosets}
    responses = (degree + 1) ** 2
    if kind.pooling.oriented:
        return {"response": responses, "coset": cosets * responses if forward else cosets}
    return {"invariant_response": responses, "invariant_multiply_add": kind.pooling.multiply_adds(degree, cosets)}


def scaled(work: Work, factor: float) -> Work:
    return {kind: factor * count for kind, count in work.items()}


class FoldedPass(Pass):
    def sweeps(self, problem: Problem, wanted: Wanted) -> tuple[bool, bool, bool]:
        """Whether it goes from the input to the responses, to the weights' gradient, and back to the input's."""
        if self.direction == FORWARD:
            return True, False, False
        return problem.needs_responses(wanted), wanted.weight, wanted.input

    def _common_work(self, problem: Problem, wanted: Wanted) -> Work:
        """Reading and folding the input, the reverse of that, and pooling."""
        config, (responses, weight, grad_input) = problem.config, self.sweeps(problem, wanted)
        voxels = problem.channels * math.prod(map(min, config.stride, config.size))
        taps = problem.channels * math.prod(config.size)
        work = scaled(pooling_work(problem, self.direction == FORWARD), problem.filters)
        if responses or weight:
            work |= {"read_voxel": voxels, "folded_tap": taps}
        if grad_input:
            work |= {"written_voxel": voxels, "unfolded_tap": taps}
        return work


class Direct(FoldedPass):
    """Convolves with each filter's folded kernel. It wins with few channels and few filters."""

    name = "direct"

    def work(self, problem: Problem, device: Device, wanted: Wanted, facts: Facts) -> Work:
        count = problem.channels * problem.filters * problem.kind.filters.multiply_adds(problem.geometry).direct
        work = self._common_work(problem, wanted)
        kinds = ("multiply_add", "weight_multiply_add", "input_multiply_add")
        return work | {kind: count for kind, runs in zip(kinds, self.sweeps(problem, wanted), strict=True) if runs}

    def tables(self, problem: Problem) -> dict[str, Table]:
        kernel, degree, rotations = problem.geometry
        if problem.kind.filters.steerable:
            return _folding_tables(problem, tables.direct_tables(kernel, degree, problem.pair_shape[0]))
        return _folding_tables(problem, tables.free_tables(problem.geometry.size[0], rotations))


class Moments(FoldedPass):
    """Convolves each input channel with the basis, and mixes those moments. It wins with strides or many filters."""

    name = "moments"

    def why_no_tables(self, problem: Problem) -> str:
        return why_no_shells(problem)

    def repeats(self, problem: Problem) -> int:
        """How many times each channel's moments are taken."""
        return 1

    def work(self, problem: Problem, device: Device, wanted: Wanted, facts: Facts) -> Work:
        counts, work = problem.kind.filters.multiply_adds(problem.geometry), self._common_work(problem, wanted)
        moments = problem.channels * counts.moments * self.repeats(problem)
        mix = problem.channels * problem.filters * counts.mix
        responses, weight, grad_input = self.sweeps(problem, wanted)
        if responses or weight:
            work["moment_multiply_add"] = moments
        if responses:
            work["multiply_add"] = mix
        if weight:
            work["weight_multiply_add"] = mix
        if grad_input:
            work |= {"input_multiply_add": mix, "input_moment_multiply_add": moments}
        return work

    def tables(self, problem: Problem) -> dict[str, Table]:
        source = tables.moment_tables(problem.geometry.kernel, problem.geometry.degree, problem.pair_shape[0])
        return _folding_tables(problem, source) | shell_tables(problem)
