"""`python -m bench calls`: what an eager call costs the host, on the tiny case, beside Conv3d."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from unittest import mock

import torch
from torch import Tensor, nn

from bench import report
from lri_cuda._bench import timing
from lri_cuda._bench.cases import CASES
from lri_cuda._paths import choose
from tools import emulator

_REPEATS = 201


class Path(NamedTuple):
    passes: str  # on CUDA. Empty for the CPU's own choice
    dtype: torch.dtype = torch.float32  # a half type runs under autocast
    input_gradient: bool = True


PATHS = {
    "CPU": Path(""),
    "CUDA tensor_cores": Path("tensor_cores", torch.bfloat16),
    "CUDA narrow": Path("narrow", input_gradient=False),
    "CUDA direct": Path("direct"),
    "CUDA moments": Path("moments"),
    "CUDA mixed": Path("mixed"),
}


@contextmanager
def taking(path: Path, device: torch.device) -> Iterator[None]:
    """Without a GPU, a CUDA path gets host tensors, and launches that do nothing."""
    with ExitStack() as stack:
        stack.enter_context(torch.autocast(device.type, path.dtype, enabled=path.dtype != torch.float32))
        if path.passes:
            stack.enter_context(choose.forcing(path.passes))
            if device.type == "cpu":
                stack.enter_context(emulator.idling())
        yield


def tiny(path: Path, device: torch.device) -> tuple[nn.Module, Tensor]:
    case = replace(CASES["tiny"], input_gradient=False)
    return case.layer().to(device), case.input(device).to(path.dtype).requires_grad_(path.input_gradient)


def bare_step(module: nn.Module, x: Tensor) -> timing.Call:
    """With nothing around it, since whatever both sides pay would flatter the ratio."""
    leaves, upstream = [each for each in (x, *module.parameters()) if each.requires_grad], torch.ones_like(x)
    return lambda: torch.autograd.grad(module(x), leaves, upstream)


def operators(step: timing.Call) -> list[str]:
    """The operators that an eager step sends through PyTorch's dispatcher, apart from those that others call."""
    step()
    with torch.profiler.profile() as profile, mock.patch("lri_cuda._torch_private._profiler_enabled", bool):
        step()  # our layers must not see the profiler, or they would take another way
    ours = [event for event in profile.events() or () if "::" in event.name and not event.name.startswith("autograd")]
    return [event.name for event in ours if event.cpu_parent not in ours]


def _without_autocast(call: timing.Call) -> timing.Call:
    def run() -> None:
        torch.set_autocast_enabled("cpu", False)  # a `with` statement would add to the baseline's time
        call()
        torch.set_autocast_enabled("cpu", True)

    return run


def main(arguments: argparse.Namespace) -> None:
    results, rows = {}, []
    for name, path in PATHS.items():
        device = arguments.device if path.passes else torch.device("cpu")
        layer, x = tiny(path, device)
        modules = {"ours": layer, "Conv3d": nn.Conv3d(2, 2, 3, padding=1).to(device)}
        # In a half type, the CPU's Conv3d is far slower, and so no fair stand-in for a GPU's.
        in_float32 = device.type == "cpu" and path.dtype != torch.float32
        inputs = {"ours": x, "Conv3d": x.detach().float().requires_grad_(x.requires_grad) if in_float32 else x}
        with taking(path, device):
            calls: dict[str, timing.Call] = {key: partial(module, inputs[key]) for key, module in modules.items()}
            steps = {key: bare_step(module, inputs[key]) for key, module in modules.items()}
            if in_float32:
                calls["Conv3d"], steps["Conv3d"] = map(_without_autocast, (calls["Conv3d"], steps["Conv3d"]))
            with torch.no_grad():
                forward = timing.interleave(calls, device, _REPEATS)
            step, count = timing.interleave(steps, device, _REPEATS), len(operators(steps["ours"]))
        results[name] = {"forward": forward, "step": step, "operators": count}
        pairs = [[1e3 * time.ms for time in times.values()] for times in (forward, step)]
        cells = [f"{ours:.0f} / {conv:.0f} = {ours / conv:.2f}" for ours, conv in pairs]
        rows.append([name, *cells, count])
    launches = "" if arguments.device.type == "cuda" else ". The CUDA paths' launches do nothing"
    report.table(f"µs, ours / Conv3d{launches}", ["path", "forward", "step", "operators in a step"], rows)
    report.save(arguments.out, "calls", results, arguments.device)
