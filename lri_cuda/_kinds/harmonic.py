"""Filters that are radial profiles times spherical harmonics."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from torch import Tensor, nn

from lri_cuda._geometry import tables
from lri_cuda._geometry.ball import Ball
from lri_cuda._geometry.basis import basis, box_knots
from lri_cuda._geometry.harmonics import degrees
from lri_cuda._kinds.records import Filters, Work, constant

if TYPE_CHECKING:
    from lri_cuda._config import Config


class Harmonic(Filters):
    name, parameter, steerable = "harmonic", "radial", True

    def check(self, config: Config) -> None:
        if isinstance(config.kernel, Ball) and config.kernel.size != config.size:
            raise ValueError(f"ball {config.ball!r} is not a kernel of size {config.size}")

    def shapes(self, config: Config) -> list[tuple[int, ...]]:
        kernel = config.kernel
        knots = kernel.knots if isinstance(kernel, Ball) else box_knots(kernel)
        return [(config.degree + 1, knots), (1, knots)]

    def initialise(self, weight: Tensor, config: Config) -> None:
        taps = 4 * math.pi / 3 * weight.shape[3] ** 3 if config.ball else math.prod(config.size)
        nn.init.normal_(weight, std=config.record.pooling.profile_scale(weight.shape[1], taps, config.degree))

    def kernels(self, weight: Tensor, config: Config) -> Tensor:
        source = basis(config.kernel, config.degree)
        image, signs = source.unfolding()
        profiles = weight.index_select(2, constant(degrees(config.degree) % int(weight.shape[2]), weight))
        folded = profiles.transpose(1, 2) @ constant(source.values.transpose(2, 0, 1), weight)
        whole = folded.index_select(3, constant(image, weight)) * constant(signs.T[:, None], weight)
        return whole.reshape(*map(int, whole.shape[:3]), *config.size)

    def tables(self, config: Config, shape: tuple[int, ...], path: str) -> tables.Tables:
        build = tables.moment_tables if path in ("moments", "mixed") else tables.direct_tables
        return build(config.kernel, config.degree, shape[0])

    def work(self, config: Config) -> Work:
        return Work(*tables.multiply_adds(config.kernel, config.degree))
