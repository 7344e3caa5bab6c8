"""`python -m bench memory`: the peak above the input, the output and their gradients."""

from __future__ import annotations

import argparse
import ctypes
import math
import multiprocessing
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from bench import contenders, report, timing
from bench.cases import CASES, OPERATORS, TRAINED, Case, curves

_M_MMAP_THRESHOLD = -3  # of glibc's malloc.h


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cases", nargs="*", choices=TRAINED, default=["texture", "memory"])
    parser.add_argument("--operators", nargs="+", choices=OPERATORS, default=OPERATORS)
    parser.add_argument("--against", nargs="*", choices=contenders.NAMES[1:], default=contenders.NAMES[1:])
    parser.add_argument("--no-curves", action="store_true")


def _resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def growth(work: Callable[[], object], device: torch.device) -> int:
    """The most bytes that it takes at any one time."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return torch.cuda.max_memory_allocated(device) - before
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # or freed pages would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = _resident("VmRSS")
    work()
    return _resident("VmHWM") - before


def _peak_here(case: Case, name: str, device: torch.device, train: bool) -> float:
    module = contenders.build(name, case, case.layer()).to(device)
    prepare: Any = timing.step if train else timing.forward
    # Load libraries, start threads and compile first. Only a compiled module needs the real shape for that.
    small = case if name == "compiled" else replace(case, shape=(1, case.shape[1], *[case.size + 8] * 3))
    prepare(module, small.input(device))()
    x = case.input(device)
    channels = timing.forward(module, small.input(device))().shape[1]
    shape = (len(x), channels, *case.layer()._config("none").window.output_grid(x.shape[2:]))
    upstream = torch.randn(shape, device=device) if train else None

    def work() -> None:
        with torch.set_grad_enabled(train):
            output = module(x)
            if train:
                output.backward(upstream)

    peak = growth(work, device)
    return max(0, peak - math.prod(shape) * x.itemsize - (x.nbytes if x.grad is not None else 0)) / 1e6


def _return_freed_blocks() -> None:
    """glibc keeps freed blocks of up to 32 MB, which moves a network's peak by up to a third between runs."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 128 << 10)


def alone(measure: Callable[[], float], device: torch.device) -> float:
    """On the CPU, in a fresh process. NaN if it ran out of memory."""
    if device.type == "cuda":  # the allocator keeps count, so no fresh process is needed
        try:
            return measure()
        except torch.OutOfMemoryError:
            return float("nan")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _return_freed_blocks) as pool:
        try:
            return pool.submit(measure).result()
        except BrokenProcessPool:
            return float("nan")


def peak(case: Case, name: str, device: torch.device, train: bool = True) -> float:
    """In MB."""
    return alone(partial(_peak_here, case, name, device, train), device)


def memory_table(cases: Sequence[Case], names: Sequence[str], device: torch.device) -> list[dict[str, Any]]:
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


def main(arguments: argparse.Namespace) -> None:
    names = ["ours", *filter(contenders.installed, arguments.against)]
    cases = [replace(CASES[name], operator=operator) for operator in arguments.operators for name in arguments.cases]
    results: dict[str, Any] = {"cases": memory_table(cases, names, arguments.device)}
    if not arguments.no_curves:
        results["curves"] = {
            axis: {name: {x: peak(case, name, arguments.device) for x, case in points.items()} for name in names}
            for axis, points in report.progress(curves().items(), "curves")
        }
        report.plot(
            arguments.out / "memory.png", {(axis, "step, MB"): s for axis, s in results["curves"].items()}, columns=4
        )
    report.save(arguments.out, "memory", results, arguments.device)
