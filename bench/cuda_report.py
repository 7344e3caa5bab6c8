"""`python -m bench cuda-report`: the registers and spills of the compiled CUDA kernels. It needs nvcc, and no GPU."""

from __future__ import annotations

import argparse

from bench import report
from bench.machine_code.interpreter import interpreter


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--all", action="store_true", help="also list the float64 kernels")


def main(arguments: argparse.Namespace) -> None:
    kernels = sorted(interpreter().kernels.values())
    report.table(
        "sm_90, from the compiled code. `python -m bench machine-code CASE` runs it, and counts what it executes",
        ["kernel", "registers", "spilled and local bytes"],
        [kernel[:3] for kernel in kernels if arguments.all or "<double" not in kernel.name],
    )
    results = {"kernels": {90: {kernel.name: kernel._asdict() for kernel in kernels}}}
    report.save(arguments.out, "cuda-report", results, arguments.device)
