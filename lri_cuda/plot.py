"""Pictures of a layer's filters, and of their orientations in a scan. It needs the `plot` extra."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from lri_cuda import _validate
from lri_cuda._config.checks import require_tensor
from lri_cuda._layer_base import Layer, OrientedConvolution

__all__ = ["filters", "orientations", "radial_profiles"]

_MOST = 8  # filters in one figure


def _parameters(layer: Any, channel: int, first: int) -> tuple[torch.Tensor, range]:
    if not isinstance(layer, Layer):
        raise TypeError(f"layer must be one of lri_cuda's layers, got {type(layer).__name__}")
    weight = layer._filters()[0].detach().cpu().double()
    channel = _validate.integer("channel", channel, 0, weight.shape[1] - 1)
    first = _validate.integer("first", first, 0, len(weight) - 1)
    return weight[first : first + _MOST, channel, None], range(first, min(len(weight), first + _MOST))


def radial_profiles(layer: Layer, channel: int = 0, first: int = 0) -> Figure:
    """The profiles of up to 8 filters from `first` on, for one input channel of their group.

    >>> from lri_cuda import SLRIConv3d
    >>> len(radial_profiles(SLRIConv3d(1, 2, 7)).axes)
    2
    """
    radial, shown = _parameters(layer, channel, first)
    if not layer._config("none").record.filters.steerable:
        raise TypeError(f"layer must have radial profiles, but a {type(layer).__name__} has a free kernel")
    profiles, radii = radial[:, 0].numpy(), np.arange(radial.shape[-1], dtype=float)
    if layer.ball is not None:
        profiles = np.pad(profiles, ((0, 0), (0, 0), (0, 1)))
        radii = np.linspace(0, layer.ball.radius, layer.ball.knots + 1)
    figure = Figure(figsize=(0.6 + 2.8 * len(shown), 2.8), layout="constrained")
    for axes, index, lines in zip(
        figure.subplots(1, len(shown), sharey=True, squeeze=False)[0], shown, profiles, strict=True
    ):
        for degree, line in enumerate(lines):
            axes.plot(radii, line, "o-", markersize=3, label="all degrees" if layer.separable else f"degree {degree}")
        axes.set(title=f"filter {index}", xlabel="radius, voxels" if layer.ball is None else "radius")
        axes.grid(alpha=0.3)
    figure.axes[0].legend(fontsize=7)
    return figure


def filters(layer: Layer, channel: int = 0, first: int = 0) -> Figure:
    """Up to 8 upright filters, a row of slices along D for each. SSE shows the sum of its harmonics of order 0.

    >>> from lri_cuda import GLRIConv3d
    >>> len(filters(GLRIConv3d(1, 2, 3)).axes)
    6
    """
    _, shown = _parameters(layer, channel, first)
    config, kernels = layer._config("none"), layer.kernel().detach().cpu().double()[:, channel]
    if not config.record.pooling.oriented:
        kernels = kernels.unflatten(0, (config.filters, -1))[:, [n * n + n for n in range(config.degree + 1)]].sum(1)
    kernels = kernels[shown.start : shown.stop]
    slices = np.unique(np.linspace(0, kernels.shape[1] - 1, 11).round().astype(int))
    aspect = 1 if layer.ball is None else layer.ball.spacing[1] / layer.ball.spacing[2]
    figure = Figure(figsize=(0.4 + 1.2 * len(slices), 0.3 + 1.2 * len(shown)), layout="constrained")
    for row, index, kernel in zip(
        figure.subplots(len(shown), len(slices), squeeze=False), shown, kernels.numpy(), strict=True
    ):
        limit = abs(kernel).max() or 1
        for axes, depth in zip(row, slices, strict=True):
            axes.imshow(kernel[depth], cmap="RdBu_r", vmin=-limit, vmax=limit, aspect=aspect)
            axes.set(xticks=[], yticks=[], title=f"{depth - (len(kernel) - 1) / 2:g}" if index == shown.start else "")
        row[0].set_ylabel(f"filter {index}")
    return figure


def _axis(kernel: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray:
    """The principal axis of a filter's energy that differs most from the other two: a rod's length, a disc's normal."""
    points = (np.indices(kernel.shape).reshape(3, -1).T - (np.array(kernel.shape) - 1) / 2) * spacing
    spreads, axes = np.linalg.eigh(points.T @ (points * kernel.reshape(-1, 1) ** 2))
    return axes[:, 2 if spreads[2] - spreads[1] >= spreads[1] - spreads[0] else 0]


@torch.no_grad()
def orientations(layer: Layer, x: torch.Tensor, filter: int = 0, depth: int | None = None) -> Figure:
    """One slice of `x`, beside the same slice coloured by the axis of `filter` in its winning orientation.

    As in diffusion imaging, red, green and blue show how far that axis lies along D, H and W. The brightness is the
    strength of the response. A filter's axis is the length of a rod, or the normal of a disc. `x` is [C, D, H, W] or a
    batch, of which the first sample is shown. `depth` is the slice of the output along D, by default the middle one.

    >>> from lri_cuda import SLRIConv3d
    >>> orientations(SLRIConv3d(1, 2, 5), torch.rand(1, 9, 12, 12)).axes[1].images[0].get_array().shape
    (8, 8, 3)
    """
    if not isinstance(layer, OrientedConvolution):
        raise TypeError(f"layer must be an SLRIConv3d or a GLRIConv3d, got {type(layer).__name__}")
    require_tensor("x", x)
    filter, x = _validate.integer("filter", filter, 0, layer.out_channels - 1), x[:1] if x.dim() == 5 else x[None]
    responses = layer(x)[0, filter] - (0 if layer.bias is None else layer.bias[filter])
    depth = len(responses) // 2 if depth is None else _validate.integer("depth", depth, 0, len(responses) - 1)
    spacing, rotations = (1.0,) * 3 if layer.ball is None else layer.ball.spacing, layer._rotation_set().matrices
    axis = rotations[0].T @ _axis(layer.kernel()[filter].double().norm(dim=0).cpu().numpy(), spacing)
    strength = responses[depth].double().nan_to_num(0, 0, 0).clamp(min=0).cpu().numpy()
    winners = layer.orientation(x)[0, filter, depth].cpu().numpy()
    colours = abs(rotations @ axis)[winners] * (strength / (strength.max() or 1))[..., None]

    window = layer._config("none").window
    centre = min(max(window.first_centre(0) + depth * window.stride[0], 0), x.shape[2] - 1)
    channel = filter // (layer.out_channels // layer.groups) * (layer.in_channels // layer.groups)
    figure = Figure(figsize=(8, 4.3), layout="constrained")
    scan, coloured = figure.subplots(1, 2)
    scan.imshow(x[0, channel, centre].double().cpu().numpy(), cmap="gray", aspect=spacing[1] / spacing[2])
    scan.set(title=f"the input at D = {centre}", xlabel="W", ylabel="H", xticks=[], yticks=[])
    aspect = spacing[1] * window.stride[1] / (spacing[2] * window.stride[2])
    coloured.imshow(colours.clip(0, 1), aspect=aspect)
    coloured.set(
        title=f"filter {filter}'s axis", xlabel="red along D, green along H, blue along W", xticks=[], yticks=[]
    )
    return figure
