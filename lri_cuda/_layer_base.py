"""The base classes of the layers. `Layer` holds the parameters, and each subclass adds a few public members."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NoReturn, Self

import torch
from torch import Tensor, nn

from lri_cuda import _limits, _saved_settings, _validate
from lri_cuda import _torch_private as private
from lri_cuda._config import FLOAT_TYPES, Config, arguments, table_dtype
from lri_cuda._config.arguments import Rotations, Size
from lri_cuda._config.window import Window
from lri_cuda._geometry.ball import Ball
from lri_cuda._geometry.rotations import RotationSet, rotation_set
from lri_cuda._kinds import KINDS
from lri_cuda._operator.apply import apply, mean_of_maps
from lri_cuda._paths import plain
from lri_cuda._warnings import warn_once

_CONV3D_DEFAULTS = {
    "stride": (1, 1, 1),
    "padding": (0, 0, 0),
    "dilation": (1, 1, 1),
    "groups": 1,
    "padding_mode": "zeros",
}

# S-LRI's initial coefficients: that of degree 0, and the length of all the others. With these, the profiles and the
# coefficients both learn, under Adam and under SGD. Mostly directed filters would all follow local contrast.
_ROUND_COEFFICIENT, _DIRECTED_LENGTH = 0.5, 0.29
_FILTER_NAMES = {name: (kind.filters.parameter, kind.steered) for name, kind in KINDS.items()}
# How each setting that users may assign to is checked and brought into its usual form, as in the constructor.
_SETTINGS: dict[str, Callable[[Any], Any]] = {
    "in_channels": lambda value: _validate.integer("in_channels", value, 1, _limits.MAX_CHANNELS),
    "out_channels": lambda value: _validate.integer("out_channels", value, 1, _limits.MAX_CHANNELS),
    "groups": lambda value: _validate.integer("groups", value, 1, _limits.MAX_CHANNELS),
    "kernel_size": arguments.kernel_size,
    "ball": arguments.ball,
    "stride": functools.partial(arguments.steps, "stride"),
    "padding": functools.partial(arguments.padding, stride=(1, 1, 1)),
    "dilation": functools.partial(arguments.steps, "dilation"),
    "padding_mode": arguments.padding_mode,
    "absolute": functools.partial(_validate.flag, "absolute"),
    "centered": arguments.centered,
}


def _config_of(
    kind: str,
    size: tuple[int, ...],
    ball: str,
    degree: int,
    rotations: str,
    mirrors: bool,
    absolute: bool,
    out_channels: int,
    stride: tuple[int, ...],
    padding: tuple[int, ...] | str,
    dilation: tuple[int, ...],
    groups: int,
    reduce: str,
) -> Config:
    both_sides, rotations = (
        Window.padded(size, stride, padding, dilation).padding,
        arguments.with_mirrors(rotations, mirrors),
    )
    return Config(
        kind, size, ball, degree, rotations, absolute, out_channels, stride, both_sides, dilation, groups, reduce
    )


_remembered_config = functools.lru_cache(maxsize=256)(_config_of)


class Layer(nn.Module):
    """Holds parameters and plain settings only. The operator looks up its tables in each call, so none can go stale.

    Pickled layers store these attributes by name, so renaming one needs a migration.
    """

    _kind: str
    _mirrors = False  # layers pickled by 0.1.0 lack this attribute
    centered: bool | None = None  # and those of 0.2.0 this one
    _standard_ops = False  # see `to_standard_ops`
    bias: Tensor | None
    kernel_size: tuple[int, ...]
    ball: Ball | None
    stride: tuple[int, ...]
    padding: tuple[int, ...] | str
    dilation: tuple[int, ...]

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size | Ball,
        stride: Size,
        padding: Size | str,
        dilation: Size,
        groups: int,
        bias: bool,
        padding_mode: str,
        device: Any,
        dtype: torch.dtype | None,
        *,
        max_degree: int | None = 0,
        rotations: Rotations = 1,
        separable: bool = False,
        absolute: bool = True,
        mirrors: bool = False,
        centered: bool | None = None,
    ) -> None:
        super().__init__()
        self.in_channels, self.out_channels, self.groups = in_channels, out_channels, groups
        for name, channels in (("in_channels", self.in_channels), ("out_channels", self.out_channels)):
            if channels % self.groups:
                raise ValueError(f"{name} ({channels}) must be divisible by groups ({groups})")
        self.ball = None
        for name, value in {
            "kernel_size": kernel_size,
            "stride": stride,
            "padding": padding,
            "dilation": dilation,
        }.items():
            setattr(self, name, value)
        self.padding_mode, self.centered = padding_mode, centered
        self._degree = arguments.max_degree(max_degree, kernel_size)
        self._rotations = arguments.rotations_key(rotations)
        self._separable = _validate.flag("separable", separable)
        self.absolute = absolute
        self._mirrors = _validate.flag("mirrors", mirrors)
        if dtype is not None and dtype not in FLOAT_TYPES:
            raise TypeError(f"dtype must be float32, float64, float16 or bfloat16, got {dtype!r}")

        config, kind = self._config("none"), KINDS[self._kind]
        kind.filters.check(config.geometry)
        if doubt := arguments.why_aliased(config.geometry.kernel, self._degree):
            warnings.warn(doubt, stacklevel=3)
        pair = kind.filters.shapes(config.geometry)[-1 if separable else 0]
        shapes = {kind.filters.parameter: (config.filters, self.in_channels // self.groups, *pair)}
        if kind.steered:
            shapes["coefficients"] = self.out_channels, (self._degree + 1) ** 2
        for name, shape in shapes.items():
            self.register_parameter(name, nn.Parameter(torch.empty(shape, device=device, dtype=dtype)))
        biased = bias is not None and _validate.flag("bias", bias)
        self.register_parameter(
            "bias", nn.Parameter(torch.empty(self.out_channels, device=device, dtype=dtype)) if biased else None
        )
        self.reset_parameters()

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in _SETTINGS:
            return super().__setattr__(name, value)
        changes = {name: _SETTINGS[name](value)}
        if isinstance(value, Ball):
            changes = {"ball": value, "kernel_size": value.size}
        after = vars(self) | changes
        if "padding" in after and "stride" in after:
            arguments.padding(after["padding"], after["stride"])
        vars(self).update(changes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Releases up to 0.2.0 stored an assigned list as it was."""
        super().__setstate__({k: tuple(v) if k in _SETTINGS and type(v) is list else v for k, v in state.items()})

    def reset_parameters(self) -> None:
        """Draws the parameters' initial values again."""
        weight, coefficients = self._filters()
        KINDS[self._kind].initialise(weight, self._config("none").geometry)
        if coefficients is not None:
            nn.init.normal_(coefficients, std=_DIRECTED_LENGTH / math.sqrt(max(coefficients.shape[1] - 1, 1)))
            nn.init.constant_(coefficients[:, 0], _ROUND_COEFFICIENT)
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def kernel(self) -> Tensor:
        """The dense filters at orientation 0, as `F.conv3d` takes them: [out, in / groups, *size]. It has gradients.

        SSE and SSB have no orientations. They give one filter for each response, in the order of `r[o, j]`.
        """
        return plain.dense_kernel(*self._filters(), self._config("none"))

    def _filters(self) -> tuple[Any, Any]:
        """The radial profiles or free kernels, and the coefficients if the layer has any."""
        name, steered = _FILTER_NAMES[self._kind]
        return getattr(self, name), self.coefficients if steered else None

    def _config(self, reduce: str) -> Config:
        # The cache is keyed on every setting, so an edited one can't go unnoticed.
        make: Callable[..., Config] = _config_of if torch.compiler.is_dynamo_compiling() else _remembered_config
        return make(
            self._kind,
            self.kernel_size,
            "" if self.ball is None else self.ball._key,
            self._degree,
            self._rotations,
            self._mirrors,
            self.absolute,
            self.out_channels,
            self.stride,
            self.padding,
            self.dilation,
            self.groups,
            reduce,
        )

    def _run(self, input: Tensor, reduce: str, mask: Tensor | None = None) -> Tensor:
        name, steered = _FILTER_NAMES[self._kind]
        try:  # a module's own lookup is slow
            own = self._parameters
            operands: Any = input, own[name], own["coefficients"] if steered else None, own["bias"], mask
        except KeyError:  # pruning or a parametrization has taken one over
            operands = input, *self._filters(), self.bias, mask
        return apply(operands, self._config(reduce), self.padding_mode, self.centered, self._standard_ops)

    def extra_repr(self) -> str:
        kind = KINDS[self._kind]
        shown = {
            name: repr(getattr(self, name)) for name, usual in _CONV3D_DEFAULTS.items() if getattr(self, name) != usual
        }
        shown["bias"] = str(self.bias is not None)
        if kind.filters.steerable:
            shown |= {"max_degree": str(self._degree), "separable": str(self._separable)}
        if kind.pooling.oriented:
            count = self._rotations if self._rotations.isdecimal() else f"<{len(self._rotations.split()) // 9} given>"
            shown |= {"rotations": count, "absolute": str(self.absolute)}
            shown |= {"mirrors": "True"} if self._mirrors else {}
        shown |= kind.pooling.settings() | ({} if self.centered is None else {"centered": str(self.centered)})
        first = f"{self.in_channels}, {self.out_channels}, kernel_size={self.ball or self.kernel_size}"
        return ", ".join([first, *(f"{name}={value}" for name, value in shown.items())])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            try:
                return fn(tensor)
            except RuntimeError as error:
                if tensor.dim() != 4 or "required rank 5" not in str(error):
                    raise
            return fn(tensor.flatten()).view(tensor.shape)  # `to` took radial profiles for a 2D kernel

        return super()._apply(convert, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if hasattr(destination, "_metadata"):
            metadata = destination._metadata.setdefault(prefix[:-1], {})
            metadata[_saved_settings.KEY] = _saved_settings.describe(self._config("none"))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any) -> None:
        if any(key.startswith(prefix) for key in state_dict):
            _, _, unexpected_keys, errors = rest
            saved = local_metadata.get(_saved_settings.KEY)
            # PyTorch doesn't tell a module whether the load is strict. But only a strict one refuses unexpected keys.
            unexpected_keys += _saved_settings.conflicts(saved, self._config("none"), prefix, load=errors)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)

    def __prepare_scriptable__(self) -> NoReturn:
        raise TypeError(
            f"torch.jit.script can't compile {type(self).__name__}. "
            "Use torch.jit.trace, torch.export or torch.compile, which all keep the fused kernels"
        )


