"""The strongest response over a set of rotations: S-LRI and G-LRI."""

from __future__ import annotations

import torch
from torch import Tensor

from lri_cuda._kinds.records import Pooling


class Maximum(Pooling):
    name, oriented, overflows_half = "maximum", True, False

    def channels(self, degree: int) -> int:
        return 1

    def pool(self, maps: Tensor, degree: int, absolute: bool) -> Tensor:
        values = maps.max(2, keepdim=True).values
        # Unlike `abs`, this saves only indices for the backward pass.
        return torch.maximum(values, -maps.min(2, keepdim=True).values) if absolute else values

    def multiply_adds(self, degree: int, cosets: int) -> int:
        return cosets * (degree + 1) ** 2

    def profile_scale(self, channels: int, values: int, taps: float, degree: int) -> float:
        return (channels * values) ** -0.5  # each filter has length 1, as Conv3d's roughly has
