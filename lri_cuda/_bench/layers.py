"""Checks, times and measures one case."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lri_cuda._bench import memory, timing
from lri_cuda._bench.cases import Case
from lri_cuda._bench.contenders import CONTENDERS, Contender, Precision
from lri_cuda._config import Operands
from lri_cuda._geometry.rotations import rotation_set
from lri_cuda._operator.apply import arranged
from lri_cuda._paths import calls
from lri_cuda._paths.problem import Wanted
from lri_cuda._precision import without_tf32
from lri_cuda._reference import Reference

MODES = ("forward", "step")
ROUNDS, SECONDS = 15, 2.0  # that the command gives to each mode of a case
# Of the largest value. The half types get about three times the largest error that their fused GPU kernels make.
_TOLERANCES = {torch.float32: 1e-4, torch.float16: 4e-3, torch.bfloat16: 3e-2}
_CHECKED_MAP_VALUES = 1 << 24


@dataclass
class Row:
    """One contender's figures. All are None if it ran out of memory."""

    forward: timing.Time | None = None
    step: timing.Time | None = None
    peak_mb: float | None = None
    path: str = ""


@torch.no_grad()
def check(layer: Any, x: Tensor, precision: Precision) -> float:
    """The largest error against the reference, relative to the largest value. Raises if it is too large.

    The layer runs on all of `x`, so that the timed kernels are the checked ones. The reference takes only one corner
    of it, or its maps would fill the memory.
    """
    config = layer._config("none")
    window, orientations = config.window, len(rotation_set(config.rotations).order)
    maps = config.filters * max((config.degree + 1) ** 2, orientations)
    side = max(2, int((_CHECKED_MAP_VALUES / maps) ** (1 / 3)))
    corner: Any = (..., *[slice((side - 1) * window.stride[a] + window.span(a)) for a in range(3)])
    actual = precision.autocast(layer, x.device)(x)[-1:, :, :side, :side, :side]
    with without_tf32():
        expected = Reference(layer)(x[-1:][corner].float())[..., :side, :side, :side]
    error = float((actual - expected).abs().max() / expected.abs().max())
    if not error < _TOLERANCES[precision.dtype]:
        raise ValueError(
            f"{layer} differs from the reference by {error:.2g} of the largest value, so it was not timed. "
            "Please report this, with the output of `lri-cuda check`"
        )
    return error


def path_of(layer: Any, x: Tensor, precision: Precision, train: bool) -> str:
    """The names of the forward pass and, for a step, of the backward pass."""
    weight, coefficients = layer._filters()
    with torch.autocast(x.device.type, precision.dtype) if precision.dtype != torch.float32 else nullcontext():
        given = Operands(x, weight, coefficients, layer.bias, None)
        call = calls.prepare(*arranged(given, layer._config("none"), layer.padding_mode, layer.centered))
    if not isinstance(call, calls.FusedCall):
        return "plain PyTorch"
    wanted = Wanted(x.requires_grad, weight.requires_grad, coefficients is not None and coefficients.requires_grad)
    both = [call.kernels, *([call.backward_kernels(wanted)] if train and any(wanted) else [])]
    return " / ".join("plain PyTorch" if isinstance(each, calls.PlainCall) else each.chosen.name for each in both)


def _in_form(x: Tensor, dtype: torch.dtype, layout: torch.memory_format = torch.preserve_format) -> Tensor:
    """Under autocast, a layer's input is already of the half type."""
    return x.detach().to(dtype, memory_format=layout).requires_grad_(x.requires_grad)


