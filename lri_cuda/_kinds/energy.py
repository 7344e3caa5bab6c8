"""The energy of each degree: SSE."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lri_cuda._kinds.records import Pooling


class Energy(Pooling):
    name, oriented, overflows_half = "energy", False, True

    def channels(self, degree: int) -> int:
        return degree + 1

    def pool(self, maps: Tensor, degree: int, absolute: bool) -> Tensor:
        squares = maps * maps
        return torch.stack([squares[:, :, n * n : (n + 1) ** 2].sum(2) for n in range(degree + 1)], dim=2)

    def multiply_adds(self, degree: int, cosets: int) -> int:
        return (degree + 1) ** 2

    def profile_scale(self, channels: int, values: int, taps: float, degree: int) -> float:
        # A stack squares its input again and again, so even a flat input of ones must come out below one.
        return 1 / math.sqrt(4 * channels * max(taps, 2 * degree + 1))
