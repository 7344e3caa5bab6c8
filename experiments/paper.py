"""`python -m bench paper`. The figures named as the paper's are from Andrearczyk et al."""

from __future__ import annotations

import argparse
import json
import statistics
from pathlib import Path
from typing import Any

import torch

from bench import report
from experiments.texture_training import STEPS, TEST_VOLUMES, Row, train
from lri_cuda._bench import timing

METHODS = {
    Row("z3"): "78.8 ± 7.1",
    Row("z3-wide"): "94.0 ± 0.7",
    Row("g-lri", rotations=24): "89.0 ± 5.1",
    Row("sse-lri", True): "90.1 ± 1.5",
    Row("sse-lri"): "91.0 ± 0.8",
    Row("s-lri", True, rotations=24): "91.3 ± 4.4",
    Row("s-lri", True, rotations=72): "92.0 ± 1.9",
    Row("s-lri", rotations=24): "93.5 ± 0.8",
    Row("s-lri", rotations=72): "94.2 ± 1.1",
    Row("ssb-lri"): "",
}
LOCAL_AND_GLOBAL = {
    Row("z3", augment=True): "84.0 ± 5.2",
    Row("g-ri", rotations=24): "79.0 ± 5.6",
    Row("s-ri", rotations=72): "85.9 ± 5.5",
    **{row: METHODS[row] for row in (Row("g-lri", rotations=24), Row("s-lri", rotations=72))},
}
# For each panel: the row, the field that varies and its values, and the paper's accuracies for h and for hₙ.
CURVES = {
    "degree (S-LRI, 1 orientation)": (
        Row("s-lri", rotations=1),
        "degree",
        range(8),
        (64.0, 65.0, 74.8, 74.8, 74.5, 79.5, 77.7, 79.4),
        (64.0, 74.5, 79.4, 83.4, 85.5, 84.2, 85.4, 88.1),
    ),
    "degree (SSE-LRI)": (
        Row("sse-lri"),
        "degree",
        range(7),
        (72.9, 84.8, 88.5, 90.0, 90.6, 91.2, 91.7),
        (72.9, 88.4, 91.0, 91.0, 91.7, 92.3, 91.9),
    ),
    "orientations (S-LRI)": (
        Row("s-lri"),
        "rotations",
        (1, 4, 24, 72),
        (74.8, 85.0, 91.3, 92.0),
        (83.4, 89.6, 93.5, 94.2),
    ),
}
# Seconds for 1,000 steps on a Tesla K80, at degrees 0, 3 and 6.
TIMES = {
    Row("s-lri", True, rotations=24): (56, 95, 196),
    Row("s-lri", rotations=24): (56, 97, 211),
    Row("sse-lri", True): (30, 64, 146),
    Row("sse-lri"): (30, 64, 146),
}
PARTS = ("tables", "curves", "times")
ROWS = {row.key: (row, published) for row, published in (METHODS | LOCAL_AND_GLOBAL).items()}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--schedule", choices=STEPS, default="quick")
    parser.add_argument("--steps", type=int, choices=range(1, 10**7), metavar="N", help="default: the schedule's")
    parser.add_argument("--seeds", type=int, choices=range(1, 101), metavar="N", default=3)
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    either.add_argument("--rows", nargs="+", choices=ROWS, metavar="ROW", help=f"train only these: {', '.join(ROWS)}")
    parser.add_argument("--wide", action="store_true", help="also train the 144-filter Z3, which is slow on a CPU")


