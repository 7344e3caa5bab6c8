"""`python -m bench training`: an eager training step of a U-Net at its real size, under autocast."""

from __future__ import annotations

import argparse
from typing import Any

import torch
import torch.nn.functional as F
from monai.networks.nets import DynUNet
from torch import nn

from bench import report
from lri_cuda import make_equivariant
from lri_cuda._bench import memory, timing

FILTERS = (32, 64, 128, 256, 320, 320)
_CLASSES, _PROFILED_KERNELS, _NAME_WIDTH = 3, 25, 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--side", type=int, default=128, help="of the two volumes (default: %(default)s)")
    parser.add_argument("--levels", type=int, choices=range(3, len(FILTERS) + 1), default=len(FILTERS))
    parser.add_argument("--dtypes", nargs="+", choices=["bfloat16", "float16"], default=["bfloat16", "float16"])
    parser.add_argument("--repeats", type=int, choices=range(2, 1001), default=7, metavar="N")


def _training_step(model: nn.Module, side: int, dtype: torch.dtype, device: torch.device) -> timing.Call:
    """With nnU-Net's optimiser, and in float16 a GradScaler."""
    x, labels = (
        torch.randn(2, 1, side, side, side).to(device),
        torch.randint(_CLASSES, (2, side, side, side)).to(device),
    )
    optimiser = torch.optim.SGD(model.to(device).parameters(), 1e-3, momentum=0.99, nesterov=True)
    scaler = torch.amp.GradScaler(device.type, enabled=dtype is torch.float16)

    def step() -> None:
        optimiser.zero_grad()
        with torch.autocast(device.type, dtype):
            loss = F.cross_entropy(model(x), labels)
        scaler.scale(loss).backward()
        scaler.step(optimiser)
        scaler.update()

    return step


def _profile(step: timing.Call, device: torch.device) -> list[tuple[str, int, float]]:
    """The costliest kernels, or on the CPU operators, with their calls and milliseconds."""
    on_gpu = device.type == "cuda"
    activity = torch.profiler.ProfilerActivity.CUDA if on_gpu else torch.profiler.ProfilerActivity.CPU
    with torch.profiler.profile(activities=[activity]) as profile:
        step()
        if on_gpu:
            torch.cuda.synchronize(device)
    rows = [
        (
            each.key[:_NAME_WIDTH],
            each.count,
            (each.self_device_time_total if on_gpu else each.self_cpu_time_total) / 1e3,
        )
        for each in profile.key_averages()
    ]
    return sorted(rows, key=lambda row: -row[2])[:_PROFILED_KERNELS]


def main(arguments: argparse.Namespace) -> None:
    device, levels, results = arguments.device, arguments.levels, dict[str, Any]()
    for name in arguments.dtypes:
        torch.manual_seed(0)
        original = DynUNet(3, 1, _CLASSES, [3] * levels, [1] + [2] * (levels - 1), [2] * (levels - 1), FILTERS[:levels])
        models = {"original": original, "equivariant": make_equivariant(original)}
        steps = {
            key: _training_step(model, arguments.side, getattr(torch, name), device) for key, model in models.items()
        }
        times = timing.interleave(steps, device, arguments.repeats)
        peaks = {key: memory.growth(step, device) / 1e6 for key, step in steps.items()}
        profiles = {key: _profile(step, device) for key, step in steps.items()}
        rows = [[key, times[key], f"{times[key].ms / times['original'].ms:.2f}", f"{peaks[key]:.0f}"] for key in steps]
        report.table(f"a step in {name}", ["network", "ms", "over the original", "peak MB"], rows)
        for key, kernels in profiles.items():
            lines = [[kernel, calls, f"{ms:.2f}"] for kernel, calls, ms in kernels]
            report.table(f"the {key} network's step in {name}, by kernel", ["kernel", "calls", "ms"], lines)
        results[name] = {"ms": times, "MB": peaks, "profile": profiles}
        report.save(arguments.out, "training", results, device)