class HarmonicLayer(Layer):
    """A layer whose filters are radial profiles times spherical harmonics."""

    radial: Tensor

    @property
    def max_degree(self) -> int:
        """The highest degree of the spherical harmonics."""
        return self._degree

    @property
    def separable(self) -> bool:
        """Whether all degrees share one radial profile."""
        return self._separable


class OrientedLayer(Layer):
    """A layer that tries each filter in a set of orientations, and keeps the strongest response."""

    @property
    def rotations(self) -> Rotations:
        """The constructor's argument: a number of rotations, or their matrices."""
        if self._rotations.isdecimal():
            return int(self._rotations)
        return torch.tensor(rotation_set(self._rotations).matrices)

    @property
    def rotation_matrices(self) -> Tensor:
        """The rotations as [M, 3, 3] matrices on (D, H, W) offsets. Orientation i of the filter f is p ↦ f(R[i]⁻¹p).

        With `mirrors`, the set's rotations come first, and then their negatives in the same order.
        """
        weight = self._filters()[0]
        return torch.tensor(self._rotation_set().matrices, dtype=table_dtype(weight.dtype), device=weight.device)

    def _rotation_set(self) -> RotationSet:
        return rotation_set(self._config("none").rotations)

    @property
    def mirrors(self) -> bool:
        """Whether each filter's mirror images are tried too."""
        return self._mirrors


