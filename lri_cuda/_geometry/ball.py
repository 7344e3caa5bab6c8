"""A kernel that is given in physical units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from lri_cuda._limits import MAX_KNOTS, MAX_SIDE
from lri_cuda._validate import integer, positive_real


def voxel_size(spacing: Any) -> tuple[float, ...]:
    sides = list(spacing) if hasattr(spacing, "__len__") else [spacing] * 3
    if len(sides) != 3:
        raise ValueError(f"spacing must have 3 values, for (D, H, W), got {spacing!r}")
    return tuple(positive_real("spacing", side) for side in sides)


@dataclass(frozen=True, init=False)
class Ball:
    """A `kernel_size` in millimetres, or any other unit, for S-LRI, SSE, SSB and S-RI.

    The filter is a continuous function on the ball. Its radial profiles are linear between `knots` knots at
    0, `radius / knots`, ..., and fall to zero at `radius`. The parameters don't depend on `spacing`, the size of
    a voxel along (D, H, W), so a `state_dict` trained on one grid loads on another.

    >>> Ball(8.0, spacing=(0.977, 0.977, 3.27)).size
    (21, 21, 9)
    """

    MAX_VOXELS: ClassVar[int] = MAX_SIDE // 2 - 1
    """The most voxels that the radius may span along any axis."""

    radius: float
    spacing: tuple[float, ...]
    knots: int
    size: tuple[int, ...] = field(repr=False, compare=False)
    _key: str = field(repr=False, compare=False)

    def __init__(self, radius: float, spacing: float | Sequence[float] = (1, 1, 1), knots: int = 4) -> None:
        radius = positive_real("radius", radius)
        steps = voxel_size(spacing)
        knots = integer("knots", knots, 1, MAX_KNOTS)
        if not 1e-3 <= radius / max(steps) <= radius / min(steps) <= self.MAX_VOXELS + 1e-9:  # 21 / 0.7 is 30
            raise ValueError(
                f"radius {radius:g} at spacing {steps} must span between 0.001 and {self.MAX_VOXELS} voxels "
                f"along each axis, which is at most {MAX_SIDE} taps a side"
            )
        # Cubic interpolation reaches less than two voxels past the ball.
        size = tuple(min(2 * math.ceil(radius / step) + 3, MAX_SIDE) for step in steps)
        key = " ".join(map(repr, (radius, *steps, knots)))
        self.__dict__.update(radius=radius, spacing=steps, knots=knots, size=size, _key=key)

    def __fx_create_arg__(self, tracer: Any) -> Any:
        """torch.fx would pass every field of a dataclass to its constructor."""
        return tracer.create_node("call_function", Ball, (self.radius, self.spacing, self.knots), {})


def ball_from_key(key: str) -> Ball:
    try:
        radius, *spacing, knots = key.split()
        arguments = float(radius), [float(step) for step in spacing], int(knots)
    except ValueError:
        raise ValueError(f"ball must be a radius, three spacings and a number of knots, got {key[:60]!r}") from None
    return Ball(*arguments)
