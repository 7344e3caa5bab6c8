"""Interleaved timing, and the check that comes before it."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from bench import contenders
from bench.cases import Case


class Time(NamedTuple):
    ms: float  # the median
    spread: float  # half the interquartile range, in ms

    def __str__(self) -> str:
        return f"{self.ms:.1f} ± {self.spread:.1f}"


def interleave(calls: dict[str, Callable[[], object]], device: torch.device, repeats: int) -> dict[str, Time]:
    """Each round runs every call once, so that noise hits all alike. The first round is a warm-up."""
    samples: dict[str, list[float]] = {name: [] for name in calls}
    wait = torch.cuda.synchronize if device.type == "cuda" else lambda _: None
    for _ in range(repeats + 1):
        for name, call in calls.items():
            wait(device)
            start = time.perf_counter()
            call()
            wait(device)
            samples[name].append(1e3 * (time.perf_counter() - start))
    quartiles = {name: statistics.quantiles(times[1:], method="inclusive") for name, times in samples.items()}
    return {name: Time(middle, (high - low) / 2) for name, (low, middle, high) in quartiles.items()}


def forward(module: Callable[[Tensor], Tensor], x: Tensor) -> Callable[[], Tensor]:
    return torch.no_grad()(lambda: module(x))


def step(module: nn.Module, x: Tensor, run: Callable[[Tensor], Tensor] | None = None) -> Callable[[], object]:
    """Forward and backward, with a dense random upstream gradient."""
    run = run or module
    upstream = torch.randn_like(forward(run, x)())
    inputs = [tensor for tensor in (x, *module.parameters()) if tensor.requires_grad]
    return lambda: torch.autograd.grad(run(x), inputs, upstream)


def check(case: Case, layer: nn.Module, x: Tensor) -> float:
    """The largest error against the reference, relative to the largest value. Raises if it is too large."""
    expected = forward(contenders.Reference(case, layer).to(x.device), x)()
    error = float((forward(layer, x)() - expected).abs().max() / expected.abs().max())
    if not error < 1e-4:
        raise AssertionError(f"{case} differs from the reference by {error:.2g}")
    return error


def measure(case: Case, names: Sequence[str], device: torch.device, repeats: int) -> dict[str, dict[str, Time]]:
    """{"forward" or "step": {contender: time}}. Conv3d gets the faster of its two memory formats."""
    torch.manual_seed(0)
    layer, x = case.layer(), case.input(device)
    entries = {name: (contenders.build(name, case, layer).to(device), x) for name in names}
    check(case, layer.to(device), x)
    if "Conv3d" in names:
        last = x.detach().contiguous(memory_format=torch.channels_last_3d).requires_grad_(x.requires_grad)
        conv = contenders.build("Conv3d", case, layer).to(device, memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
        entries["channels last"] = conv, last
    result = {}
    for mode, prepare in (("forward", forward), ("step", step)):
        calls = {name: prepare(module.train(mode == "step"), input) for name, (module, input) in entries.items()}
        times = result[mode] = interleave(calls, device, repeats)  # type: ignore[arg-type]
        if "Conv3d" in names:
            times["Conv3d"] = min(times["Conv3d"], times.pop("channels last"))
    return result
