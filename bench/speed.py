"""`python -m bench speed`."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from bench import peers, report
from bench.limit import fma_rate, multiply_adds
from bench.selections import TRAINED, curves, timed
from lri_cuda._bench import layers
from lri_cuda._bench.cases import CASES, OPERATORS, Case
from lri_cuda._bench.contenders import Contender
from lri_cuda._bench.layers import MODES
from lri_cuda._bench.timing import Time


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cases", nargs="*", choices=TRAINED)
    parser.add_argument("--operators", nargs="+", choices=OPERATORS, default=OPERATORS)
    parser.add_argument("--against", nargs="*", choices=peers.OTHERS, default=peers.OTHERS)
    parser.add_argument("--repeats", type=int, choices=range(2, 1001), default=7, metavar="N")
    parser.add_argument("--no-curves", action="store_true")


def measure(
    case: Case, contenders: dict[str, Contender], device: torch.device, repeats: int
) -> dict[str, dict[str, Time]]:
    """The result is checked first. On a GPU, each mode is timed both eagerly and as a replayed graph."""
    layers.checked(case, device)
    return layers.measure(case, contenders, device, repeats, graphs=device.type == "cuda")


def _speed_tables(
    cases: Sequence[Case], contenders: dict[str, Contender], device: torch.device, repeats: int
) -> list[dict[str, Any]]:
    results: list[dict[str, Any]] = []
    contenders = peers.with_precisions(contenders, device)
    names, peak = list(contenders), 0.0
    for case in report.progress(cases, "timing"):
        results.append({"case": case.name, "operator": case.operator, **measure(case, contenders, device, repeats)})
        if device.type == "cpu" or not peak:  # on a shared processor any one reading may be low
            peak = max(peak, fma_rate(device))
    for case, result in zip(cases, results, strict=True):
        result["limit_ms"] = {mode: 1e3 * count / peak for mode, count in zip(MODES, multiply_adds(case), strict=True)}
    for mode in [key for key in results[0] if key.startswith(MODES)] if results else ():
        rows = []
        for result in results:
            ours = result[mode]["ours"]
            others = [f"{result[mode][name]} ({result[mode][name].ms / ours.ms:.2f}×)" for name in names[1:]]
            share = result["limit_ms"][mode.split(",")[0]] / ours.ms
            rows.append([result["case"], result["operator"], ours, f"{share:.0%}", *others])
        rate = f"{peak / 1e9:.0f} G FMA/s"
        title = f"{mode}: median ms ± half the interquartile range (times ours); the limit is {rate}"
        report.table(title, ["case", "layer", "ours", "of limit", *names[1:]], rows)
    return results


def main(arguments: argparse.Namespace) -> None:
    names = peers.installed(["ours", *arguments.against])
    if missing := [name for name in arguments.against if name not in names]:
        print(f"not installed, so not run: {', '.join(missing)}")
    chosen = timed(arguments.device) if arguments.cases is None else arguments.cases
    cases = [replace(CASES[name], operator=operator) for operator in arguments.operators for name in chosen]
    results: dict[str, Any] = {"cases": _speed_tables(cases, names, arguments.device, arguments.repeats)}
    if not arguments.no_curves:
        results["curves"] = {
            axis: {x: measure(case, names, arguments.device, 3) for x, case in report.progress(points.items(), axis)}
            for axis, points in curves().items()
        }
        panels = {
            (axis, f"{mode}, ms"): {name: {x: times[mode][name].ms for x, times in points.items()} for name in names}
            for mode in MODES
            for axis, points in results["curves"].items()
        }
        report.plot(arguments.out / "speed.png", panels, columns=4)
    report.save(arguments.out, "speed", results, arguments.device)
