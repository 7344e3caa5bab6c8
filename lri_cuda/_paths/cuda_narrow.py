"""CUDA's narrow passes, in csrc/cuda/narrow: large kernels on few channels, with tensor cores, in float32."""

from __future__ import annotations

import math

import numpy as np
import torch

from lri_cuda._geometry import tables
from lri_cuda._geometry.basis import basis
from lri_cuda._paths import cuda_tiles
from lri_cuda._paths.device import Device
from lri_cuda._paths.passes import BACKWARD, FORWARD, Facts, Pass, Table, Work, padded
from lri_cuda._paths.problem import Problem, Wanted

_SIDE, _WARP, _OCTANT_SIDE, _CROSSED_FRAME = 4, 32, 5, 9  # as in plan.h


def _octant(problem: Problem) -> np.ndarray:
    """[knots, harmonics, D, H, W]: the basis from the kernel's centre on."""
    source = basis(problem.geometry.kernel, problem.geometry.degree)
    octant = np.zeros((source.knots, *[_OCTANT_SIDE] * 3, source.values.shape[2]))
    octant[source.band_knots, *(source.taps - np.array(source.size) // 2).T] = source.values
    if source.size[0] % 2 and max(source.size) < _CROSSED_FRAME:
        # The quadrant then includes the axes, where a fold counts each tap twice.
        octant[:, :, 0] /= 2
        octant[:, :, :, 0] /= 2
    return np.moveaxis(octant, -1, 1)


def _field(problem: Problem) -> np.ndarray:
    """[D, H]: a bit for each tap along W that the filters read."""
    support = problem.kind.filters.support(problem.geometry)
    read = np.ones(problem.geometry.size, bool) if support is None else support != 0
    return read @ (1 << np.arange(read.shape[2]))


def _wigner(problem: Problem) -> np.ndarray:
    """[cosets / 32, entries / 4, 32, 4], so that lanes with different cosets read the same few lines of the cache."""
    table = tables.wigner_table(problem.geometry.rotations, problem.geometry.degree)
    return np.pad(table, ((0, -len(table) % _WARP), (0, 0))).reshape(-1, _WARP, table.shape[1] // 4, 4).swapaxes(1, 2)


class Narrow(Pass):
    family, backend, name = "cuda_narrow", "cuda", "narrow"
    checked_against, keeps_responses = "direct", True

    def gives(self, problem: Problem, wanted: Wanted) -> bool:
        return not wanted.input  # with one channel, it would leave seven of a product's eight columns empty

    def work(self, problem: Problem, device: Device, wanted: Wanted, facts: Facts) -> Work:
        (depth, *across), config = problem.grid, problem.config
        covered = math.prod(padded(side, _SIDE) / side for side in across)
        groups = covered * -(-problem.filters // facts["group_filters"])
        filters, responses = groups * facts["group_filters"], (config.degree + 1) ** 2
        planes = config.stride[0] + config.size[0] / min(facts["tile_planes"], depth)
        work = {
            "plane": groups * problem.channels * planes,
            "product": filters * problem.channels * facts["products"],
            "response": filters * responses,
        }
        if self.direction == FORWARD:
            return work | {"coset": filters * responses * problem.rotations.cosets * problem.kind.steered}
        groups = covered * problem.channels * -(-problem.filters // facts["octet_filters"]) * wanted.weight
        return work | {
            "gradient_plane": groups * (config.stride[0] + facts["frame"] / depth),
            "gradient_tap": groups * config.size[0] * (1 + (facts["frame"] == _CROSSED_FRAME)),
        }

    def tables(self, problem: Problem) -> dict[str, Table]:
        octant = _octant(problem)
        found = {
            "octant": (octant, torch.float32),
            "bound": (abs(octant).sum(axis=0).max()[None], torch.float32),  # of a weight, if no knot exceeds 1
            "field": (_field(problem), torch.int32),
        }
        return found | {"wigner": (_wigner(problem), torch.float32)} if problem.kind.steered else found

    def constants(self) -> dict[str, float]:
        return {"scratch_bytes": cuda_tiles.SCRATCH_BYTES}


PASSES = [Narrow(FORWARD), Narrow(BACKWARD)]
