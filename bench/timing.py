"""Interleaved timing, and the check that comes before it."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import NamedTuple

import torch
from torch import Tensor, nn

from bench import contenders
from bench.cases import Case
from lri_cuda._precision import without_tf32

Call = Callable[[], object]
_SAMPLE_MS = 5  # on a GPU, where one call may take only microseconds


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
        call()
        return 1e3 * (time.perf_counter() - start)
    first, last = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    torch.cuda.synchronize()
    first.record()
    for _ in range(count):
        call()
    last.record()
    torch.cuda.synchronize()
    return first.elapsed_time(last) / count


def interleave(calls: dict[str, Call], device: torch.device, repeats: int) -> dict[str, Time]:
    """Each round takes one sample of every call, so that noise hits all alike. A warm-up comes first."""
    counts = dict.fromkeys(calls, 1)
    for name, call in calls.items():
        call()
        if device.type == "cuda":
            counts[name] = min(200, math.ceil(_SAMPLE_MS / _sample(call, 2, device)))
    rounds = [{name: _sample(call, counts[name], device) for name, call in calls.items()} for _ in range(repeats)]
    quartiles = {name: statistics.quantiles([times[name] for times in rounds], method="inclusive") for name in calls}
    return {name: Time(middle, (high - low) / 2) for name, (low, middle, high) in quartiles.items()}


def replayed(call: Call) -> Call:
    """The same launches from a CUDA graph, which leaves out the time that Python takes."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph, stream=torch.cuda.current_stream()):
        call()
    return graph.replay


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
    x = x[..., :64, :64, :64]  # or the reference's maps would fill the memory
    with without_tf32():
        expected = forward(contenders.Reference(case, layer).to(x.device), x)()
        error = float((forward(layer, x)() - expected).abs().max() / expected.abs().max())
    if not error < 1e-4:
        raise AssertionError(f"{case} differs from the reference by {error:.2g}")
    return error


def _call(name: str, module: nn.Module, x: Tensor, mode: str) -> Call:
    """One call of a contender, at its own precision. Under autocast a layer's input is already of the low type."""
    if name.endswith("bf16"):
        x = x.detach().bfloat16().requires_grad_(x.requires_grad)
    module.train(mode == "step")
    if not x.is_cuda:
        return (step if mode == "step" else forward)(module, x)
    with contenders.precision(name):
        return contenders.precision(name)((step if mode == "step" else forward)(module, x))


def _entries(case: Case, names: Sequence[str], device: torch.device) -> dict[str, tuple[nn.Module, Tensor]]:
    torch.manual_seed(0)
    layer, x = case.layer(), case.input(device)
    entries = {name: (contenders.build(name, case, layer).to(device), x) for name in names}
    check(case, layer.to(device), x)
    last = x.detach().contiguous(memory_format=torch.channels_last_3d).requires_grad_(x.requires_grad)
    for name in names:
        if name.startswith("Conv3d"):
            conv = contenders.build(name, case, layer).to(device, memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
            entries[f"last {name}"] = conv, last
    return entries


def measure(case: Case, names: Sequence[str], device: torch.device, repeats: int) -> dict[str, dict[str, Time]]:
    """{mode: {contender: time}}, for "forward" and "step", and on a GPU for each as a replayed graph too.

    Conv3d gets the faster of its two memory formats.
    """
    result = {}
    with ExitStack() as stack:
        if device.type == "cuda":  # the default stream can't be captured
            stack.enter_context(torch.cuda.stream(torch.cuda.Stream(device)))
        entries = _entries(case, names, device)
        for mode in ("forward", "step"):
            calls = {name: _call(name, *entry, mode) for name, entry in entries.items()}
            result[mode] = interleave(calls, device, repeats)
            if device.type == "cuda":
                graphs = {name: replayed(call) for name, call in calls.items()}
                result[f"{mode}, replayed"] = interleave(graphs, device, repeats)
                del graphs
    return {
        mode: {name: min(times[name], times.get(f"last {name}", times[name])) for name in names}
        for mode, times in result.items()
    }
