"""`python -m bench demo`."""

from __future__ import annotations

import argparse
from dataclasses import replace

from bench import report
from bench.cases import CASES, OPERATORS
from bench.memory import memory_table
from bench.speed import speed_tables
from bench.timing import check


def main(arguments: argparse.Namespace) -> None:
    device, names = arguments.device, ["ours", "reference", "Conv3d"]
    cases = [replace(CASES["texture"], operator=operator) for operator in OPERATORS]
    errors = [[case.operator, f"{check(case, case.layer().to(device), case.input(device)):.1e}"] for case in cases]
    report.table("largest error against the reference, over the largest value", ["layer", "error"], errors)
    speed_tables([*cases, CASES["nodule"], CASES["wide5"]], names, device, repeats=3)
    memory_table(cases[:1], names, device)
