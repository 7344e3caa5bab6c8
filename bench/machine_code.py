"""`python -m bench machine-code`: runs the sm_90 code of some layers on the host, and counts. It needs no GPU."""

from __future__ import annotations

import argparse
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from bench import report
from bench.selections import THICK, TRAINED
from lri_cuda._bench.cases import CASES, OPERATORS, Case
from lri_cuda._config import Operands
from lri_cuda._paths import calls
from tools.interpreter import PROCESSORS, Launch, interpreter

_BUDGET = 200_000_000  # instructions of a warp, for one pass
_MAIN_SHARE = 0.1  # of a pass's instructions, from which a kernel is a main one
_FOR_AN_OUTPUT = ("load", "packed", "products", "shared_traffic", "conflicts", "l2_bytes")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "cases",
        nargs="*",
        choices=[[], *TRAINED, *THICK],
        metavar="CASE",
        help=f"{', '.join(TRAINED + THICK)}. With none, it lists every kernel's registers and spills",
    )
    parser.add_argument("--operator", choices=OPERATORS, default=OPERATORS[0])
    parser.add_argument("--dtype", choices=["float32", "float16", "bfloat16"], default="float32", help="of the input")
    parser.add_argument("--signed", action="store_true", help="the signed maximum, which make_equivariant takes")
    parser.add_argument("--channels-last", action="store_true", help="the input's memory format")


@torch.no_grad()
def _launches(
    case: Case, dtype: torch.dtype, layout: torch.memory_format, budget: int
) -> tuple[int, list[Launch], list[Launch]]:
    """The number of outputs, the launches of a forward pass, and those of a step."""
    torch.manual_seed(0)
    layer, machine = case.layer(), interpreter()
    x = torch.empty(case.shape, dtype=dtype, memory_format=layout).uniform_(-1, 1)
    operands = Operands(x, *layer._filters(), layer.bias, None)

    def counted(work: Any) -> list[Launch]:
        with machine.running(0) as planned:
            work()
        share = budget // max(sum(launch.blocks > PROCESSORS // 4 for launch in planned), 1)
        # `correlate` skips planes without a gradient. Where no winner tells it, all blocks before it must give theirs.
        whole = not layer._config("none").record.steered and any("correlate" in each.kernel.name for each in planned)
        with machine.running() if whole else machine.running(share) as launches:
            work()
        return launches

    with machine.running():  # a pass may check itself when it is planned, so those launches must be whole
        call = calls.prepare(operands, layer._config("none"))
    with machine.running(0):
        output, winner, slopes = call.forward(operands, keep=True)
    assert winner is not None
    forward, keeping = (counted(lambda keep=keep: call.forward(operands, keep)) for keep in (False, True))
    # Only sampled blocks ran, so the backward pass gets winners that are spread as those of noise are.
    winner.random_(1, 2 * len(call.problem.rotations.order) + 1)
    output.uniform_(-1, 1)
    slopes = torch.empty(0) if slopes is None else slopes.fill_(1 / 3)  # as if responses had been kept
    wanted = case.input_gradient, True, True, False
    backward = counted(lambda: call.backward(operands, output, winner, slopes, wanted, any_layout=True))
    return output.numel(), forward, keeping + backward


def _by_kernel(launches: list[Launch], outputs: int) -> dict[str, dict[str, float]]:
    grouped = defaultdict(list)
    for launch in launches:
        grouped[launch.kernel.name].append(launch)
    return {
        name: {
            "launches": len(own),
            "instructions": (total := sum(launch.instructions for launch in own)) / outputs,
            **{key: sum(getattr(launch, key) for launch in own) / outputs for key in _FOR_AN_OUTPUT},
            "warps": sum(launch.warps * launch.instructions for launch in own) / max(total, 1),
            "registers": own[0].kernel.registers,
            "local_bytes": own[0].kernel.local_bytes,
        }
        for name, own in grouped.items()
    }


def count(
    case: Case,
    dtype: torch.dtype = torch.float32,
    layout: torch.memory_format = torch.contiguous_format,
    budget: int = _BUDGET,
) -> dict[str, Any]:
    """Each figure as [forward, step]. Instructions and bytes are for one output value."""
    outputs, *passes = _launches(case, dtype, layout, budget)
    kernels = [_by_kernel(launches, outputs) for launches in passes]
    result: dict[str, Any] = {
        key: [sum(row[key] for row in rows.values()) for rows in kernels]
        for key in ("instructions", "load", "launches", "l2_bytes")
    }
    result["warps"] = [
        min(row["warps"] for row in rows.values() if row["instructions"] >= _MAIN_SHARE * total)
        for rows, total in zip(kernels, result["instructions"], strict=True)
    ]
    result["sampled"] = any(launch.blocks_run < launch.blocks for launches in passes for launch in launches)
    return result | {
        "operator": case.operator,
        "absolute": case.absolute,
        "dtype": str(dtype).removeprefix("torch."),
        "channels_last": layout is torch.channels_last_3d,
        "kernels": kernels,
    }


def _list_kernels(folder: Path) -> None:
    kernels = sorted(interpreter().kernels.values())
    header = ["kernel", "registers", "spilled and local bytes"]
    report.table("the compiled sm_90 kernels", header, [kernel[:3] for kernel in kernels])
    report.write_json(folder / "kernels.json", {kernel.name: kernel._asdict() for kernel in kernels})


def main(arguments: argparse.Namespace) -> None:
    if not arguments.cases:
        return _list_kernels(arguments.out)
    results = {}
    layout = torch.channels_last_3d if arguments.channels_last else torch.contiguous_format
    for name in arguments.cases:
        results[name] = count(
            replace(CASES[name], operator=arguments.operator, absolute=not arguments.signed),
            getattr(torch, arguments.dtype),
            layout,
        )
        report.write_json(arguments.out / "machine-code.json", results)
        step = results[name]["kernels"][1]
        rows = [[kernel, *(f"{value:,.0f}" for value in row.values())] for kernel, row in step.items()]
        report.table(f"{name}: the kernels of a step", ["kernel", *next(iter(step.values()))], rows)
    keys = {"instructions": ",.0f", "load": ",.0f", "launches": ",d", "l2_bytes": ",.0f", "warps": ".1f"}
    report.table(
        f"interpreted sm_90 code on {PROCESSORS} multiprocessors, forward / step. Nothing was timed",
        ["case", "instructions an output", "load", "launches", "L2 bytes an output", "warps a multiprocessor"],
        [
            [name, *(" / ".join(format(value, style) for value in row[key]) for key, style in keys.items())]
            for name, row in results.items()
        ],
    )
