"""`python -m bench network`: a training step of a DynUNet of (32, 64, 128, 256) filters on 48³."""

from __future__ import annotations

import argparse
import math
from functools import partial
from typing import Any

import torch
from monai.networks.nets import DynUNet
from torch import Tensor, nn

from bench import report
from lri_cuda import make_equivariant
from lri_cuda._bench import memory, timing

OPTIONS: dict[str, dict[str, Any]] = {"S-LRI": {}, "S-LRI with mirrors": {"mirrors": True}}
NAMES = ["original", "original, channels-last", *OPTIONS]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--repeats", type=int, choices=range(2, 1001), default=7, metavar="N")
    parser.add_argument("--batch", type=int, choices=range(1, 65), default=2, metavar="N")


def build(name: str, batch: int, device: torch.device) -> tuple[nn.Module, Tensor]:
    torch.manual_seed(0)
    model: Any = DynUNet(3, 1, 3, [3] * 4, [1, 2, 2, 2], [2] * 3, filters=(32, 64, 128, 256))
    model = make_equivariant(model, **OPTIONS[name]) if name in OPTIONS else model
    layout = torch.channels_last_3d if name.endswith("channels-last") else torch.contiguous_format
    return model.to(device, memory_format=layout), torch.randn(batch, 1, 48, 48, 48).to(device, memory_format=layout)


def _peak(name: str, batch: int, device: torch.device) -> float:
    model, x = build(name, batch, device)
    timing.step(model, x[:1, :, :16, :16, :16])()
    return memory.growth(timing.step(model, x), device) / 1e6


def main(arguments: argparse.Namespace) -> None:
    device = arguments.device
    times = timing.interleave(
        {name: timing.step(*build(name, arguments.batch, device)) for name in NAMES}, device, arguments.repeats
    )
    peaks = {name: memory.alone(partial(_peak, name, arguments.batch, device), device) or math.nan for name in NAMES}
    original = min(NAMES[:2], key=times.__getitem__)
    rows = [
        [
            name,
            times[name],
            f"{times[original].ms / times[name].ms:.2f}",
            f"{peaks[name]:.0f}",
            f"{peaks[name] / peaks[original]:.2f}",
        ]
        for name in NAMES
    ]
    report.table("a step, against the faster original", ["network", "ms", "speed", "peak MB", "memory"], rows)
    report.save(arguments.out, "network", {"ms": times, "MB": peaks}, device)
