"""`python -m bench half`: a U-Net's largest layers in half precision, beside the mixed path and Conv3d."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from bench import report
from bench.selections import FULL_SIZE, THICK
from lri_cuda import allow_fused_half
from lri_cuda._bench import timing
from lri_cuda._bench.cases import CASES, Case
from lri_cuda._operator.interpolation import interpolate

LAYOUTS = {"NCDHW": torch.contiguous_format, "channels-last": torch.channels_last_3d}
_ERROR = 0.03  # between the two paths, relative to the largest value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cases", nargs="+", choices=CASES, default=[*FULL_SIZE, *THICK])
    parser.add_argument("--dtypes", nargs="+", choices=["bfloat16", "float16"], default=["bfloat16", "float16"])
    parser.add_argument("--repeats", type=int, choices=range(2, 1001), default=7, metavar="N")


def _input(case: Case, device: torch.device, dtype: torch.dtype, layout: torch.memory_format) -> Tensor:
    return case.input(device).detach().to(dtype, memory_format=layout).requires_grad_(case.input_gradient)


def _layer_steps(case: Case, x: Tensor, layout: torch.memory_format) -> dict[str, timing.Call]:
    """The layer is as make_equivariant makes it, with the signed maximum."""
    layer = replace(case, absolute=False).layer().to(x.device)
    conv = nn.Conv3d(case.shape[1], case.filters, case.kernel_size, **case.conv).to(x.device, memory_format=layout)  # type: ignore[call-overload]

    def step(module: nn.Module, fused: bool) -> timing.Call:
        with allow_fused_half(fused):
            call = timing.step(module, x, torch.autocast(x.device.type, x.dtype)(module.forward))

        def switched() -> None:
            with allow_fused_half(fused):
                call()

        return switched

    with torch.no_grad(), torch.autocast(x.device.type, x.dtype):
        ours = layer(x)
        with allow_fused_half(False):
            error = float((ours - layer(x)).abs().max() / ours.abs().max())
    if not error < _ERROR:
        raise AssertionError(f"{case.name} differs from the mixed path by {error:.2g}")
    return {"ours": step(layer, True), "mixed": step(layer, False), "Conv3d": step(conv, True)}


def _upsampling_steps(x: Tensor) -> dict[str, timing.Call]:
    size, autocast = [2 * side for side in x.shape[2:]], torch.autocast(x.device.type, x.dtype)
    ways = {"ours": lambda x: interpolate(x, size), "F.interpolate": lambda x: F.interpolate(x, size, mode="trilinear")}
    return {name: timing.step(nn.Identity(), x, autocast(way)) for name, way in ways.items()}


def main(arguments: argparse.Namespace) -> None:
    device, results = arguments.device, dict[str, Any]()
    settings = [(dtype, name) for dtype in arguments.dtypes for name in LAYOUTS]
    for name in arguments.cases:
        for dtype, layout in settings:
            calls = _layer_steps(
                CASES[name], _input(CASES[name], device, getattr(torch, dtype), LAYOUTS[layout]), LAYOUTS[layout]
            )
            results[f"{name}, {dtype}, {layout}"] = timing.interleave(calls, device, arguments.repeats)
    rows = [[name, *t.values(), f"{t['ours'].ms / t['Conv3d'].ms:.2f}"] for name, t in results.items()]
    report.table("a step under autocast, in ms", ["case", "ours", "mixed", "Conv3d", "ours over Conv3d"], rows)

    # The decoder's last level upsamples 32 channels from the second level's grid.
    coarse = replace(CASES["second"], shape=(CASES["second"].shape[0], 32, *CASES["second"].shape[2:]))
    upsampling = {
        f"upsampling, {dtype}, {layout}": timing.interleave(
            _upsampling_steps(_input(coarse, device, getattr(torch, dtype), LAYOUTS[layout])), device, arguments.repeats
        )
        for dtype, layout in settings
    }
    rows = [[name, *times.values()] for name, times in upsampling.items()]
    report.table("a step of the upsampling, in ms", ["case", "ours", "F.interpolate"], rows)
    report.save(arguments.out, "half", results | upsampling, device)
