"""`python -m bench concepts`: the pictures of the manual's first page."""

from __future__ import annotations

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from lri_cuda import Ball, SLRIConv3d, functional

_ANGLES, _SIDE, _BALL = (0, 35, 90, 160, 245), 25, Ball(8.0, knots=4)


def _fork(degrees: float, side: int = _SIDE) -> Tensor:
    """[1, 1, side, side, side]: a vessel that forks, turned within its plane. It is drawn anew, not resampled."""
    axis = torch.arange(side) - side // 2
    points = torch.cartesian_prod(axis, axis, axis).float()
    branches = []
    for direction in (0, 140, 220):
        angle = math.radians(degrees + direction)
        unit = torch.tensor([0, math.cos(angle), math.sin(angle)])
        nearest = (points @ unit).clamp(0, 6.5)[:, None] * unit
        branches.append(torch.exp(-(points - nearest).square().sum(1) / 3))
    return torch.stack(branches).amax(0).view(1, 1, side, side, side)


def _layers() -> tuple[nn.Module, nn.Module]:
    """A Conv3d and an S-LRI layer with the same filter, fitted to the upright fork."""
    torch.manual_seed(0)
    side = _BALL.size[0]
    upright = SLRIConv3d(1, 1, _BALL, padding="same", bias=False, rotations=1, absolute=False, max_degree=3)
    impulse, target = torch.zeros(1, 1, side, side, side), _fork(0, side)
    impulse[..., side // 2, side // 2, side // 2] = 1
    upright.coefficients.data[:, 0] = 0  # brightness alone must not count
    optimiser = torch.optim.Adam(upright.parameters(), 0.1)
    for _ in range(150):
        optimiser.zero_grad()
        kernel = upright(impulse).flip(2, 3, 4)
        (-(kernel * target).sum() / kernel.norm()).backward()
        assert upright.coefficients.grad is not None
        upright.coefficients.grad[:, 0] = 0
        optimiser.step()
    conv = nn.Conv3d(1, 1, side, padding="same", bias=False)
    conv.weight.data = upright(impulse).detach().flip(2, 3, 4)
    ours = SLRIConv3d(1, 1, _BALL, padding="same", bias=False, rotations=1152, absolute=False, max_degree=3)
    ours.load_state_dict(dict(upright.state_dict()))
    return conv, ours


def rod_and_disc(side: int) -> Tensor:
    """[2, 1, side, side, side]: one blob, with a pattern of degree 2 added to it, and taken from it."""
    axis = torch.arange(side) - side // 2
    points = torch.cartesian_prod(axis, axis, axis).float()
    squared = points.square().sum(1)
    pattern = (3 * points[:, 2] ** 2 - squared) / (2 * squared + 4)
    return (torch.exp(-squared / 32) * (1 + torch.tensor([[1], [-1]]) * pattern)).view(2, 1, side, side, side)


def _draw_shapes(folder: Path) -> None:
    x, radial = rod_and_disc(_BALL.size[0]), torch.eye(_BALL.knots)[2].expand(1, 1, 3, -1)
    energies = functional.sse_conv3d(x, radial, kernel_size=_BALL).flatten(1)
    shapes = functional.ssb_conv3d(x, radial, kernel_size=_BALL, log=False).flatten(1)
    figure = Figure(figsize=(8, 2.9), layout="constrained")
    panels, middle = figure.subplots(1, 4), _BALL.size[0] // 2
    for index, name in enumerate(("a rod", "a disc")):
        for axes, view, how in zip(
            panels[2 * index :],
            (x[index, 0, middle], x[index, 0, ..., middle]),
            ("from the side", "end on"),
            strict=False,
        ):
            axes.imshow(view, cmap="gray", vmin=0, vmax=float(x.max()), interpolation="bicubic")
            axes.set(title=f"{name}, {how}", xticks=[], yticks=[])
        panels[2 * index].set_xlabel("SSE:  " + "  ".join(f"{value:.3f}" for value in energies[index]))
        panels[2 * index + 1].set_xlabel(f"SSB, triple 222:  {shapes[index, 4]:+.4f}")
    figure.savefig(folder / "shapes.png", dpi=90)


def main(arguments: argparse.Namespace) -> None:
    conv, ours = _layers()
    forks, middle = torch.cat([_fork(angle) for angle in _ANGLES]), _SIDE // 2
    with torch.no_grad():
        rows = {"the pattern": forks, "Conv3d": conv(forks), "SLRIConv3d": ours(forks)}
    peak = float(rows["Conv3d"][0, 0, middle, middle, middle])
    figure = Figure(figsize=(8, 5.1), layout="constrained")
    for (name, maps), line in zip(rows.items(), figure.subplots(len(rows), len(_ANGLES)), strict=True):
        line[0].set_ylabel(name, fontsize=12)
        for angle, image, axes in zip(_ANGLES, maps[:, 0, middle], line, strict=True):
            axes.set(xticks=[], yticks=[])
            if maps is forks:
                axes.imshow(image, cmap="gray", interpolation="bicubic")
                axes.set_title(f"turned by {angle}°")
            else:
                axes.imshow(image / peak, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="bicubic")
                axes.set_xlabel(f"at the centre: {image[middle, middle] / peak:.2f}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "concepts.png", dpi=90)
    _draw_shapes(arguments.out)
    print(f"wrote concepts.png and shapes.png in {arguments.out}")
