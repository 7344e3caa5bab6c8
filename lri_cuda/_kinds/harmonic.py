"""Filters that are radial profiles times spherical harmonics."""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor, nn

from lri_cuda._geometry import tables
from lri_cuda._geometry.ball import Ball
from lri_cuda._geometry.basis import basis, box_knots
from lri_cuda._geometry.harmonics import degrees
from lri_cuda._kinds.records import Filters, Geometry, MultiplyAdds, Pooling, constant
from lri_cuda._limits import MAX_BALL_ENTRIES


class Harmonic(Filters):
    name, parameter, steerable = "harmonic", "radial", True

    def check(self, geometry: Geometry) -> None:
        ball, degree = geometry.kernel, geometry.degree
        if isinstance(ball, Ball):
            entries = ball.knots * (degree + 1) ** 2 * math.prod([s // 2 + 1 for s in geometry.size])
            if entries > MAX_BALL_ENTRIES:
                raise ValueError(
                    f"kernel_size={ball} at max_degree={degree} needs a table of {entries:,} values, "
                    f"and the limit is {MAX_BALL_ENTRIES:,}: use fewer knots, a lower degree or larger voxels"
                )

    def shapes(self, geometry: Geometry) -> list[tuple[int, ...]]:
        kernel = geometry.kernel
        knots = kernel.knots if isinstance(kernel, Ball) else box_knots(kernel)
        return [(geometry.degree + 1, knots), (1, knots)]

    def initialise(self, weight: Tensor, geometry: Geometry, pooling: Pooling) -> None:
        taps = 4 * math.pi / 3 * weight.shape[3] ** 3 if isinstance(geometry.kernel, Ball) else math.prod(geometry.size)
        nn.init.normal_(
            weight, std=pooling.profile_scale(weight.shape[1], math.prod(weight.shape[2:]), taps, geometry.degree)
        )

    def kernels(self, weight: Tensor, geometry: Geometry) -> Tensor:
        source = basis(geometry.kernel, geometry.degree)
        image, signs = source.unfolding()
        profiles = weight.index_select(2, constant(degrees(geometry.degree) % int(weight.shape[2]), weight))
        if len(source.values) == source.knots:
            folded = profiles.transpose(1, 2) @ constant(source.values.transpose(2, 0, 1), weight)
        else:  # each tap of a box lies between two knots
            inner, outer = (
                profiles.transpose(1, 2).index_select(3, constant(knots, weight)) * constant(values.T[:, None], weight)
                for knots, values in zip(source.band_knots, source.values, strict=True)
            )
            folded = inner + outer
        whole = folded.index_select(3, constant(image, weight)) * constant(signs.T[:, None], weight)
        return whole.reshape(*map(int, whole.shape[:3]), *geometry.size)

    def support(self, geometry: Geometry) -> np.ndarray | None:
        if not isinstance(geometry.kernel, Ball):
            return None
        return abs(basis(geometry.kernel, geometry.degree).unfolding()[1][:, 0]).reshape(geometry.size)

    def taps(self, geometry: Geometry) -> int:
        return len(basis(geometry.kernel, geometry.degree).taps)

    def multiply_adds(self, geometry: Geometry) -> MultiplyAdds:
        return MultiplyAdds(*tables.multiply_adds(geometry.kernel, geometry.degree))
