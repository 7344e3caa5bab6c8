"""Filters that are free cubic kernels, turned by right angles."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor, nn

from lri_cuda._geometry import tables
from lri_cuda._geometry.rotations import MIRRORED, rotation_set, turned_taps
from lri_cuda._kinds.records import Filters, Work, constant

if TYPE_CHECKING:
    from lri_cuda._config import Config


class Free(Filters):
    name, parameter, steerable = "free", "weight", False

    def check(self, config: Config) -> None:
        if config.ball:
            raise TypeError("kernel_size can't be a Ball for G-LRI, whose taps are its parameters")
        if not config.size[0] == config.size[1] == config.size[2]:
            raise ValueError(f"kernel_size must be cubic for G-LRI, got {config.size}")
        if (rotations := config.rotations.removeprefix(MIRRORED)) not in ("1", "4", "24"):
            given = rotations if rotations.isdecimal() else "matrices"
            raise ValueError(f"rotations must be 1, 4 or 24 for G-LRI, got {given}")

    def shapes(self, config: Config) -> list[tuple[int, ...]]:
        return [config.size]

    def initialise(self, weight: Tensor, config: Config) -> None:
        nn.init.kaiming_normal_(weight, nonlinearity="relu")

    def kernels(self, weight: Tensor, config: Config) -> Tensor:
        side = config.size[0]
        points = np.indices(config.size).reshape(3, -1).T - (side - 1) / 2
        index = turned_taps(points, rotation_set(config.rotations).matrices, side)
        flat = weight.flatten(2).index_select(2, constant(index.ravel(), weight))
        return flat.reshape(*map(int, weight.shape[:2]), len(index), *config.size).transpose(1, 2)

    def taps(self, config: Config) -> int:
        return ((config.size[0] + 1) // 2) ** 3

    def tables(self, config: Config, shape: tuple[int, ...], path: str) -> tables.Tables:
        return tables.free_tables(config.size[0], config.rotations)

    def work(self, config: Config) -> Work:
        taps, rotations = config.size[0] ** 3, rotation_set(config.rotations)
        return Work(rotations.cosets * taps, 0, 0, taps, len(rotations.order) * taps)
