"""All that decides how a call runs: its settings, its shapes, and where it runs. No tensor's value is in it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from lri_cuda._backends.extension import HOST, Target, native
from lri_cuda._config import Config, Operands, table_dtype
from lri_cuda._config.checks import check, check_size
from lri_cuda._geometry import tables
from lri_cuda._geometry.rotations import MIRRORED, rotation_set
from lri_cuda._geometry.tables import Tables


def winner_layout(config: Config, shape: Sequence[int]) -> tuple[tuple[int, ...], torch.dtype]:
    """The shape and type of what the backward pass keeps beside an input of this shape."""
    if not config.record.pooling.oriented:
        return (0,), torch.uint8
    if config.reduce == "orientation":
        return (shape[0], config.out_channels), torch.int32
    short = native.winner_bytes(len(rotation_set(config.rotations).order)) == 1
    return (shape[0], config.out_channels, *config.window.output_grid(shape[2:])), torch.uint8 if short else torch.int16


class Problem:
    def __init__(self, operands: Operands, config: Config, target: Target) -> None:
        x = operands.input
        self.result_shape = check(operands, config)
        check_size(x.shape, config)
        self.config, self.target, self.device = config, target, x.device
        self.on_gpu = target.device != HOST
        self.batch, self.input_grid, self.grid = len(x), tuple(x.shape[2:]), config.window.output_grid(x.shape[2:])
        self.channels, self.filters = operands.weight.shape[1], config.filters // config.groups  # of one group
        self.pair_shape = tuple(operands.weight.shape[2:])  # of the weights of one filter and input channel
        # On CUDA, the mixed path takes such groups as the filters of one.
        whole = config.out_channels == config.groups * config.record.pooling.channels(config.degree)
        self.depthwise = self.on_gpu and config.groups > 1 and self.channels == 1 and whole
        self.masked = operands.mask is not None
        self.rotations = rotation_set(config.rotations)
        self.winner_layout = winner_layout(config, x.shape)
        self.dtype, self.table_dtype = x.dtype, table_dtype(x.dtype)

    def tables(self, path: str) -> Tables:
        config = self.config
        if not config.record.filters.steerable:
            return tables.free_tables(config.size[0], config.rotations)
        build = tables.moment_tables if path in ("moments", "mixed") else tables.direct_tables
        return build(config.geometry.kernel, config.degree, self.pair_shape[0])

    def fields(self, path: str, dtype: torch.dtype) -> dict[str, Any]:
        """The `Problem` of csrc/common/problem.h, for maps of this type."""
        config, kind = self.config, self.config.record
        depthwise = path == "mixed" and self.depthwise
        groups = 1 if depthwise else config.groups
        return {
            "path": path,
            "family": kind.filters.name,
            "pooling": f"global {kind.pooling.name}" if config.reduce == "orientation" else kind.pooling.name,
            "dtype": str(dtype).removeprefix("torch."),
            "summed": config.pooled,
            "absolute": config.absolute,
            "relu": config.reduce == "relu_mean",
            "klein": self.rotations.klein,
            "masked": self.masked,
            "mirrors": self.rotations.mirrors,
            "right_angles": config.rotations.removeprefix(MIRRORED) == "24",
            "depthwise": depthwise,
            "option": kind.pooling.option,
            "ball": bool(config.ball),
            "profiles": self.pair_shape[0],
            "batch": self.batch,
            "groups": groups,
            "channels": self.channels,
            "filters": config.filters // groups,
            "outputs": config.out_channels // groups,
            "degree": config.degree,
            "knots": self.pair_shape[-1],
            "cosets": self.rotations.cosets,
            "taps": kind.filters.taps(config.geometry),
            "input": self.input_grid,
            "output": self.grid,
            "kernel": config.size,
            "stride": config.stride,
            "padding": config.padding[:3],
            "dilation": config.dilation,
        }
