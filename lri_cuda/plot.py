"""Pictures of a layer's filters. It needs the `plot` extra."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from lri_cuda import _validate
from lri_cuda._layer_base import Layer

__all__ = ["filters", "radial_profiles"]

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
    weight, shown = _parameters(layer, channel, first)
    config = layer._config("none")
    if config.record.filters.steerable:
        bank, learned = config.record.filters.kernels(weight, config.geometry)[:, :, 0], layer._filters()[1]
        if learned is None:
            kernels = bank[:, [n * n + n for n in range(config.degree + 1)]].sum(1)
        else:
            kernels = torch.einsum("oj,ojdhw->odhw", learned[shown.start : shown.stop].detach().cpu().double(), bank)
    else:
        kernels = weight[:, 0]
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
