"""What the layers share: Conv3d's arguments, and the parameters of each family of filters."""

from __future__ import annotations

import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from lri_cuda import _arguments, _limits
from lri_cuda._apply import apply
from lri_cuda._arguments import Rotations, Size
from lri_cuda._config import FLOAT_TYPES, Config, Operands, check_group_kernel, knot_count, table_dtype
from lri_cuda._geometry.ball import Ball
from lri_cuda._geometry.rotations import rotation_set


class Layer(nn.Module):
    """Holds parameters and plain settings only. Tables are looked up by the operator, so none can go stale."""

    _kind: str
    bias: Tensor | None

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size | Ball,
        stride: Size,
        padding: Size | str,
        dilation: Size,
        groups: int,
        padding_mode: str,
    ) -> None:
        super().__init__()
        self.in_channels = _limits.integer("in_channels", in_channels, 1, _limits.MAX_CHANNELS)
        self.out_channels = _limits.integer("out_channels", out_channels, 1, _limits.MAX_CHANNELS)
        self.groups = _limits.integer("groups", groups, 1, _limits.MAX_CHANNELS)
        for name, channels in (("in_channels", self.in_channels), ("out_channels", self.out_channels)):
            if channels % self.groups:
                raise ValueError(f"{name} ({channels}) must be divisible by groups ({groups})")
        self.kernel_size = _arguments.kernel_size(kernel_size)
        self.ball = kernel_size if isinstance(kernel_size, Ball) else None
        self.stride = _arguments.steps("stride", stride)
        self.padding = _arguments.padding(padding, self.stride)
        self.dilation = _arguments.steps("dilation", dilation)
        self.padding_mode = _arguments.padding_mode(padding_mode)
        self._degree, self._rotations, self.absolute = 0, "1", True

    def _create(self, shapes: dict[str, tuple[int, ...]], bias: bool, device: Any, dtype: torch.dtype | None) -> None:
        if dtype is not None and dtype not in FLOAT_TYPES:
            raise TypeError(f"dtype must be float32, float64, float16 or bfloat16, got {dtype!r}")
        if bias is not None and _limits.flag("bias", bias):
            shapes = {**shapes, "bias": (self.out_channels,)}
        for name, shape in shapes.items():
            self.register_parameter(name, nn.Parameter(torch.empty(shape, device=device, dtype=dtype)))
        if not bias:
            self.register_parameter("bias", None)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def _filters(self) -> tuple[Tensor, Tensor | None]:
        raise NotImplementedError

    def _config(self, reduce: str) -> Config:
        return Config(
            self._kind,
            self.kernel_size,
            "" if self.ball is None else self.ball._key,
            self._degree,
            self._rotations,
            self.absolute,
            self.out_channels,
            self.stride,
            _arguments.both_sides(self.padding, self.kernel_size, self.dilation),
            self.dilation,
            self.groups,
            reduce,
        )

    def _run(self, input: Tensor, reduce: str, mask: Tensor | None = None) -> Tensor:
        weight, coefficients = self._filters()
        return apply(Operands(input, weight, coefficients, self.bias, mask), self._config(reduce), self.padding_mode)

    def _options(self) -> list[str]:
        return []

    def extra_repr(self) -> str:
        defaults = {
            "stride": (1, 1, 1),
            "padding": (0, 0, 0),
            "dilation": (1, 1, 1),
            "groups": 1,
            "padding_mode": "zeros",
        }
        changed = [
            f"{name}={getattr(self, name)!r}" for name, value in defaults.items() if getattr(self, name) != value
        ]
        first = f"{self.in_channels}, {self.out_channels}, kernel_size={self.ball or self.kernel_size}"
        return ", ".join([first, *changed, f"bias={self.bias is not None}", *self._options()])


class Convolution(Layer):
    def forward(self, input: Tensor) -> Tensor:
        return self._run(input, "none")

    def pooled(self, x: Tensor, mask: Tensor | None = None, relu: bool = False) -> Tensor:
        """[B, out]: the mean of the output, after a ReLU if asked. The output map is never stored.

        `mask` is [B, 1, ...] and weights the mean. It lies on the output's grid, or on the input's, where each
        output takes the value at its kernel's centre. An empty mask gives 0.
        """
        return self._run(x, "relu_mean" if relu else "mean", mask)


