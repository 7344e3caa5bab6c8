"""`python -m bench memory`: the peak above the input, the output and their gradients."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from bench import peers, report
from bench.selections import TRAINED, curves
from lri_cuda._bench import layers
from lri_cuda._bench.cases import CASES, OPERATORS, Case


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cases", nargs="*", choices=TRAINED, default=["texture", "memory"])
    parser.add_argument("--operators", nargs="+", choices=OPERATORS, default=OPERATORS)
    parser.add_argument("--against", nargs="*", choices=peers.OTHERS, default=peers.OTHERS)
    parser.add_argument("--no-curves", action="store_true")


def peak(case: Case, name: str, device: torch.device) -> float:
    """In MB, or NaN if the memory ran out."""
    found = layers.peak(case, peers.ALL[name], device)
    return math.nan if found is None else found


def _memory_table(cases: Sequence[Case], names: Sequence[str], device: torch.device) -> list[dict[str, Any]]:
    results: list[dict[str, Any]] = [
        {"case": case.name, "operator": case.operator, **{name: peak(case, name, device) for name in names}}
        for case in report.progress(cases, "memory")
    ]
    rows = [
        [row["case"], row["operator"], f"{row['ours']:.1f}"]
        + [f"{row[name]:.0f} ({row[name] / max(row['ours'], 0.1):.0f}×)" for name in names[1:]]
        for row in results
    ]
    report.table(
        "a step: peak MB above the input, the output and their gradients (times ours)", ["case", "layer", *names], rows
    )
    return results


def _draw_orientations(path: Path, series: dict[str, dict[int, float]]) -> None:
    """On a linear scale, since the point is that one line rises and the other doesn't."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="orientations", ylabel="peak MB of a training step")
    for name, points in series.items():
        count, last = list(points.items())[-1]
        axes.plot(list(points), list(points.values()), "o-", label=f"{name}: {last:,.0f} MB at {count}")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=90)


def main(arguments: argparse.Namespace) -> None:
    names = list(peers.installed(["ours", *arguments.against]))
    cases = [replace(CASES[name], operator=operator) for operator in arguments.operators for name in arguments.cases]
    results: dict[str, Any] = {"cases": _memory_table(cases, names, arguments.device)}
    if not arguments.no_curves:
        results["curves"] = {
            axis: {name: {x: peak(case, name, arguments.device) for x, case in points.items()} for name in names}
            for axis, points in report.progress(curves().items(), "curves")
        }
        report.plot(
            arguments.out / "memory.png", {(axis, "step, MB"): s for axis, s in results["curves"].items()}, columns=4
        )
        _draw_orientations(arguments.out / "memory-orientations.png", results["curves"]["orientations"])
    report.save(arguments.out, "memory", results, arguments.device)
