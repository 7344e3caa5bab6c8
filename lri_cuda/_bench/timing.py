"""Interleaved timing of forward passes and training steps."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lri_cuda._turning import outputs_of

Call = Callable[[], object]
_SAMPLE_MS, _MOST_CALLS = 5, 200  # one sample repeats a quick call
_FEWEST_ROUNDS = 3


class Time(NamedTuple):
    ms: float  # the median
    spread: float  # half the interquartile range, in ms

    def __str__(self) -> str:
        digits = max(1, 2 - math.floor(math.log10(max(self.ms, 1e-4))))
        return f"{self.ms:.{digits}f} ± {self.spread:.{digits}f}"


def _sample(call: Call, count: int, device: torch.device) -> float:
    """The milliseconds of one call, as the mean of `count`."""
    if device.type != "cuda":
        start = time.perf_counter()
        for _ in range(count):
            call()
        return 1e3 * (time.perf_counter() - start) / count
    first, last = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    torch.cuda.synchronize()
    first.record()
    for _ in range(count):
        call()
    last.record()
    torch.cuda.synchronize()
    return first.elapsed_time(last) / count


def interleave(
    calls: Mapping[str, Call], device: torch.device, repeats: int, seconds: float = math.inf
) -> dict[str, Time]:
    """Each round takes one sample of every call, so that noise hits all alike. A warm-up comes first.

    The rounds end early once they have taken `seconds`.
    """
    for call in calls.values():
        call()
    counts = {name: min(_MOST_CALLS, math.ceil(_SAMPLE_MS / _sample(call, 1, device))) for name, call in calls.items()}
    rounds: list[dict[str, float]] = []
    end = time.perf_counter() + seconds
    while len(rounds) < repeats and (len(rounds) < _FEWEST_ROUNDS or time.perf_counter() < end):
        rounds.append({name: _sample(call, counts[name], device) for name, call in calls.items()})
    quartiles = {name: statistics.quantiles([times[name] for times in rounds], method="inclusive") for name in calls}
    return {name: Time(middle, (high - low) / 2) for name, (low, middle, high) in quartiles.items()}


def replayed(call: Call) -> Call:
    """The same launches from a CUDA graph, which leaves out the time that Python takes."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph, stream=torch.cuda.current_stream()):
        call()
    return graph.replay


def forward(module: Callable[[Tensor], Any], x: Tensor) -> Callable[[], Any]:
    return torch.no_grad()(lambda: module(x))


def step(module: nn.Module, x: Tensor, run: Callable[[Tensor], Any] | None = None) -> Call:
    """Forward and backward, with a dense random upstream gradient for each output that has a gradient."""
    run = module if run is None else run
    inputs = [tensor for tensor in (x, *module.parameters()) if tensor.requires_grad]
    upstream: list[Tensor] = []

    def call() -> object:
        outputs = [output for output in outputs_of(run(x)) if output.requires_grad]
        if not upstream:
            upstream.extend(map(torch.randn_like, outputs))
        return torch.autograd.grad(outputs, inputs, upstream, allow_unused=True) if outputs else None

    return call