class Oriented(Layer):
    """A layer that tries each filter in several orientations."""

    def _set_rotations(self, rotations: Rotations, absolute: bool) -> None:
        self._rotations = _arguments.rotations_key(rotations)
        self.absolute = _limits.flag("absolute", absolute)

    @property
    def rotations(self) -> Rotations:
        """The constructor's argument."""
        return (
            int(self._rotations)
            if self._rotations.isdecimal()
            else torch.tensor(rotation_set(self._rotations).matrices)
        )

    @property
    def rotation_matrices(self) -> Tensor:
        """[M, 3, 3], acting on (D, H, W) offsets. Orientation i of the filter f is p ↦ f(R[i]⁻¹p)."""
        weight = self._filters()[0]
        return torch.tensor(
            rotation_set(self._rotations).matrices, dtype=table_dtype(weight.dtype), device=weight.device
        )

    def _options(self) -> list[str]:
        count = self._rotations if self._rotations.isdecimal() else f"<{len(self._rotations.split()) // 9} given>"
        return [*super()._options(), f"rotations={count}", f"absolute={self.absolute}"]


class OrientedConvolution(Convolution, Oriented):
    def orientation(self, x: Tensor) -> Tensor:
        """The winning orientation of each output, as an int64 index into `rotation_matrices`."""
        with torch.no_grad():
            return self._run(x, "argmax")


class GlobalPool(Oriented):
    def forward(self, input: Tensor, mask: Tensor | None = None) -> Tensor:
        return self._run(input, "orientation", mask)


class Harmonic(Layer):
    """A layer whose filters are radial profiles times spherical harmonics."""

    radial: Tensor

    @property
    def max_degree(self) -> int:
        return self._degree

    @property
    def separable(self) -> bool:
        return self._separable

    def _set_degree(self, max_degree: int | None, separable: bool) -> tuple[int, ...]:
        """Returns the shape of `radial`."""
        kernel = self.ball or self.kernel_size
        self._degree = _arguments.max_degree(max_degree, kernel)
        self._separable = _limits.flag("separable", separable)
        if self.ball is not None:
            voxels = self.ball.radius / max(self.ball.spacing)
            if self._degree > voxels or self.ball.knots > 2 * voxels:
                warnings.warn(
                    f"the grid is too coarse for {self.ball} at degree {self._degree}, so responses will vary with "
                    f"rotation: the radius spans {voxels:.2f} voxels, and should span at least one for each degree "
                    "and for every two knots",
                    stacklevel=4,
                )
        elif self._degree > _arguments.nyquist_degree(self.kernel_size):
            warnings.warn(
                f"max_degree={self._degree} is above the Nyquist bound πk/4 = "
                f"{math.pi * min(self.kernel_size) / 4:.2f} of kernel_size={self.kernel_size}, so the harmonics alias",
                stacklevel=4,
            )
        profiles = 1 if separable else self._degree + 1
        return self._config("none").filters, self.in_channels // self.groups, profiles, knot_count(kernel)

    def _options(self) -> list[str]:
        return [f"max_degree={self._degree}", f"separable={self._separable}", *super()._options()]


class Steered(Harmonic, Oriented):
    _kind = "s_lri"
    coefficients: Tensor

    def _build(self, max_degree: int | None, rotations: Rotations, separable: bool, absolute: bool, *rest: Any) -> None:
        self._set_rotations(rotations, absolute)
        radial = self._set_degree(max_degree, separable)
        self._create({"radial": radial, "coefficients": (self.out_channels, (self._degree + 1) ** 2)}, *rest)

    def reset_parameters(self) -> None:
        super().reset_parameters()
        nn.init.normal_(self.radial)
        nn.init.normal_(self.coefficients, std=math.sqrt(2 / (self.radial.shape[1] * self.coefficients.shape[1])))

    def _filters(self) -> tuple[Tensor, Tensor | None]:
        return self.radial, self.coefficients


class Free(Oriented):
    """A layer whose filters are free cubic kernels."""

    _kind = "g_lri"
    weight: Tensor

    def _build(self, rotations: int, absolute: bool, *rest: Any) -> None:
        if self.ball is not None:
            raise TypeError("kernel_size can't be a Ball for G-LRI, whose taps are its parameters")
        self._set_rotations(rotations, absolute)
        check_group_kernel(self.kernel_size, self._rotations)
        self._create({"weight": (self.out_channels, self.in_channels // self.groups, *self.kernel_size)}, *rest)

    def reset_parameters(self) -> None:
        super().reset_parameters()
        nn.init.kaiming_normal_(self.weight, nonlinearity="relu")

    def _filters(self) -> tuple[Tensor, Tensor | None]:
        return self.weight, None
