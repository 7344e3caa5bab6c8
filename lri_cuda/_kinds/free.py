"""Filters that are free cubic kernels, rotated by multiples of 90°."""

from __future__ import annotations

import numpy as np
from torch import Tensor, nn

from lri_cuda._geometry.ball import Ball
from lri_cuda._geometry.rotations import MIRRORED, rotation_set, turned_taps
from lri_cuda._kinds.records import Filters, Geometry, MultiplyAdds, Pooling, constant


class Free(Filters):
    name, parameter, steerable = "free", "weight", False

    def check(self, geometry: Geometry) -> None:
        if isinstance(geometry.kernel, Ball):
            raise TypeError("kernel_size can't be a Ball for G-LRI, whose taps are its parameters")
        if not geometry.size[0] == geometry.size[1] == geometry.size[2]:
            raise ValueError(f"kernel_size must be cubic for G-LRI, got {geometry.size}")
        if (rotations := geometry.rotations.removeprefix(MIRRORED)) not in ("1", "4", "24"):
            given = rotations if rotations.isdecimal() else "matrices"
            raise ValueError(f"rotations must be 1, 4 or 24 for G-LRI, got {given}")

    def shapes(self, geometry: Geometry) -> list[tuple[int, ...]]:
        return [geometry.size]

    def initialise(self, weight: Tensor, geometry: Geometry, pooling: Pooling) -> None:
        nn.init.kaiming_normal_(weight, nonlinearity="relu")

    def kernels(self, weight: Tensor, geometry: Geometry) -> Tensor:
        side = geometry.size[0]
        points = np.indices(geometry.size).reshape(3, -1).T - (side - 1) / 2
        index = turned_taps(points, rotation_set(geometry.rotations).matrices, side)
        flat = weight.flatten(2).index_select(2, constant(index.ravel(), weight))
        return flat.reshape(*map(int, weight.shape[:2]), len(index), *geometry.size).transpose(1, 2)

    def taps(self, geometry: Geometry) -> int:
        return ((geometry.size[0] + 1) // 2) ** 3

    def multiply_adds(self, geometry: Geometry) -> MultiplyAdds:
        taps, rotations = geometry.size[0] ** 3, rotation_set(geometry.rotations)
        return MultiplyAdds(rotations.cosets * taps, 0, 0, taps, len(rotations.order) * taps)
