"""`python -m bench sweep`: varies one setting at a time, and lists the shapes where our lead is smallest."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace

from tqdm import tqdm

from bench import report
from bench.cases import OPERATORS, Case
from bench.timing import measure

BASE = Case("", (1, 2, 24, 24, 24), 2, 5, 2, 24, same=True, input_gradient=True)


def _cases() -> Iterator[Case]:
    for size in (3, 4, 5, 7, 9, 11, 13, 15):
        yield replace(BASE, name=f"size {size}", size=size)
    for degree in range(9):
        yield replace(BASE, name=f"degree {degree}", degree=degree, size=7)
    for stride in (2, 3):
        for size in (3, 7):
            yield replace(
                BASE, name=f"stride {stride}, size {size}", stride=stride, size=size, shape=(1, 2, 48, 48, 48)
            )
    for inputs, filters, side in (
        (1, 1, 24),
        (1, 32, 24),
        (32, 1, 24),
        (8, 8, 24),
        (64, 64, 12),
        (128, 128, 8),
        (128, 128, 4),
    ):
        yield replace(
            BASE, name=f"{inputs} → {filters} on {side}³", shape=(1, inputs, side, side, side), filters=filters, size=3
        )
    for channels, side in ((16, 24), (128, 8)):
        shape = (1, channels, side, side, side)
        yield replace(
            BASE, name=f"depthwise {channels} on {side}³", shape=shape, filters=channels, groups=channels, size=3
        )
    for grid in ((1, 96, 96), (96, 96, 1), (96, 3, 47), (1, 1, 4099), (17, 23, 29), (5, 5, 5)):
        yield replace(BASE, name="×".join(map(str, grid)), shape=(1, 2, *grid))


def main(arguments: argparse.Namespace) -> None:
    warnings.filterwarnings("ignore", "max_degree")
    cases = [
        replace(c, operator=o) for c in _cases() for o in OPERATORS if o != "G-LRI" or not c.name.startswith("degree")
    ]
    rows = []
    for case in tqdm(cases, leave=False, disable=None):
        for mode, times in measure(case, ["ours", "reference"], arguments.device, 5).items():
            ours, reference = times["ours"].ms, times["reference"].ms
            rows.append([case.name, case.operator, mode, f"{ours:.2f}", f"{reference:.2f}", round(reference / ours, 2)])
    rows.sort(key=lambda row: row[-1])  # type: ignore[arg-type, return-value]
    title = f"the 10 smallest leads of {len(rows)}; the median lead is {rows[len(rows) // 2][-1]}×"
    report.table(title, ["shape", "layer", "pass", "ours, ms", "reference, ms", "lead"], rows[:10])
    report.save(arguments.out, "sweep", rows, arguments.device)
