"""CUDA's narrow passes, in csrc/cuda/narrow: large kernels on few channels, with tensor cores, in float32."""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np
import torch

from lri_cuda._paths import cuda_tiles, narrow_tables
from lri_cuda._paths.device import Device
from lri_cuda._paths.narrow_tables import CROSSED_FRAME, PIECE_SIZE, SIDE
from lri_cuda._paths.passes import BACKWARD, FORWARD, Assessment, Facts, Pass, Table, Work, padded
from lri_cuda._paths.problem import Problem, Wanted

_MOST_BASIS_ENTRIES = 1 << 22
_REFERENCES = cuda_tiles.Direct, cuda_tiles.General  # the second takes windows that are too large for the first


def _pieces(problem: Problem) -> np.ndarray:
    return narrow_tables.pieces(problem.kind.filters, problem.geometry, problem.config.stride[0])


class Narrow(Pass):
    family, backend, name = "cuda_narrow", "cuda", "narrow"
    checked_against, keeps_responses = "direct", True

    def reference(self, problem: Problem, device: Device) -> str:
        for kind in _REFERENCES:
            if not any(kind(direction).assess(problem, device).refusal for direction in (FORWARD, BACKWARD)):
                return kind.name
        return ""

    def gives(self, problem: Problem, wanted: Wanted) -> bool:
        return not wanted.input  # with one channel, it would leave seven of a product's eight columns empty

    def assess(self, problem: Problem, device: Device) -> Assessment:
        found = super().assess(problem, device)
        if found.facts.get("frame", True):
            return found
        responses = (problem.config.degree + 1) ** 2
        if problem.pair_shape[-1] * responses * len(_pieces(problem)) * PIECE_SIZE > _MOST_BASIS_ENTRIES:
            return Assessment("the table of its basis would be too large")
        return found

    def work(self, problem: Problem, device: Device, wanted: Wanted, facts: Facts) -> Work:
        (depth, *across), config, frame = problem.grid, problem.config, facts["frame"]
        if frame:
            kind, count, taps, stride = "", 1, config.size[0], config.stride[0]
        else:
            kind, count, taps, stride = "piece_", len(_pieces(problem)), int(_pieces(problem)[:, 1].sum()), 1
        covered = math.prod(padded(side, SIDE) / side for side in across)
        groups = covered * -(-problem.filters // facts["group_filters"])
        filters, responses = groups * facts["group_filters"], (config.degree + 1) ** 2
        planes = count * stride + taps / min(facts["tile_planes"], depth)
        products = (taps + count * facts["shifted_taps"]) * facts["tap_products"]
        work = {
            f"{kind}plane": groups * problem.channels * planes,
            f"{kind}product": filters * problem.channels * products,
            "response": filters * responses,
        }
        if self.direction == FORWARD:
            return work | {"coset": filters * responses * problem.rotations.cosets * problem.kind.steered}
        groups = covered * problem.channels * -(-problem.filters // facts["octet_filters"]) * wanted.weight
        return work | {
            f"{kind}gradient_plane": groups * (count * stride + (frame or taps) / depth),
            f"{kind}gradient_tap": groups * taps * (1 + (frame == CROSSED_FRAME)),
        }

    def tables_key(self, problem: Problem) -> Hashable:
        return problem.config.stride

    def tables(self, problem: Problem) -> dict[str, Table]:
        geometry, found = problem.geometry, dict[str, Table]()
        if narrow_tables.fits_frame(geometry.size):
            basis, field = narrow_tables.of_frame(problem.kind.filters, geometry)
        else:
            basis, field = narrow_tables.of_pieces(problem.kind.filters, geometry, problem.config.stride[0])
            found["pieces"] = _pieces(problem), torch.int32
        if problem.kind.steered:
            found["wigner"] = narrow_tables.wigner(geometry), torch.float32
        return found | {
            "basis": (basis, torch.float32),
            "bound": (abs(basis).sum(axis=0).max()[None], torch.float32),  # of a weight, if no knot exceeds 1
            "field": (field, torch.int32),
        }

    def constants(self) -> dict[str, float]:
        return {"scratch_bytes": cuda_tiles.SCRATCH_BYTES}


PASSES = [Narrow(FORWARD), Narrow(BACKWARD)]
