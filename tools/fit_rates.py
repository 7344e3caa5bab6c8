"""Fits the figures in lri_cuda/_paths/rates.json to this machine. Run it when the machine is idle.

`passes` times every pass on a fixed set of layers, and fits the rate of each kind of work by least squares.
`planners` tries each constant of the planners at half and at twice its value, and keeps what is clearly faster.
"""

from __future__ import annotations

import argparse
import json
import math
import random
import statistics
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls

from bench import report
from lri_cuda._bench.cases import OPERATORS, Case
from lri_cuda._bench.timing import interleave, replayed
from lri_cuda._cli.diagnostics import describe
from lri_cuda._config import Operands
from lri_cuda._paths import choose, device
from lri_cuda._paths.kernels import Kernels
from lri_cuda._paths.passes import BACKWARD, FORWARD, RATES, Pass, Work
from lri_cuda._paths.problem import Problem, Wanted
from tools.native_build import ROOT

_FORWARD_NANOSECONDS = {"cpu": 4e6, "cuda": 3e5}  # a layer's volume is chosen so that a forward pass takes about this
_HOPELESS = 5  # a pass that is thought to cost this many times the cheapest is not timed
_PULL = 0.1  # the weight, beside one timing's, of keeping a rate as it is. It settles those that the timings leave open
_CLEAR_GAIN = 0.97  # a planner's constant changes only if that takes the time below this share


class Timing(NamedTuple):
    contest: tuple[int, str, Wanted]  # the passes of one contest could take each other's place
    timed: Pass
    work: Work
    nanoseconds: float  # for one output voxel of one group


class Trial:
    """One layer with its input, on which any pass can be timed."""

    def __init__(self, case: Case, where: torch.device, dtype: torch.dtype, tf32: bool) -> None:
        layer, self.tf32 = case.layer().to(where).requires_grad_(False), tf32
        self.operands = Operands(
            torch.randn(case.shape, device=where, dtype=dtype), *layer._filters(), layer.bias, None
        )
        self.problem = Problem(self.operands, layer._config("none"))
        described = device.describe(self.operands.input.device)
        if described is None:
            raise SystemExit(f"there are no fused kernels for {where}")
        self.device = described._replace(tf32=tf32)

    def work(self, each: Pass, wanted: Wanted) -> Work:
        return each.work(self.problem, self.device, wanted, each.assess(self.problem, self.device).facts)

    def rivals(self, direction: str, wanted: Wanted) -> dict[Pass, float]:
        """The fast passes that can run it and are not hopeless, with their costs."""
        costs = {}
        for each in choose.PASSES[direction]:
            if (
                each.backend == self.device.backend
                and not each.slow
                and each.gives(self.problem, wanted)
                and not each.assess(self.problem, self.device).refusal
            ):
                costs[each] = each.price(self.work(each, wanted))
        return {each: cost for each, cost in costs.items() if cost < _HOPELESS * min(costs.values())}

    def contests(self) -> list[tuple[str, Wanted]]:
        steered = self.problem.kind.steered
        requests = Wanted(True, True, steered), Wanted(False, True, steered), Wanted(input=True)
        return [(FORWARD, Wanted()), *((BACKWARD, wanted) for wanted in requests)]

    def call(self, each: Pass, wanted: Wanted) -> Callable[[], object]:
        """Plans the pass with today's constants."""
        kernels, x, (shape, dtype) = (
            Kernels(each, self.problem, self.device),
            self.operands.input,
            self.problem.winner_layout,
        )
        winner = torch.randint(1, 2 * len(self.problem.rotations.order) + 1, shape, device=x.device).to(dtype)
        if each.direction == FORWARD:
            return lambda: kernels.forward(self.operands, winner)
        grad = x.new_empty(self.problem.result_shape).normal_()
        return lambda: kernels.backward(self.operands, grad, winner, wanted, False)

    def time(self, calls: Sequence[Callable[[], object]], repeats: int) -> list[float]:
        """In nanoseconds for one output voxel of one group. On a GPU, the time that Python takes is left out."""
        where = self.operands.input.device
        torch.backends.cuda.matmul.fp32_precision = "tf32" if self.tf32 else "ieee"
        if where.type == "cuda":
            for call in calls:
                call()
            calls = list(map(replayed, calls))
        times = interleave({str(index): call for index, call in enumerate(calls)}, where, repeats)
        voxels = self.problem.batch * self.problem.config.groups * math.prod(self.problem.grid)
        return [1e6 * time.ms / voxels for time in times.values()]


def _case(rng: random.Random, side: int) -> Case:
    operator = rng.choice([*OPERATORS, "S-LRI", "S-LRI"])
    size, stride = rng.choice([3, 3, 3, 4, 5, 5, 7, 9]), rng.choice([1, 1, 1, 2])
    widths = [1, 1, 2, 4, 8, 16, 32, 64, 128][: 9 if size < 5 else 7 if size == 5 else 5]
    channels = rng.choice(widths)
    filters = rng.choice([width for width in widths if width >= channels / 2] + [32])
    groups = rng.choice([1] * 5 + [16]) if channels * filters <= 16 else 1
    degree = 2 if size == 3 else rng.choice([1, 2, 2, 3, 3])
    shape = 2, channels * groups, *[side * stride] * 3
    rotations = rng.choice([24, 24, 72])
    return Case("", shape, filters * groups, size, degree, rotations, stride, True, groups=groups, operator=operator)