class Convolution(Layer):
    """A layer that returns a map, as `nn.Conv3d` does."""

    def forward(self, input: Tensor) -> Tensor:
        """Maps [B, in, D, H, W] to [B, out, D', H', W']. The batch axis may be left out."""
        return self._run(input, "none")

    def pooled(self, x: Tensor, mask: Tensor | None = None, relu: bool = False) -> Tensor:
        """The mean of the output over space, as [B, out], after a ReLU if asked. The output map is never stored.

        `mask` is [B, 1, ...] and weights the mean. It lies on the output's grid, or on the input's, where each
        output takes the value at its kernel's centre. An empty mask gives 0. A mask that has voxels, but none at a
        kernel's centre, gives NaN.

        The layer's hooks run as in a call. If one of them needs the output map, it is stored after all.
        """
        if not private.hooks_need_output(self):
            return self._run(private.run_pre_hooks(self, x), "relu_mean" if relu else "mean", mask)
        warn_once("pooled() stores the layer's output map, which is slower, because a hook may want to see it")
        maps = self(x)
        return mean_of_maps(maps.relu() if relu else maps, mask, x, Window.of(self), bool(self.centered))


class OrientedConvolution(Convolution, OrientedLayer):
    """A convolution in which each output voxel has a winning orientation."""

    def orientation(self, x: Tensor) -> Tensor:
        """The winning orientation of each output, as an int64 index into `rotation_matrices`."""
        x = private.run_pre_hooks(self, x)
        with torch.no_grad():
            return self._run(x, "argmax")


class GlobalPooling(OrientedLayer):
    """A layer in which one orientation wins for the whole volume."""

    def forward(self, input: Tensor, mask: Tensor | None = None) -> Tensor:
        """Maps [B, in, D, H, W] to [B, out]. A mask weights the mean over space, as in `SLRIConv3d.pooled`."""
        return self._run(input, "orientation", mask)
