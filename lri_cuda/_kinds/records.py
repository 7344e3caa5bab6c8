"""The interfaces of a family of filters and of a pooling. A kind of operator is one of each."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lri_cuda._geometry.ball import Ball


class Geometry(NamedTuple):
    """The settings that decide what a filter looks like, whatever the input, stride or channels."""

    kernel: tuple[int, ...] | Ball
    degree: int  # the highest degree of the spherical harmonics
    rotations: str  # a key for `rotation_set`

    @property
    def size(self) -> tuple[int, ...]:
        """The number of taps along D, H and W."""
        return self.kernel.size if isinstance(self.kernel, Ball) else self.kernel


class MultiplyAdds(NamedTuple):
    """What each way of computing the responses takes for one voxel. docs/architecture.md describes the ways."""

    direct: int  # per filter and input channel, to convolve with the folded kernel
    moments: int  # per input channel, to take its shell moments. Zero if the filters have none
    mix: int  # per filter and input channel, to mix those moments
    maps: int  # per filter and input channel, in the matrix product that mixes first
    stencil: int  # per filter, in the stencil that follows that product


class Filters(ABC):
    """A family of filters: how a layer's parameters become each filter's responses."""

    name: str  # the name that the kernels know it by
    parameter: str  # the attribute that holds a layer's weights
    steerable: bool  # if true, there is a response for each spherical harmonic; otherwise one for each orientation

    @abstractmethod
    def check(self, geometry: Geometry) -> None:
        """Raises if these filters can't have this geometry."""

    @abstractmethod
    def shapes(self, geometry: Geometry) -> list[tuple[int, ...]]:
        """Allowed weight shapes per filter and input channel. The usual one is first, and the separable one last."""

    @abstractmethod
    def initialise(self, weight: Tensor, geometry: Geometry, pooling: Pooling) -> None:
        """Draws the initial weights in place."""

    @abstractmethod
    def kernels(self, weight: Tensor, geometry: Geometry) -> Tensor:
        """The dense kernels, [filters, responses, in / groups, *size], computed in plain PyTorch."""

    def support(self, geometry: Geometry) -> np.ndarray | None:
        """A [*size] array that is 1 at the taps of the receptive field, or None if that is the whole box."""
        return None

    @abstractmethod
    def taps(self, geometry: Geometry) -> int:
        """The number of taps in one octant of the receptive field."""

    @abstractmethod
    def multiply_adds(self, geometry: Geometry) -> MultiplyAdds: ...


class Pooling(ABC):
    """How one filter's responses at one voxel become output channels. csrc/common/pooling has the kernels' version."""

    name: str  # the name that the kernels know it by
    oriented: bool  # whether it tries a set of rotations, one of which wins
    overflows_half: bool  # whether raw Hounsfield values overflow float16 in it, so that autocast must leave it alone
    option = 0  # a setting that its kernels read
    # Factors on `profile_scale` in a network that has normalisation: for degree 0, and for the other degrees.
    gains_with_norms = (1.0, 1.0)

    def settings(self) -> dict[str, str]:
        """The layer's arguments that belong to this pooling, for `repr` and for the check of a state_dict."""
        return {}

    @abstractmethod
    def channels(self, degree: int) -> int:
        """The number of output channels of one filter."""

    @abstractmethod
    def pool(self, maps: Tensor, degree: int, absolute: bool) -> Tensor:
        """[B, filters, responses or orientations, voxels] -> [B, filters, channels, voxels], in plain PyTorch."""

    def plain_maps(self, degree: int, given: int) -> int:
        """How many maps `pool` and its gradient hold at once for one filter, if it is given this many."""
        return 5 * given

    @abstractmethod
    def multiply_adds(self, degree: int, cosets: int) -> int:
        """What pooling one steerable filter at one voxel takes."""

    @abstractmethod
    def profile_scale(self, channels: int, values: int, taps: float, degree: int) -> float:
        """The standard deviation that radial profiles start with. A filter has this many `values` for each channel."""


@dataclass(frozen=True)
class Kind:
    filters: Filters
    pooling: Pooling

    @property
    def steered(self) -> bool:
        """Whether it has coefficients, which are steered to each rotation."""
        return self.filters.steerable and self.pooling.oriented

    @property
    def reductions(self) -> tuple[str, ...]:
        """The ways in which its output can be reduced over space or over orientations."""
        over_space = ("none", "mean", "relu_mean")
        return (*over_space, "orientation", "argmax") if self.pooling.oriented else over_space

    def initialise(self, weight: Tensor, geometry: Geometry) -> None:
        self.filters.initialise(weight, geometry, self.pooling)


def constant(array: np.ndarray, like: Tensor) -> Tensor:
    """A table as a tensor. It is made anew for each call, since a cached one could be a fake or an inference tensor."""
    dtype = like.dtype if array.dtype.kind == "f" else torch.int64
    return torch.from_numpy(np.ascontiguousarray(array)).to(dtype).to(like.device)
