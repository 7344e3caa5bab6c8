"""`python -m bench demo`: what a new user should see first."""

from __future__ import annotations

import argparse
from dataclasses import replace

import torch
from torch import Tensor, nn

from lri_cuda import SLRIConv3d
from lri_cuda._bench import layers, report
from lri_cuda._bench.cases import CASES, OPERATORS
from lri_cuda._bench.contenders import Precision
from lri_cuda._turning import relative_error

# Each as the quarter turns and the plane that `rot90` takes.
_TURNS = {"none": (0, (3, 4)), "90° about D": (1, (3, 4)), "90° about H": (1, (2, 4)), "180° about W": (2, (2, 3))}
_SIDE, _SIZE = 15, 7
_TIMED = {"texture": "The paper's layer", "wide3": "A layer of a U-Net"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(device="cuda" if torch.cuda.is_available() else "cpu")


@torch.no_grad()
def _show_rotations(device: torch.device) -> dict[str, float]:
    """Returns by how much each layer's map differs, at worst, from its upright map rotated."""
    torch.manual_seed(0)
    x = torch.randn(1, 1, _SIDE, _SIDE, _SIDE, device=device)
    modules = {"Conv3d": nn.Conv3d(1, 1, _SIZE), "SLRIConv3d": SLRIConv3d(1, 1, _SIZE)}
    maps = {name: [module.to(device)(x.rot90(*turn)) for turn in _TURNS.values()] for name, module in modules.items()}
    rows = [[turn, *(f"{_centre(each[at]):+.5f}" for each in maps.values())] for at, turn in enumerate(_TURNS)]
    title = "1. One volume, rotated about its centre. This is each layer's response at that centre:"
    report.table(title, ["rotation", *modules], rows)
    return {
        name: max(relative_error(one, each[0].rot90(*turn)) for one, turn in zip(each, _TURNS.values(), strict=True))
        for name, each in maps.items()
    }


def _centre(maps: Tensor) -> float:
    return float(maps.flatten()[maps.numel() // 2])


def main(arguments: argparse.Namespace) -> None:
    device = arguments.device
    changes = _show_rotations(device)
    print(
        f"\nThe whole map changes by {changes['Conv3d']:.0%} for Conv3d, and by {changes['SLRIConv3d']:.0e} for ours."
    )
    error = max(layers.checked(replace(CASES["texture"], operator=name), device)[0] for name in OPERATORS)
    found = {}
    for number, (name, role) in enumerate(_TIMED.items(), start=2):
        _, found[role] = layers.compare(CASES[name], device, Precision())
        report.contenders(f"{number}. {role}: {CASES[name]}.", found[role])
    print(
        "\nThe reference is the paper's method in plain PyTorch, which stores a map for each orientation.\n"
        "A step is forward and backward. Its peak leaves out the input, the output and their gradients.\n"
        f"\nVerdict, on this {'GPU' if device.type == 'cuda' else 'CPU'}:\n"
        f"- All four of our layers match the reference, to {error:.0e} of the largest value."
    )
    for role, rows in found.items():
        ours, reference, conv = (row.step for row in rows.values())
        if ours and reference and conv:
            print(
                f"- {role} trains {reference.ms / ours.ms:.0f} times as fast as the reference, in "
                f"{rows['ours'].peak_mb:.0f} MB against {rows['reference'].peak_mb:.0f}. "
                f"It takes {ours.ms / conv.ms:.2f} times Conv3d's time."
            )
    print(
        "\nNext, time a layer of your own, and read docs/layers.md to put it in your network:\n"
        "  .venv/bin/lri-cuda bench --layer 32 32 3 --input 2 32 48 48 48"
    )