class Runs:
    """Each finished run has a file of its own, so an interruption loses only the run in progress."""

    def __init__(self, folder: Path, schedule: str, steps: int, device: torch.device) -> None:
        self.folder, self.settings = folder / "paper" / f"{schedule}-{steps}", (schedule, steps, device)
        self.folder.mkdir(parents=True, exist_ok=True)

    def result(self, row: Row, seed: int, start: bool = True) -> dict[str, float] | None:
        row = row._replace(separable=False) if row.degree == 0 else row  # one degree has one profile either way
        path = self.folder / ("-".join(map(str, (*row, seed))) + ".json")
        if not path.exists() and start:
            result = train(row, seed, *self.settings)
            report.write_json(path, result)
            print(f"{row.label}, degree {row.degree}, seed {seed}: {result['test']:.1f}%", flush=True)
        return json.loads(path.read_text()) if path.exists() else None


def _parameters(row: Row) -> int:
    return sum(tensor.numel() for tensor in row.network().parameters())


def _accuracy_table(title: str, rows: dict[Row, str], runs: Runs, seeds: int, wide: bool) -> list[list[Any]]:
    lines = []
    for row, published in rows.items():
        results = [r for seed in range(seeds) if (r := runs.result(row, seed, wide or row.kind != "z3-wide"))]
        ours, fitted = "not run", ""
        if results:
            tests = [result["test"] for result in results]
            ours = report.over_seeds(tests, 1)
            fitted = f"{statistics.mean(result['train'] for result in results):.1f}"
        lines.append([row.label, _parameters(row), ours, published, fitted, len(results)])
    report.table(title, ["network", "parameters", "test %", "paper %", "training %", "seeds"], lines)
    return lines


def _curves(runs: Runs, folder: Path) -> dict[str, Any]:
    panels: dict[tuple[str, str], Any] = {}
    for axis, (row, field, values, *published) in CURVES.items():
        series = panels[axis, "test accuracy, %"] = {}
        for name, separable, figures in zip(("h", "hₙ"), (True, False), published, strict=True):
            rows = {value: row._replace(separable=separable, **{field: value}) for value in values}  # type: ignore[arg-type]
            series[name] = {value: result["test"] for value, each in rows.items() if (result := runs.result(each, 0))}
            series[f"{name} (paper)"] = dict(zip(values, figures, strict=True))
    report.plot(folder / "paper.png", panels, columns=3, log=False)
    return {axis: series for (axis, _), series in panels.items()}


def _time_table(device: torch.device) -> list[list[Any]]:
    rows = {Row("z3"): 28} | {
        row._replace(degree=3 * i): time for row, times in TIMES.items() for i, time in enumerate(times)
    }
    x = torch.randn(8, 1, 32, 32, 32, device=device)
    times = timing.interleave({str(row): timing.step(row.network().to(device), x) for row in rows}, device, 9)
    lines = [
        [row.label, "" if row.kind == "z3" else row.degree, _parameters(row), times[str(row)], published]
        for row, published in rows.items()
    ]
    report.table(
        "seconds for 1,000 steps of batch 8",
        ["network", "degree", "parameters", f"ours, {device}", "paper, Tesla K80"],
        lines,
    )
    return lines


def main(arguments: argparse.Namespace) -> None:
    steps = arguments.steps or STEPS[arguments.schedule]
    runs, results = Runs(arguments.out, arguments.schedule, steps, arguments.device), dict[str, Any]()
    method = f"{arguments.schedule} schedule, {steps} steps, {TEST_VOLUMES} test volumes; mean ± standard deviation"
    if arguments.rows:  # each run's own file is its record, so the tables' JSON stays as it is
        _accuracy_table(method, dict(ROWS[key] for key in arguments.rows), runs, arguments.seeds, wide=True)
        return
    if "tables" in arguments.parts:
        for name, rows in (
            ("all methods", METHODS),
            ("local and global invariance, and augmentation", LOCAL_AND_GLOBAL),
        ):
            results[name] = _accuracy_table(f"{name}: {method}", rows, runs, arguments.seeds, arguments.wide)
    if "curves" in arguments.parts:
        results["curves"] = _curves(runs, arguments.out)
    if "times" in arguments.parts:
        results["times"] = _time_table(arguments.device)
    report.save(arguments.out, f"paper-{arguments.schedule}", results, arguments.device)
