"""Filters that are radial profiles times spherical harmonics."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor, nn

from lri_cuda._geometry import tables
from lri_cuda._geometry.ball import Ball
from lri_cuda._geometry.basis import basis, box_knots
from lri_cuda._geometry.harmonics import degrees
from lri_cuda._kinds.records import Filters, Work, constant
from lri_cuda._limits import MAX_BALL_ENTRIES

if TYPE_CHECKING:
    from lri_cuda._config import Config


class Harmonic(Filters):
    name, parameter, steerable = "harmonic", "radial", True

    def check(self, config: Config) -> None:
        if isinstance(config.kernel, Ball) and config.kernel.size != config.size:
            raise ValueError(f"ball {config.ball!r} is not a kernel of size {config.size}")
        if isinstance(config.kernel, Ball):
            entries = config.kernel.knots * (config.degree + 1) ** 2 * math.prod([s // 2 + 1 for s in config.size])
            if entries > MAX_BALL_ENTRIES:
                raise ValueError(
                    f"kernel_size={config.kernel} at max_degree={config.degree} needs a table of {entries:,} values, "
                    f"and the limit is {MAX_BALL_ENTRIES:,}: use fewer knots, a lower degree or larger voxels"
                )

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
        if len(source.values) == source.knots:
            folded = profiles.transpose(1, 2) @ constant(source.values.transpose(2, 0, 1), weight)
        else:  # each tap of a box lies between two knots
            inner, outer = (
                profiles.transpose(1, 2).index_select(3, constant(knots, weight)) * constant(values.T[:, None], weight)
                for knots, values in zip(source.band_knots, source.values, strict=True)
            )
            folded = inner + outer
        whole = folded.index_select(3, constant(image, weight)) * constant(signs.T[:, None], weight)
        return whole.reshape(*map(int, whole.shape[:3]), *config.size)

    def support(self, config: Config) -> np.ndarray | None:
        if not config.ball:
            return None
        return abs(basis(config.kernel, config.degree).unfolding()[1][:, 0]).reshape(config.size)

    def taps(self, config: Config) -> int:
        return len(basis(config.kernel, config.degree).taps)

    def why_not(self, config: Config, path: str) -> str:
        too_large = path in ("moments", "mixed") and tables.moment_entries(config.kernel, config.degree) > 1 << 22
        return "the shells' table would be too large" if too_large else ""

    def tables(self, config: Config, shape: tuple[int, ...], path: str) -> tables.Tables:
        build = tables.moment_tables if path in ("moments", "mixed") else tables.direct_tables
        return build(config.kernel, config.degree, shape[0])

    def work(self, config: Config) -> Work:
        return Work(*tables.multiply_adds(config.kernel, config.degree))
