"""A call's settings, shapes and types. With the device, they decide how it runs. No tensor's value does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from lri_cuda._config import Config, Operands, table_dtype
from lri_cuda._config.checks import check, check_size
from lri_cuda._geometry.rotations import MIRRORED, rotation_set
from lri_cuda._paths.extension import native


class Wanted(NamedTuple):
    """The gradients that a backward pass is asked for. The bias's needs no kernel."""

    input: bool = False
    weight: bool = False
    coefficients: bool = False


def winner_layout(config: Config, shape: Sequence[int]) -> tuple[tuple[int, ...], torch.dtype]:
    """The shape and type of what the backward pass keeps beside an input of this shape. All passes share them."""
    if not config.record.pooling.oriented:
        return (0,), torch.uint8
    if config.reduce == "orientation":
        return (shape[0], config.out_channels), torch.int32
    short = native.winner_bytes(len(rotation_set(config.rotations).order)) == 1
    return (shape[0], config.out_channels, *config.window.output_grid(shape[2:])), torch.uint8 if short else torch.int16


class Problem:
    def __init__(self, operands: Operands, config: Config) -> None:
        x = operands.input
        self.result_shape = check(operands, config)
        check_size(x.shape, config)
        self.config, self.kind, self.geometry = config, config.record, config.geometry
        self.location = x.device  # of the tensors
        self.batch, self.input_grid, self.grid = len(x), tuple(x.shape[2:]), config.window.output_grid(x.shape[2:])
        self.input_shape = tuple(x.shape)
        self.channels, self.filters = operands.weight.shape[1], config.filters // config.groups  # of one group
        self.pair_shape = tuple(operands.weight.shape[2:])  # the weights of one filter and input channel
        self.masked = operands.mask is not None
        self.rotations = rotation_set(config.rotations)
        self.winner_layout = winner_layout(config, x.shape)
        self.dtype, self.table_dtype = x.dtype, table_dtype(x.dtype)

    def needs_responses(self, wanted: Wanted) -> bool:
        """Whether a backward pass must compute the responses again. A winner tells the rest without them."""
        return wanted.coefficients or not self.kind.pooling.oriented or self.config.reduce == "orientation"

    def fields(self, dtype: torch.dtype) -> dict[str, Any]:
        """The `Problem` of csrc/common/problem.h, for an input of this type."""
        config, kind = self.config, self.kind
        return {
            "family": kind.filters.name,
            "pooling": f"global {kind.pooling.name}" if config.reduce == "orientation" else kind.pooling.name,
            "dtype": str(dtype).removeprefix("torch."),
            "summed": config.pooled,
            "absolute": config.absolute,
            "relu": config.reduce == "relu_mean",
            "half_turns": self.rotations.half_turns,
            "masked": self.masked,
            "mirrors": self.rotations.mirrors,
            "right_angles": config.rotations.removeprefix(MIRRORED) == "24",
            "option": kind.pooling.option,
            "ball": bool(config.ball),
            "profiles": self.pair_shape[0],
            "batch": self.batch,
            "groups": config.groups,
            "channels": self.channels,
            "filters": self.filters,
            "outputs": config.out_channels // config.groups,
            "degree": config.degree,
            "knots": self.pair_shape[-1],
            "cosets": self.rotations.cosets,
            "taps": kind.filters.taps(self.geometry),
            "input": self.input_grid,
            "output": self.grid,
            "kernel": config.size,
            "stride": config.stride,
            "padding": config.padding[:3],
            "dilation": config.dilation,
        }
