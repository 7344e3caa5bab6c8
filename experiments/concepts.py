"""`python -m bench concepts`: the pictures of the manual's first page."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from lri_cuda import Ball, SLRIConv3d, functional, plot

_ANGLES, _SIDE, _BALL = (0, 35, 90, 160, 245), 25, Ball(8.0, knots=4)
_BLOB_RADIUS, _LEVEL = 4, 0.25  # in voxels, and the value at which the shapes' surfaces are drawn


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


def _rod_and_disc_at(points: Tensor) -> Tensor:
    """[2, ...]: one blob, with a pattern of degree 2 added to it and taken from it. The unit is the blob's radius."""
    squared = points.square().sum(-1)
    pattern = (3 * points[..., 2] ** 2 - squared) / 2
    return torch.exp(-squared / 3) * torch.stack([1 - squared + pattern, 1 - squared - pattern])


def rod_and_disc(side: int) -> Tensor:
    """[2, 1, side, side, side]"""
    axis = (torch.arange(side) - side // 2) / _BLOB_RADIUS
    return _rod_and_disc_at(torch.cartesian_prod(axis, axis, axis)).view(2, 1, side, side, side)


def _surfaces() -> Tensor:
    """[2, 3, ...]: the coordinates at which each shape falls to a level, on a grid of directions. W points up."""
    polar, azimuth = torch.meshgrid(torch.linspace(0, math.pi, 90), torch.linspace(0, 2 * math.pi, 60), indexing="ij")
    directions = torch.stack([polar.sin() * azimuth.cos(), polar.sin() * azimuth.sin(), polar.cos()])
    radii = torch.linspace(0, 3, 600)
    inside = _rod_and_disc_at(directions.movedim(0, -1)[:, :, None] * radii[:, None]) > _LEVEL
    return radii[inside.sum(-1)][:, None] * directions


def _draw_shapes(folder: Path) -> None:
    x, radial = rod_and_disc(_BALL.size[0]), torch.eye(_BALL.knots)[2].expand(1, 1, 3, -1)
    energies = functional.sse_conv3d(x, radial, kernel_size=_BALL).flatten(1)
    shapes = functional.ssb_conv3d(x, radial, kernel_size=_BALL, log=False).flatten(1)
    figure, reach = Figure(figsize=(8, 3), layout="constrained"), (-2, 2)
    halves: Any = figure.subfigures(1, 2)
    for index, (name, half, surface) in enumerate(zip(("A rod", "A disc"), halves, _surfaces(), strict=True)):
        solid: Any = half.add_subplot(1, 2, 1, projection="3d", xlim=reach, ylim=reach, zlim=reach, elev=15)
        solid.plot_surface(*surface.numpy(), color="lightcoral", rstride=1, cstride=1, antialiased=False)
        solid.set_box_aspect((1, 1, 1), zoom=1.6)
        solid.set_axis_off()
        cut = half.add_subplot(1, 2, 2, xticks=[], yticks=[], xlabel="a slice, above 0")
        cut.imshow(x[index, 0, _BALL.size[0] // 2].T, cmap="gray", vmin=0, vmax=1, interpolation="bicubic")
        half.suptitle(name)
        values = "  ".join(f"{value:.3f}" for value in energies[index])
        half.supxlabel(f"SSE:  {values}\nSSB, triple 222:  {shapes[index, 4]:+.4f}", fontsize=10)
    figure.savefig(folder / "shapes.png", dpi=90)


def _draw_orientations(folder: Path) -> None:
    """A ring and a vessel that crosses the slice, seen by a filter that responds to lines."""
    depth, row, column = torch.meshgrid(*(torch.arange(side) - side // 2 for side in (25, 81, 81)), indexing="ij")
    radius = (row**2 + column**2).sqrt()
    x = torch.exp(-((radius - 27) ** 2 + depth**2) / 6) + torch.exp(-(radius**2) / 6)
    layer = SLRIConv3d(1, 1, _BALL, padding="same", bias=False, rotations=1152, absolute=False, max_degree=2)
    layer.radial.data[:], layer.coefficients.data[:] = torch.tensor([0, 1, 0.5, 0]), torch.eye(9)[6]
    layer.radial.data[:, :, 0], layer.coefficients.data[:, 0] = torch.tensor([6, 1, -0.8, 0]), 1  # a bright core
    plot.orientations(layer, x[None]).savefig(folder / "orientations.png", dpi=80)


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
    _draw_orientations(arguments.out)
    coarse = SLRIConv3d(1, 1, _BALL, bias=False, absolute=False)
    coarse.load_state_dict(dict(ours.state_dict()))
    scores = coarse(forks).detach().flatten(1)
    print(f"with 24 rotations, the lowest score at the centre is {scores[:, scores.shape[1] // 2].min() / peak:.2f}")
    print(f"wrote concepts.png, shapes.png and orientations.png in {arguments.out}")
