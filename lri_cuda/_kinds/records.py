"""What a family of filters and a pooling must provide."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lri_cuda._geometry.tables import Tables

if TYPE_CHECKING:
    from lri_cuda._config import Config


class Work(NamedTuple):
    """Multiply-adds for one voxel."""

    direct: int  # a pair of channels: the folded kernel
    moments: int  # one input channel: its shell moments. Zero if the filters have none
    mix: int  # a pair of channels: the mix of those moments
    maps: int  # a pair of channels: the mixed path's product
    stencil: int  # a filter: its stencil on that path


class Filters(ABC):
    """How parameters become each filter's responses."""

    name: str  # as the kernels know it
    parameter: str  # the name of the layer's weight
    steerable: bool  # the responses are those of harmonics; otherwise there is one for each orientation

    @abstractmethod
    def check(self, config: Config) -> None:
        """Refuses settings that these filters can't have."""

    @abstractmethod
    def shapes(self, config: Config) -> list[tuple[int, ...]]:
        """That the weights of one filter and input channel may have: the usual one first, the separable one last."""

    @abstractmethod
    def initialise(self, weight: Tensor, config: Config) -> None: ...

    @abstractmethod
    def kernels(self, weight: Tensor, config: Config) -> Tensor:
        """[filters, responses, in / groups, *size], in plain PyTorch."""

    def support(self, config: Config) -> np.ndarray | None:
        """[*size]: 1 at the taps of the receptive field, unless those are all."""
        return None

    @abstractmethod
    def taps(self, config: Config) -> int:
        """Of the receptive field, in one octant."""

    def why_not(self, config: Config, path: str) -> str:
        """Empty if these filters have tables for the path."""
        return ""

    @abstractmethod
    def tables(self, config: Config, shape: tuple[int, ...], path: str) -> Tables:
        """What the kernels of a path read, for weights of one of the `shapes`."""

    @abstractmethod
    def work(self, config: Config) -> Work: ...


class Pooling(ABC):
    """How one filter's responses at one voxel become output channels. csrc/common/pooling has its kernels."""

    name: str  # as the kernels know it
    oriented: bool  # it tries a set of rotations, and one of them wins
    overflows_half: bool  # on raw Hounsfield values, so that autocast must leave it in float32
    option = 0  # a setting that its kernels read
    gains_with_norms = (1.0, 1.0)  # on `profile_scale`, in a network that has norms: of degree 0, and of the others

    def settings(self) -> dict[str, str]:
        """Its own arguments of the layer, for `repr` and for the check of a state_dict."""
        return {}

    @abstractmethod
    def channels(self, degree: int) -> int:
        """Of one filter."""

    @abstractmethod
    def pool(self, maps: Tensor, config: Config) -> Tensor:
        """[B, filters, responses or orientations, voxels] -> [B, filters, channels, voxels], in plain PyTorch."""

    @abstractmethod
    def multiply_adds(self, degree: int, cosets: int) -> int:
        """For one steerable filter at one voxel."""

    @abstractmethod
    def profile_scale(self, channels: int, taps: float, degree: int) -> float:
        """The standard deviation that radial profiles start with."""


@dataclass(frozen=True)
class Kind:
    filters: Filters
    pooling: Pooling

    @property
    def steered(self) -> bool:
        """Whether it has coefficients, which the rotations turn."""
        return self.filters.steerable and self.pooling.oriented

    @property
    def reductions(self) -> tuple[str, ...]:
        """The values of `Config.reduce`."""
        return ("none", "mean", "relu_mean") + ("orientation", "argmax") * self.pooling.oriented


def constant(array: np.ndarray, like: Tensor) -> Tensor:
    """Made anew for each call: a cached tensor could be a fake or an inference tensor."""
    dtype = like.dtype if array.dtype.kind == "f" else torch.int64
    return torch.from_numpy(np.ascontiguousarray(array)).to(dtype).to(like.device)
