"""`python -m bench scaling`: pairs of our own runs, timed against each other."""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from bench import memory, report
from lri_cuda._bench.cases import CASES, OPERATORS
from lri_cuda._bench.timing import forward, interleave, step
from lri_cuda._geometry.rotations import rotation_set

Row = list[Any]


def _pair(
    name: str, first: Callable[[], object], second: Callable[[], object], device: torch.device, repeats: int = 11
) -> Row:
    a, b = interleave({"a": first, "b": second}, device, repeats).values()
    return [name, a, b, f"{a.ms / b.ms:.2f}"]


def _with_threads(count: int, call: Callable[[], object]) -> Callable[[], None]:
    def run() -> None:
        before = torch.get_num_threads()
        torch.set_num_threads(count)
        call()
        torch.set_num_threads(before)

    return run


def _pairs(device: torch.device) -> list[Row]:
    case, rows = CASES["memory"], []
    layer, x = case.layer().to(device), case.input(device)
    if device.type == "cpu":
        for mode, call in (("forward", forward(layer, x)), ("step", step(layer, x))):
            rows.append(
                _pair(f"memory case, {mode}: one thread / two", _with_threads(1, call), _with_threads(2, call), device)
            )
    for operator in OPERATORS:
        texture = replace(CASES["texture"], operator=operator)
        module, batch = texture.layer().to(device), texture.input(device)
        unfused = step(module, batch, lambda x, module=module: module(x).mean((2, 3, 4)))  # type: ignore[misc]
        rows.append(
            _pair(
                f"texture, {operator} step: then mean / pooled", unfused, step(module, batch, module.pooled), device, 41
            )
        )
    batch = CASES["texture"].input(device)
    ssb, sse = (replace(CASES["texture"], operator=operator).layer().to(device) for operator in ("SSB", "SSE"))
    for each in (forward, step):
        rows.append(_pair(f"texture, {each.__name__}: SSB / SSE", each(ssb, batch), each(sse, batch), device, 101))
    axis = torch.arange(128, device=device) - 63.5
    ball = (torch.cartesian_prod(axis, axis, axis).norm(dim=1) < 128 * (0.15 / 4 / math.pi) ** (1 / 3)).view_as(x)
    masked = forward(lambda x: layer.pooled(x, ball), x)
    rows.append(_pair("memory case, pooled forward: no mask / 5% ball", forward(layer.pooled, x), masked, device))
    tall = torch.randn(1, 1, 1280, 128, 128, device=device)
    rows.append(_pair("forward: ten times the memory case / it", forward(layer, tall), forward(layer, x), device, 5))
    scan = CASES["scan"].input(device)
    name = f"forward: scan / ten memory cases, which have 1 / {scan.numel() / x.numel() / 10:.2f} of its voxels"
    rows.append(_pair(name, forward(layer, scan), lambda: [forward(layer, x)().shape for _ in range(10)], device, 3))
    return rows


def largest_gap(matrices: np.ndarray, samples: int = 200_000) -> float:
    """In degrees: the farthest that any of many random rotations lies from the set."""
    probes = np.random.default_rng(0).normal(size=(samples, 4))
    probes /= np.linalg.norm(probes, axis=1)[:, None]
    members = Rotation.from_matrix(matrices).as_quat().T
    return math.degrees(
        2 * math.acos(min(abs(part @ members).max(axis=1).min() for part in np.array_split(probes, 100)))
    )


def _rotation_sets(device: torch.device) -> list[Row]:
    cases = {count: replace(CASES["texture"], rotations=count) for count in (24, 72, 144, 288, 576, 1152, 2304, 4608)}
    x, built = CASES["texture"].input(device), {}
    for count in cases:
        start = time.perf_counter()
        rotation_set(str(count))
        built[count] = time.perf_counter() - start
    times = interleave({str(count): forward(case.layer().to(device), x) for count, case in cases.items()}, device, 7)
    return [
        [
            count,
            f"{largest_gap(rotation_set(str(count)).matrices):.1f}",
            f"{built[count]:.2f}",
            times[str(count)],
            f"{memory.peak(case, 'ours', device):.1f}",
        ]
        for count, case in cases.items()
    ]


def main(arguments: argparse.Namespace) -> None:
    device, results = arguments.device, dict[str, Any]()
    tables: list[tuple[str, list[str], Callable[[], list[Row]]]] = [
        ("pairs, ms", ["first / second", "first", "second", "ratio"], lambda: _pairs(device)),
        (
            "rotation sets on the texture case",
            ["orientations", "largest gap, °", "built in, s", "forward, ms", "step, MB"],
            lambda: _rotation_sets(device),
        ),
        (
            "memory beyond the input and the output",
            ["case", "MB"],
            lambda: [["scan", f"{memory.peak(CASES['scan'], 'ours', device):.1f}"]],
        ),
    ]
    for title, header, rows in tables:
        results[title] = rows()
        report.table(title, header, results[title])
    report.save(arguments.out, "scaling", results, device)