def _peak_here(case: Case, contender: Contender, device: torch.device, train: bool) -> float:
    layer, dtype = case.layer().to(device), contender.precision.dtype
    module = contender.build(case, layer).to(device).train(train)
    run = contender.precision.autocast(module, device)
    # Load libraries, start threads and compile first. Only a compiled module needs the real shape for that.
    compiled = hasattr(module, "_orig_mod")
    small = case if compiled else replace(case, shape=(1, case.shape[1], *[case.size + 8] * 3))
    contender.precision.call(module, _in_form(small.input(device), dtype), train)()
    like = timing.forward(run, _in_form(small.input(device), dtype))()
    x = _in_form(case.input(device), dtype)
    shape = (len(x), like.shape[1], *layer._config("none").window.output_grid(x.shape[2:]))
    upstream = torch.randn(shape, dtype=like.dtype, device=device) if train else None

    def work() -> None:
        with torch.set_grad_enabled(train):
            output = run(x)
            if train:
                output.backward(upstream)

    peak = memory.growth(work, device)
    return max(0, peak - math.prod(shape) * like.itemsize - (x.nbytes if x.grad is not None else 0)) / 1e6


def peak(case: Case, contender: Contender, device: torch.device) -> float | None:
    """The MB that a step takes above the input, the output and their gradients. None if the memory runs out."""
    return memory.alone(partial(_peak_here, case, contender, device, case.trains), device)


def measure(
    case: Case,
    contenders: Mapping[str, Contender],
    device: torch.device,
    repeats: int,
    seconds: float = math.inf,
    graphs: bool = False,
) -> dict[str, dict[str, timing.Time]]:
    """{mode: {contender: time}}. With `graphs`, each mode is also timed as a replayed CUDA graph."""
    result = {}
    with torch.cuda.stream(torch.cuda.Stream(device)) if graphs else nullcontext():  # the default can't be captured
        torch.manual_seed(0)
        layer, x = case.layer().to(device), case.input(device)
        entries = {
            f"{name}, {layout}": (
                each.build(case, layer).to(device, memory_format=getattr(torch, layout)),  # type: ignore[call-overload]
                _in_form(x, each.precision.dtype, getattr(torch, layout)),
                each.precision,
            )
            for name, each in contenders.items()
            for layout in each.layouts
        }
        for mode in MODES[: 1 + case.trains]:
            timed = {key: how.call(module, given, mode == "step") for key, (module, given, how) in entries.items()}
            result[mode] = timing.interleave(timed, device, repeats, seconds)
            if graphs:
                replays = {key: timing.replayed(call) for key, call in timed.items()}
                result[f"{mode}, replayed"] = timing.interleave(replays, device, repeats, seconds)
                del replays
    return {
        mode: {name: min(times[f"{name}, {layout}"] for layout in each.layouts) for name, each in contenders.items()}
        for mode, times in result.items()
    }


def checked(case: Case, device: torch.device, precision: Precision = Precision()) -> tuple[float, str]:  # noqa: B008
    """Our layer's error against the reference, and the passes that it takes."""
    torch.manual_seed(0)
    layer, x = case.layer().to(device), _in_form(case.input(device), precision.dtype)
    return check(layer, x, precision), path_of(layer, x, precision, case.trains)


def compare(case: Case, device: torch.device, precision: Precision) -> tuple[float | None, dict[str, Row]]:
    """Our error, and a row for ours, the reference and Conv3d. Memory comes first: only what fits is timed."""
    contenders = {name: each._replace(precision=precision) for name, each in CONTENDERS.items()}
    rows = {name: Row(peak_mb=peak(case, each, device)) for name, each in contenders.items()}
    error = None
    if rows["ours"].peak_mb is not None:
        error, rows["ours"].path = checked(case, device, precision)
    fitting = sorted(
        (name for name, row in rows.items() if row.peak_mb is not None), key=lambda n: rows[n].peak_mb or 0
    )
    while fitting:
        try:
            times = measure(case, {name: contenders[name] for name in fitting}, device, ROUNDS, SECONDS)
        except Exception as failure:
            if not memory.is_lack_of_memory(failure):
                raise
            rows[fitting.pop()] = Row()  # each fits alone, but the largest not beside the others
        else:
            for name in fitting:
                rows[name].forward, rows[name].step = (times.get(mode, {}).get(name) for mode in MODES)
            break
    return error, rows
