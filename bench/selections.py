"""The sets of cases behind the manual's tables, and the curves that vary one of their settings."""

from __future__ import annotations

from dataclasses import replace

import torch

from lri_cuda._bench.cases import CASES, Case

THICK = [name for name, case in CASES.items() if case.thick]  # the peers take only cubes, so these are kept apart
TRAINED = [name for name in CASES if CASES[name].trains and name not in THICK]
# The largest layers of a U-Net at its real size.
FULL_SIZE = ["top", "top-join", "top-stem", "top-down", "second"]


def timed(device: torch.device) -> list[str]:
    """The cases that are timed unless others are asked for. `top` and `ball` would take minutes on a CPU."""
    left_out = {"memory", "ball", *FULL_SIZE} - ({"top", "ball"} if device.type == "cuda" else set())
    return [name for name in TRAINED if name not in left_out]


def curves() -> dict[str, dict[int, Case]]:
    texture = CASES["texture"]
    return {
        "orientations": {count: replace(texture, rotations=count) for count in (4, 24, 72, 144, 288)},
        "degree": {degree: replace(texture, degree=degree) for degree in (0, 1, 3, 5)},
        "kernel size": {size: replace(texture, size=size) for size in (5, 7, 9, 11)},
        "volume side": {side: replace(texture, shape=(1, 1, side, side, side)) for side in (16, 32, 64, 96)},
    }