def trials(count: int, where: torch.device) -> Iterator[Trial]:
    """Seeded layers of every kind and width. On a GPU, every third is in bfloat16 and every third in TF32."""
    for seed in report.progress(range(count), "layers"):
        precision = seed % 3 if where.type == "cuda" else 0
        settings = where, torch.bfloat16 if precision == 1 else torch.float32, precision == 2
        small = Trial(_case(random.Random(seed), 8), *settings)
        each_voxel = min(small.rivals(FORWARD, Wanted()).values()) * small.problem.config.groups
        side = (_FORWARD_NANOSECONDS[where.type] / each_voxel / small.problem.batch) ** (1 / 3)
        yield Trial(_case(random.Random(seed), 4 * max(2, min(round(side / 4), 24))), *settings)


def _timings(count: int, where: torch.device, repeats: int) -> list[Timing]:
    found = []
    for number, trial in enumerate(trials(count, where)):
        for direction, wanted in trial.contests():
            rivals = list(trial.rivals(direction, wanted))
            times = trial.time([trial.call(each, wanted) for each in rivals], repeats)
            for each, time in zip(rivals, times, strict=True):
                found.append(Timing((number, direction, wanted), each, trial.work(each, wanted), time))
    return found


def fitted(rates: dict[str, float], samples: Sequence[tuple[Work, float]]) -> dict[str, float]:
    """The rates, none negative, with which the work of these samples comes closest to their times, relatively."""
    shares = np.array([[work.get(kind, 0) / time for kind in rates] for work, time in samples])
    before = np.array(list(rates.values()), dtype=float)
    expected = before / np.median(shares @ before)  # the old rates, at this machine's speed
    pull = _PULL * np.diag(np.divide(1, expected, out=np.zeros_like(expected), where=expected > 0))
    solution, _ = nnls(np.vstack([shares, pull]), np.concatenate([np.ones(len(shares)), pull @ expected]))
    return {kind: float(f"{rate:.3g}") for kind, rate in zip(rates, solution, strict=True)}


def _verdict(timings: Sequence[Timing]) -> list[str]:
    """How far the costs are from the times, and how much slower the cheapest pass is than the fastest."""
    errors = [abs(timing.timed.price(timing.work) / timing.nanoseconds - 1) for timing in timings]
    contests = defaultdict(list)
    for timing in timings:
        contests[timing.contest].append((timing.timed.price(timing.work), timing.nanoseconds))
    losses = [min(rivals)[1] / min(time for _, time in rivals) for rivals in contests.values()]
    return [f"{statistics.median(errors):.0%}", f"{statistics.geometric_mean(losses):.3f}", f"{max(losses):.2f}"]


def fit_passes(count: int, where: torch.device, repeats: int) -> None:
    timings = _timings(count, where, repeats)
    before, machine = _verdict(timings), describe()
    for each in {timing.timed for timing in timings}:
        passes = RATES[each.family]["passes"]
        passes[str(each)] = fitted(passes[str(each)], [(t.work, t.nanoseconds) for t in timings if t.timed is each])
        processor = f"{machine['system']}, {machine['SIMD'].split()[0]}, {machine['threads']} threads"
        RATES[each.family]["fitted_on"] = torch.cuda.get_device_name(where) if where.type == "cuda" else processor
    report.table(
        f"{len(timings)} timings. The last two columns give the chosen pass's time over the fastest one's",
        ["rates", "median error", "mean", "worst"],
        [["before", *before], ["fitted", *_verdict(timings)]],
    )


def fit_planners(count: int, where: torch.device, repeats: int) -> None:
    """Each constant is judged on the passes that are chosen, by the geometric mean of their times."""
    chosen = defaultdict(list)
    for trial in trials(count, where):
        for direction, wanted in trial.contests()[:2]:
            costs = trial.rivals(direction, wanted)
            each = min(costs, key=costs.__getitem__)
            chosen[each.family].append((trial, each, wanted))
    rows = []
    for family, runs in chosen.items():
        constants = RATES[family]["planner"]
        for name, value in list(constants.items()):
            candidates, times = (value, value / 2, value * 2), []
            for trial, each, wanted in runs:
                calls = []
                for candidate in candidates:
                    constants[name] = candidate
                    calls.append(trial.call(each, wanted))
                times.append(trial.time(calls, repeats))
            ratios = np.exp(np.log(np.divide(times, np.array(times)[:, :1])).mean(0))
            constants[name] = candidates[ratios.argmin()] if ratios.min() < _CLEAR_GAIN else value
            rows.append([family, name, value, f"{ratios[1]:.3f}", f"{ratios[2]:.3f}", constants[name]])
    report.table("time, over that with the old value", ["family", "constant", "old", "half", "twice", "new"], rows)


def main(argv: Sequence[str] | None = None) -> None:
    fits = {"passes": fit_passes, "planners": fit_planners}
    parser = argparse.ArgumentParser(prog="python -m tools.fit_rates", description=__doc__)
    parser.add_argument("what", choices=fits)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--layers", type=int, help="how many are timed (default: 120 for passes, 24 for planners)")
    parser.add_argument("--repeats", type=int, default=3, help="of each timing (default: %(default)s)")
    parser.add_argument("--out", type=Path, default=ROOT / "lri_cuda" / "_paths" / "rates.json")
    arguments = parser.parse_args(argv)
    count = arguments.layers or (120 if arguments.what == "passes" else 24)
    # The default stream can't be captured.
    stream = torch.cuda.Stream(arguments.device) if arguments.device.type == "cuda" else None
    with torch.cuda.stream(stream), warnings.catch_warnings(action="ignore"):
        fits[arguments.what](count, arguments.device, arguments.repeats)
    arguments.out.write_text(json.dumps(RATES, indent=2) + "\n", encoding="utf-8")
    print(f"wrote {arguments.out}")


if __name__ == "__main__":
    main()
