"""`python -m bench cuda-report`: what the compiled code says of the CUDA kernels. It needs nvcc, and no GPU."""

from __future__ import annotations

import argparse
import math
import os
import subprocess
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from bench import report
from bench.cases import CASES, OPERATORS, Case
from bench.limit import multiply_adds
from bench.sass import Kernel, compile_kernels
from tools.cuda_toolkit import Toolkit, find_toolkit
from tools.native_build import CSRC, compiler

# Float32 multiply-adds and bytes a second, from NVIDIA's nominal figures for the A100 (40 GB) and the H100 SXM.
PEAKS = {80: (19.5e12 / 2, 1.555e12), 90: (67e12 / 2, 3.35e12)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--all", action="store_true", help="also list every compiled kernel")


def _kernels_of(case: Case, wide: bool) -> Iterator[str]:
    shape = "Cosets<6>" if case.operator == "G-LRI" else f"Harmonics<{case.degree}>"
    for role in ("respond", "weight_gradient"):
        yield f"{role}_wide<float, {shape}>" if wide else f"{role}_narrow<float, {shape}, true>"
    if case.input_gradient:
        yield f"input_gradient<float, {shape}, {str(wide).lower()}>"
    if case.operator == "S-LRI":
        yield "steering_gradient<float>"


def _case_rows(case: Case, architecture: int, kernels: dict[str, Kernel], calculator: Path) -> Iterator[dict[str, Any]]:
    config = case.layer()._config("none")
    wide, grid = _native.prefers_moments(config, case.shape[1], cuda=True), config.window.output_grid(case.shape[2:])
    problem = [case.operator == "G-LRI", wide, case.shape[1], case.filters, case.degree, 6, ((case.size + 1) // 2) ** 3]
    traffic = 4 * (math.prod(case.shape) + case.shape[0] * config.out_channels * math.prod(grid))
    roofline = 1e6 * max(multiply_adds(case)[0] / PEAKS[architecture][0], traffic / PEAKS[architecture][1])
    for name in _kernels_of(case, wide):
        kernel, forward = kernels[name], name.startswith("respond")
        numbers = [architecture, kernel.registers, *problem, case.size, case.stride, grid[0]]
        output = subprocess.run(
            [calculator, name.split("<")[0], *(str(int(n)) for n in numbers)], capture_output=True, check=True
        )
        threads, shared, blocks = map(int, output.stdout.split())
        ratios = [loop.floating / loop.loads for loop in kernel.loops]
        met = kernel.spilled == kernel.local == 0 and blocks * threads >= 512 and (not forward or min(ratios) >= 3)
        yield {
            "case": f"{case.name}, {case.operator}",
            "kernel": name.split("<")[0],
            "registers": kernel.registers,
            "spilled / local B": f"{kernel.spilled} / {kernel.local}",
            "shared KB": f"{shared / 1024:.1f}",
            "occupancy": f"{blocks * threads / 2048:.0%}",
            "FMA a load": ", ".join(f"{loop.multiply_adds / loop.loads:.1f}" for loop in kernel.loops),
            "FP a load": ", ".join(f"{ratio:.1f}" for ratio in ratios),
            "roofline µs (estimate)": f"{roofline:.0f}" if forward else "",
            "targets": "met" if met else "MISSED",
        }


def analyse(toolkit: Toolkit) -> tuple[dict[int, list[dict[str, Any]]], dict[int, dict[str, Kernel]]]:
    """For each architecture: a row for each kernel of each benchmark case, and every kernel."""
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(os.cpu_count()) as pool:
        folder = Path(name)
        jobs = {
            a: [pool.submit(compile_kernels, toolkit, s, a, folder) for s in sorted((CSRC / "cuda").glob("*.cu"))]
            for a in PEAKS
        }
        includes = [f"-I{path}" for path in (CSRC, *toolkit.includes)]
        calculator = folder / "occupancy"
        subprocess.run(
            [*compiler(), "-std=c++17", *includes, Path(__file__).with_name("occupancy.cpp"), "-o", calculator],
            check=True,
        )
        kernels = {a: {key: kernel for job in jobs[a] for key, kernel in job.result().items()} for a in PEAKS}
        cases = [replace(case, operator=operator) for operator in OPERATORS for case in list(CASES.values())[:5]]
        return {
            a: [row for case in cases for row in _case_rows(case, a, kernels[a], calculator)] for a in PEAKS
        }, kernels


def main(arguments: argparse.Namespace) -> None:
    toolkit = find_toolkit()
    if toolkit is None:
        raise SystemExit("cuda-report needs nvcc 12 or 13")
    rows, kernels = analyse(toolkit)
    for architecture in PEAKS:
        title = f"sm_{architecture}, float32, from the compiled code. Nothing was run; the roofline is a floor"
        report.table(title, list(rows[architecture][0]), [list(row.values()) for row in rows[architecture]])
        if arguments.all:
            lines = [[name, k.registers, k.spilled, k.local] for name, k in sorted(kernels[architecture].items())]
            report.table(f"sm_{architecture}: every kernel", ["kernel", "registers", "spilled B", "local B"], lines)
    everything = {a: {name: asdict(kernel) for name, kernel in found.items()} for a, found in kernels.items()}
    report.save(arguments.out, "cuda-report", {"cases": rows, "kernels": everything}, arguments.device)
