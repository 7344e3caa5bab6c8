"""A call's settings and its tensors. Saved torch.fx graphs name both tuples, so they stay in this module."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lri_cuda._config.window import Window
from lri_cuda._geometry.ball import ball_from_key
from lri_cuda._kinds import kind_named
from lri_cuda._kinds.records import Geometry, Kind

FLOAT_TYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


class Config(NamedTuple):
    """The trailing arguments of the registered operators. Exported programs store them, so they never change."""

    kind: str  # a key of KINDS
    size: tuple[int, ...]
    ball: str  # a Ball's key, or "" for a box
    degree: int
    rotations: str  # see `rotation_set`
    absolute: bool
    out_channels: int
    stride: tuple[int, ...]
    padding: tuple[int, ...]  # zeros before D, H and W, then after them
    dilation: tuple[int, ...]
    groups: int
    # "none" gives the output map, and "mean" and "relu_mean" its mean over space. "orientation" gives S-RI's or G-RI's
    # maximum of the means, and "argmax" the index of each voxel's winning orientation.
    reduce: str

    @staticmethod
    def unpack(values: Sequence[Any]) -> Config:
        return Config._make([tuple(value) if type(value) is list else value for value in values])

    @property
    def record(self) -> Kind:
        return kind_named(self.kind)

    @property
    def window(self) -> Window:
        return Window(self.size, self.stride, self.padding, self.dilation)

    @property
    def geometry(self) -> Geometry:
        return Geometry(ball_from_key(self.ball) if self.ball else self.size, self.degree, self.rotations)

    @property
    def pooled(self) -> bool:
        return self.reduce not in ("none", "argmax")

    @property
    def filters(self) -> int:
        """The number of filters in all groups. The last filter of a group drops the channels that don't fit."""
        return self.groups * -(-(self.out_channels // self.groups) // self.record.pooling.channels(self.degree))


class Operands(NamedTuple):
    input: Tensor  # [B, C, D, H, W]
    weight: Tensor  # the radial profiles, or the free kernels
    coefficients: Tensor | None
    bias: Tensor | None
    mask: Tensor | None  # [B, 1, ...] on the output's grid


# The same five as any tuple. On the way of an eager call, a named one would take too long to make.
Tensors = tuple[Tensor, Tensor, Tensor | None, Tensor | None, Tensor | None]


def table_dtype(dtype: torch.dtype) -> torch.dtype:
    """The type of the sums, and of the tables, for an input of this type."""
    return torch.float64 if dtype == torch.float64 else torch.float32
