"""Finds inputs that a model accepts, and on which it is quick to check."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lri_cuda._layer_base import Layer
from lri_cuda._networks.replacing import copy_of
from lri_cuda._turning import outputs_of, turn_exactly

Arguments = tuple[Any, ...]  # of a model's `forward`
_CUBES = (32, 64, 16, 96, 48, 24, 128)
_CHANNEL_COUNTS = 3  # of the model's first convolutions, which are tried
_PERIOD, _QUICK_SIDE = 32, 64  # a large example first loses multiples of the one, until it is at most the other


def as_arguments(example: Any) -> Arguments:
    arguments = tuple(example) if isinstance(example, (tuple, list)) else (example,)
    if not any(isinstance(value, Tensor) for value in arguments):
        raise TypeError(
            f"example_input must be a tensor or a tuple of the model's arguments, got {type(example).__name__}"
        )
    if not any(_is_volume(value) and value.is_floating_point() and value.numel() for value in arguments):
        found = "; ".join(f"{value.dtype} {list(value.shape)}" for value in arguments if isinstance(value, Tensor))
        raise ValueError(f"example_input must be or hold a floating-point tensor of shape [B, C, D, H, W], got {found}")
    return arguments


def _is_volume(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dim() == 5


def grid_of(arguments: Arguments) -> tuple[int, ...]:
    return tuple(next(filter(_is_volume, arguments)).shape[2:])


def _is_spatial(value: Any, grid: tuple[int, ...]) -> bool:
    return _is_volume(value) or (isinstance(value, Tensor) and value.dim() == 4 and value.shape[1:] == grid)


def turned(arguments: Arguments, matrix: np.ndarray) -> Arguments:
    grid = grid_of(arguments)
    return tuple(turn_exactly(value, matrix) if _is_spatial(value, grid) else value for value in arguments)


def run(model: nn.Module, arguments: Arguments) -> Any:
    """On copies, since a model may change its input."""
    return model(*(value.clone() if isinstance(value, Tensor) else value for value in arguments))


def cause_of(error: Exception) -> str:
    """Its kind and its first line."""
    return type(error).__name__ + ": " + str(error).partition("\n")[0]


def noise(arguments: Arguments, like: Tensor, grid: tuple[int, ...] | None = None, positive: bool = False) -> Arguments:
    """The arguments with new volumes, on this grid or on their own. Floating-point ones get the type of `like`."""
    own = grid_of(arguments)

    def draw(value: Any) -> Any:
        if not _is_spatial(value, own):
            is_tensor = isinstance(value, Tensor)
            return value.to(like if value.is_floating_point() else like.device) if is_tensor else value
        shape = (*value.shape[:-3], *(grid or value.shape[-3:]))
        if not value.is_floating_point():  # labels or a mask, so only its own values are sure to be allowed
            return value.flatten().cpu()[torch.randint(value.numel(), shape)].to(like.device)
        # The smooth part gives the volume a direction, which a model that pools over space would miss in pure noise.
        smooth = F.interpolate(torch.randn(1, math.prod(shape[:-3]), 3, 3, 3), shape[-3:], mode="trilinear")
        values = torch.randn(shape) + 2 * smooth.view(shape)
        return (values.sigmoid() if positive else values).to(like)

    return tuple(map(draw, arguments))


def runnable(model: nn.Module) -> tuple[nn.Module, Tensor]:
    """A copy for evaluation in at least float32, and a tensor of its type on its device."""
    probe = copy_of(model).eval()
    first = next((each for each in probe.parameters() if each.is_floating_point()), torch.empty(0))
    like = torch.empty(0, dtype=torch.promote_types(first.dtype, torch.float32), device=first.device)
    return probe.to(like.dtype), like


class Finder:
    """Tries inputs on the original model. `refusal` is why it didn't run on the first of those that it refused."""

    def __init__(self, model: nn.Module) -> None:
        self._model, self._like = runnable(model)
        self.refusal = ""

    def _accepts(self, arguments: Arguments, finite: bool = False) -> bool:
        try:
            outputs = outputs_of(run(self._model, arguments))
        except Exception as error:  # each model has its own kinds
            self.refusal = self.refusal or cause_of(error)
            return False
        return not finite or all(each.isfinite().all() for each in outputs)

    def cube(self) -> Arguments | None:
        kinds = nn.Conv3d, nn.ConvTranspose3d, Layer
        counts = [module.in_channels for module in self._model.modules() if isinstance(module, kinds)]
        channels = list(dict.fromkeys([*counts, 1]))[:_CHANNEL_COUNTS]
        shapes = [(1, count, *[side] * 3) for count in channels for side in _CUBES]
        cubes = (noise((torch.empty(()).expand(shape),), self._like) for shape in shapes)
        return next(filter(self._accepts, cubes), None)

    def like(self, example: Arguments) -> Arguments | None:
        """Noise of the example's shape, or of a smaller one that the model's strides should treat alike."""
        grid = grid_of(example)
        smaller = tuple(side - _PERIOD * max(0, -(-(side - _QUICK_SIDE) // _PERIOD)) for side in grid)
        first = tuple(value[:1] if isinstance(value, Tensor) and value.dim() else value for value in example)
        for arguments in (first, example):
            for each in dict.fromkeys((smaller, grid)):
                self.refusal = ""
                if self._accepts(found := noise(arguments, self._like, None if each == grid else each)):
                    return found
        return None

    def awkward(self, arguments: Arguments) -> Arguments | None:
        """A neighbouring size, at which the strides leave other voxels over. Many models accept none."""
        grids = [tuple(side + step for side in grid_of(arguments)) for step in (-1, 1, 2)]
        neighbours = (noise(arguments, self._like, grid, positive=True) for grid in grids if min(grid) > 0)
        return next((each for each in neighbours if self._accepts(each, finite=True)), None)
