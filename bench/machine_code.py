"""`python -m bench machine-code`: runs the sm_90 code of float32 layers on the host, and counts. It needs no GPU."""

from __future__ import annotations

import argparse
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from bench import report
from bench.cases import CASES, OPERATORS, TRAINED, Case
from lri_cuda._config import Operands
from lri_cuda._paths import calls
from tools.interpreter import PROCESSORS, Launch, interpreter

_BUDGET = 200_000_000  # instructions of a warp, for one pass
_MAIN_SHARE = 0.1  # of a pass's instructions, from which a kernel is a main one


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "cases",
        nargs="*",
        choices=[[], *TRAINED],
        metavar="CASE",
        help=f"{', '.join(TRAINED)}. With none, it lists every kernel's registers and spills",
    )
    parser.add_argument("--operator", choices=OPERATORS, default=OPERATORS[0])


@torch.no_grad()
def _launches(case: Case, budget: int) -> tuple[int, list[Launch], list[Launch]]:
    """The number of outputs, the launches of a forward pass, and those of a step."""
    torch.manual_seed(0)
    layer, x, machine = case.layer(), torch.randn(case.shape), interpreter()
    operands = Operands(x, *layer._filters(), layer.bias, None)

    def counted(work: Any) -> list[Launch]:
        with machine.running(0) as planned:
            work()
        with machine.running(budget // max(sum(launch.blocks > PROCESSORS // 4 for launch in planned), 1)) as launches:
            work()
        return launches

    with machine.running(0):
        call = calls.prepare(operands, layer._config("none"))
        output, winner, _ = call.forward(operands, keep=True)
    assert winner is not None
    forward, keeping = (counted(lambda keep=keep: call.forward(operands, keep)) for keep in (False, True))
    # Only sampled blocks ran, so the backward pass gets winners that are spread as those of noise are.
    winner.random_(1, 2 * len(call.problem.rotations.order) + 1)
    wanted = case.input_gradient, True, True, False
    backward = counted(lambda: call.backward(operands, output.normal_(), winner, torch.empty(0), wanted))
    return output.numel(), forward, keeping + backward


def _by_kernel(launches: list[Launch], outputs: int) -> dict[str, dict[str, float]]:
    grouped = defaultdict(list)
    for launch in launches:
        grouped[launch.kernel.name].append(launch)
    return {
        name: {
            "launches": len(own),
            "instructions": (total := sum(launch.instructions for launch in own)) / outputs,
            "l2_bytes": sum(launch.l2_bytes for launch in own) / outputs,
            "warps": sum(launch.warps * launch.instructions for launch in own) / max(total, 1),
            "registers": own[0].kernel.registers,
            "local_bytes": own[0].kernel.local_bytes,
        }
        for name, own in grouped.items()
    }


def count(case: Case, budget: int = _BUDGET) -> dict[str, Any]:
    """Each figure as [forward, step]. Instructions and bytes are for one output value."""
    outputs, *passes = _launches(case, budget)
    kernels = [_by_kernel(launches, outputs) for launches in passes]
    result: dict[str, Any] = {
        key: [sum(row[key] for row in rows.values()) for rows in kernels]
        for key in ("instructions", "launches", "l2_bytes")
    }
    result["warps"] = [
        min(row["warps"] for row in rows.values() if row["instructions"] >= _MAIN_SHARE * total)
        for rows, total in zip(kernels, result["instructions"], strict=True)
    ]
    result["sampled"] = any(launch.blocks_run < launch.blocks for launches in passes for launch in launches)
    return result | {"operator": case.operator, "kernels": kernels}


def _list_kernels(folder: Path) -> None:
    kernels = sorted(interpreter().kernels.values())
    header = ["kernel", "registers", "spilled and local bytes"]
    report.table("the compiled sm_90 kernels", header, [kernel[:3] for kernel in kernels])
    report.write_json(folder / "kernels.json", {kernel.name: kernel._asdict() for kernel in kernels})


def main(arguments: argparse.Namespace) -> None:
    if not arguments.cases:
        return _list_kernels(arguments.out)
    results = {}
    for name in arguments.cases:
        results[name] = count(replace(CASES[name], operator=arguments.operator))
        report.write_json(arguments.out / "machine-code.json", results)
        step = results[name]["kernels"][1]
        rows = [[kernel, *(f"{value:,.0f}" for value in row.values())] for kernel, row in step.items()]
        report.table(f"{name}: the kernels of a step", ["kernel", *next(iter(step.values()))], rows)
    keys = {"instructions": ",.0f", "launches": ",d", "l2_bytes": ",.0f", "warps": ".1f"}
    report.table(
        f"interpreted sm_90 code on {PROCESSORS} multiprocessors, forward / step. Nothing was timed",
        ["case", "instructions an output", "launches", "L2 bytes an output", "warps a multiprocessor"],
        [
            [name, *(" / ".join(format(value, style) for value in row[key]) for key, style in keys.items())]
            for name, row in results.items()
        ],
    )
