"""`python -m bench invariance`: how much the response to one pattern varies as the pattern turns."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor, nn

from bench import peers, report
from experiments import blobs
from lri_cuda import Ball, SLRIConv3d, SSEConv3d
from lri_cuda._bench.cases import CASES

FILTERS, RADIUS = 8, 8.0
COARSE = (2 * RADIUS / 7,) * 3  # at this spacing a kernel of size 7 is as wide as the ball
GRIDS = {
    "1 mm": (1.0, 1.0, 1.0),
    "0.7 × 0.7 × 1.25 mm": (0.7, 0.7, 1.25),
    "0.977 × 0.977 × 3.27 mm": (0.977, 0.977, 3.27),
}


def _directed(make: Callable[..., Any], *arguments: Any, **options: Any) -> nn.Module:
    """An S-LRI layer whose harmonics all count alike. The constructor's mostly round filters would flatter it."""
    with torch.random.fork_rng([]):
        layer = make(*arguments, **options)
    nn.init.normal_(layer.radial)
    nn.init.normal_(layer.coefficients)
    return layer


def _layers() -> Iterator[tuple[str, nn.Module, tuple[int, ...]]]:
    case, size, ball = replace(CASES["texture"], filters=FILTERS), (7, 7, 7), Ball(RADIUS, COARSE)
    yield "Conv3d", nn.Conv3d(1, FILTERS, 7, bias=False), size
    yield "G-LRI", replace(case, operator="G-LRI").layer(), size
    for count in (24, 72):
        yield f"S-LRI, {count}", _directed(replace(case, rotations=count).layer), size
    yield "SSE", replace(case, operator="SSE").layer(), size
    for count in (72, 576, 4608):
        yield f"S-LRI, ball, {count}", _directed(SLRIConv3d, 1, FILTERS, ball, rotations=count), ball.size
    yield "SSE, ball", SSEConv3d(1, 4 * FILTERS, ball), ball.size
    for name, peer in peers.installed(peers.LIBRARIES).items():
        yield name, peer.build(case, nn.Identity()), size


def _responses(layer: nn.Module, device: torch.device, *where: Any) -> Tensor:
    return blobs.responses(lambda x: layer.to(device)(x.to(device)).cpu(), *where)


def _peers(arguments: argparse.Namespace) -> dict[str, Any]:
    axes = blobs.uniform_rotations(12)[:, 0]
    angles = list(range(0, 181, 15))
    by_angle = Rotation.from_rotvec(np.concatenate([angle * axes for angle in angles]), degrees=True).as_matrix()
    rows, curves = [], {}
    for name, layer, size in _layers():
        variation = blobs.variation(_responses(layer, arguments.device, size, COARSE, blobs.uniform_rotations(64)))
        rows.append([name, f"{variation.mean():.2%}", f"{variation.median():.2%}"])
        values = _responses(layer, arguments.device, size, COARSE, by_angle).unflatten(1, (len(angles), -1))
        errors = (values - values[:, :1]).abs() / values.abs().mean((1, 2), keepdim=True)
        curves[name] = dict(zip(angles[1:], (100 * errors.mean((0, 2, 3)))[1:].tolist(), strict=True))
    report.table(
        f"variation on {COARSE[0]:.2f} mm voxels, over filters and patterns", ["layer", "mean", "median"], rows
    )
    report.plot(
        arguments.out / "invariance.png", {("angle about random axes, degrees", "mean error, %"): curves}, columns=1
    )
    return {"variation": rows, "error against angle": curves}


def _grids(device: torch.device) -> list[list[str]]:
    rows, means = [], []
    for name, spacing in GRIDS.items():
        torch.manual_seed(0)  # the same filters on each grid
        ball, rotations = Ball(RADIUS, spacing), blobs.uniform_rotations(64)
        energies = _responses(SSEConv3d(1, 4 * FILTERS, ball), device, ball.size, spacing, rotations)
        steered = _responses(
            _directed(SLRIConv3d, 1, FILTERS, ball, rotations=576), device, ball.size, spacing, rotations
        )
        means.append(energies.mean(1))
        change = (means[-1] / means[0] - 1).abs()
        by_degree = blobs.variation(energies).view(-1, 4).T
        cells = [f"{values.mean():.2%} / {values.max():.2%}" for values in (*by_degree, change)]
        rows.append([name, *cells, f"{blobs.variation(steered).mean():.2%}"])
    header = ["voxels", *(f"SSE, degree {n}" for n in range(4)), "SSE against 1 mm", "S-LRI, 576"]
    report.table("variation with a ball of 8 mm and 4 knots: mean / worst over filters and patterns", header, rows)
    return rows


def main(arguments: argparse.Namespace) -> None:
    torch.manual_seed(0)
    results = {**_peers(arguments), "grids": _grids(arguments.device)}
    report.save(arguments.out, "invariance", results, arguments.device)
