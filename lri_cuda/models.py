"""The paper's networks: one layer, a ReLU, an average over space or a mask, and a classifier."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from lri_cuda import _limits, _validate
from lri_cuda._config.window import Window
from lri_cuda._kinds import KINDS
from lri_cuda._layers import GLRIConv3d, GRIPool3d, SLRIConv3d, SRIPool3d, SSBConv3d, SSEConv3d
from lri_cuda._operator.apply import mean_of_maps

__all__ = ["NETWORKS", "Network", "nodule_network", "texture_network"]

NETWORKS = ("z3", "z3-wide", "g-lri", "g-ri", "sse-lri", "s-lri", "s-ri", "ssb-lri")


class Network(nn.Module):
    """Call it as `network(x, mask=None)` for the logits. The mask is as in `SLRIConv3d.pooled`."""

    def __init__(self, layer: nn.Module, head: nn.Module) -> None:
        super().__init__()
        self.layer, self.head = layer, head

    def features(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """[B, channels]: what the classifier sees."""
        layer: Any = self.layer
        if hasattr(layer, "pooled"):
            return layer.pooled(x, mask, relu=True)
        if not isinstance(layer, nn.Conv3d):
            return layer(x, mask)
        # This layout is Conv3d's faster one. The weight stays contiguous, as safetensors needs it.
        maps = layer(x if torch.jit.is_tracing() else x.to(memory_format=torch.channels_last_3d))
        return mean_of_maps(maps.relu(), mask, x, Window.of(layer))

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        return self.head(self.features(x, mask))


def _layer(
    kind: str, channels: int, filters: int, size: int, stride: int, rotations: int | None, **harmonic: Any
) -> Any:
    if kind not in NETWORKS:
        raise ValueError(f"kind must be one of {', '.join(NETWORKS)}, got {kind!r}")
    if rotations is not None and kind in ("z3", "z3-wide", "sse-lri", "ssb-lri"):
        raise ValueError(f"rotations must be None for {kind}, which tries no orientations")
    if kind.startswith("z3"):
        conv = nn.Conv3d(channels, filters, size, stride)
        nn.init.kaiming_normal_(conv.weight, nonlinearity="relu")
        nn.init.zeros_(conv.get_parameter("bias"))
        return conv
    if kind.startswith("g-"):
        free = GLRIConv3d if kind == "g-lri" else GRIPool3d
        return free(
            channels, filters, size, stride, bias=True, rotations=24 if rotations is None else rotations, centered=False
        )
    if kind in ("sse-lri", "ssb-lri"):
        layer = SSEConv3d if kind == "sse-lri" else SSBConv3d
        degree = _validate.integer("max_degree", harmonic["max_degree"], 0, _limits.MAX_DEGREE)
        invariants = layer(
            channels, filters * KINDS[kind[:3]].pooling.channels(degree), size, stride, centered=False, **harmonic
        )
        nn.init.normal_(invariants.radial)  # the paper's scale: there is no stack to keep finite
        return invariants
    steered = SLRIConv3d if kind == "s-lri" else SRIPool3d
    with torch.random.fork_rng([]):  # the constructor's own values are not the paper's
        count = 72 if rotations is None else rotations
        result = steered(channels, filters, size, stride, rotations=count, centered=False, **harmonic)
    nn.init.normal_(result.radial)
    nn.init.normal_(result.coefficients, std=math.sqrt(2 / (channels * result.coefficients.shape[1])))
    return result


def texture_network(
    kind: str,
    *,
    separable: bool = False,
    max_degree: int = 3,
    rotations: int | None = None,
    classes: int = 2,
    in_channels: int = 1,
) -> Network:
    """Two filters of size 7 (144 for "z3-wide") and a linear classifier. `kind` is one of `NETWORKS`.

    `rotations` is 24 for free kernels and 72 for steerable ones, unless given.

    >>> sum(parameter.numel() for parameter in texture_network("s-lri").parameters())
    96
    """
    filters = 144 if kind == "z3-wide" else 2
    layer = _layer(kind, in_channels, filters, 7, 1, rotations, max_degree=max_degree, separable=separable)
    return Network(layer, nn.Linear(layer.out_channels, classes))


def nodule_network(
    kind: str,
    *,
    separable: bool = False,
    max_degree: int = 2,
    rotations: int | None = None,
    classes: int = 2,
    in_channels: int = 1,
) -> Network:
    """Four filters of size 9 and stride 2 (96 for "z3-wide"), and a classifier with 128 hidden units.

    >>> nodule_network("sse-lri")(torch.rand(3, 1, 17, 17, 17), torch.ones(3, 1, 17, 17, 17)).shape
    torch.Size([3, 2])
    """
    filters = 96 if kind == "z3-wide" else 4
    layer = _layer(kind, in_channels, filters, 9, 2, rotations, max_degree=max_degree, separable=separable)
    return Network(layer, nn.Sequential(nn.Linear(layer.out_channels, 128), nn.ReLU(), nn.Linear(128, classes)))
