"""`python -m bench sweep`: varies one setting at a time, and lists our smallest leads and any cliffs in time."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bench import peers, report
from bench.limit import multiply_adds
from bench.speed import measure
from lri_cuda._bench.cases import OPERATORS, Case

CLIFF = 3
BASE = Case("", (1, 2, 24, 24, 24), 2, 5, 2, 24, same=True, input_gradient=True)


def _curves() -> dict[str, list[Case]]:
    """Along each, a shape's neighbours differ from it by one step of one setting."""

    def channels(inputs: int, filters: int, side: int, groups: int = 1) -> Case:
        name = f"{inputs} → {filters} on {side}³" + (", depthwise" if groups > 1 else "")
        return replace(BASE, name=name, shape=(1, inputs, side, side, side), filters=filters, size=3, groups=groups)

    def strided(size: int, stride: int, inputs: int = 2, filters: int = 2) -> Case:
        name = f"{inputs} → {filters}, size {size}, stride {stride}"
        return replace(BASE, name=name, stride=stride, size=size, filters=filters, shape=(1, inputs, 48, 48, 48))

    grids = (1, 1, 4099), (1, 96, 96), (96, 3, 47), (17, 23, 29), (96, 96, 1)
    return {
        "size": [replace(BASE, name=f"size {size}", size=size) for size in (3, 4, 5, 7, 9, 11, 13, 15)],
        "degree": [replace(BASE, name=f"degree {degree}", degree=degree, size=7) for degree in range(9)],
        "wide degree": [
            replace(channels(16, 16, 16), name=f"16 → 16, degree {n}", degree=n, size=7) for n in range(3, 7)
        ],
        **{f"stride at size {size}": [strided(size, stride) for stride in (1, 2, 3)] for size in (3, 7)},
        "patches": [strided(size, size, 1, 96) for size in (3, 4, 5)],
        "filters": [channels(1, filters, 24) for filters in (1, 2, 3, 8, 32)],
        "inputs": [channels(inputs, 1, 24) for inputs in (2, 8, 32)],
        "width": [channels(*shape) for shape in ((8, 8, 24), (24, 24, 16), (64, 64, 12), (128, 128, 8), (128, 128, 4))],
        "depthwise": [channels(count, count, side, count) for count, side in ((16, 24), (48, 16), (128, 8))],
        "grid": [replace(BASE, name="×".join(map(str, grid)), shape=(1, 2, *grid)) for grid in grids],
    }


def cliffs(costs: Sequence[float]) -> list[tuple[int, float]]:
    """The places along a curve that cost over CLIFF times as much as a neighbour, and by how much."""
    ratios = [cost / min(costs[max(at - 1, 0) : at + 2]) for at, cost in enumerate(costs)]
    return [(at, ratio) for at, ratio in enumerate(ratios) if ratio > CLIFF]


def main(arguments: argparse.Namespace) -> None:
    warnings.filterwarnings("ignore", "max_degree")
    curves = [
        [replace(case, operator=operator) for case in cases]
        for name, cases in _curves().items()
        for operator in OPERATORS
        if operator in OPERATORS[:2] or "degree" not in name
    ]
    leads: list[list[Any]] = []
    steep = []
    for cases in report.progress(curves, "timing"):
        timings = [measure(case, peers.installed(["ours", "reference"]), arguments.device, 5) for case in cases]
        for index, mode in enumerate(("forward", "step")):
            ours, theirs = ([times[mode][name].ms for times in timings] for name in ("ours", "reference"))
            for case, own, other in zip(cases, ours, theirs, strict=True):
                leads.append([case.name, case.operator, mode, f"{own:.2f}", f"{other:.2f}", round(other / own, 2)])
            costs = [own / multiply_adds(case)[index] for case, own in zip(cases, ours, strict=True)]
            steep += [[cases[at].name, cases[at].operator, mode, round(ratio, 1)] for at, ratio in cliffs(costs)]
    leads.sort(key=lambda row: row[-1])
    title = f"the 10 smallest leads of {len(leads)}; the median lead is {leads[len(leads) // 2][-1]}×"
    report.table(title, ["shape", "layer", "pass", "ours, ms", "reference, ms", "lead"], leads[:10])
    title = f"{len(steep)} cliffs: a multiply-add takes over {CLIFF} times as long as in a neighbouring shape"
    report.table(title, ["shape", "layer", "pass", "times"], steep)
    report.save(arguments.out, "sweep", leads, arguments.device)
    report.save(arguments.out, "cliffs", steep, arguments.device)
