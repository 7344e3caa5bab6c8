"""The responses that a narrow S-LRI layer keeps on a GPU, so that its backward pass need not compute them again.

The room for them follows from the settings and the shapes alone, since a compiled graph must hold for any pass. It
comes after the slopes, in one flat float64 tensor. Its first word says whether the forward pass has filled it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lri_cuda._config import Config

MOST_BYTES = 32_000_000
_HEADER = 2  # in float64. It keeps the responses aligned to 16 bytes
_MOST_CHANNELS, _DEGREES, _LEAST_SIDE = 4, (2, 3), 4  # smaller kernels are quick to compute again


def room(config: Config, shape: Sequence[int], on_gpu: bool) -> int:
    """In float64, for an input of this shape. The sides may be symbolic."""
    suits = config.record.steered and config.reduce != "orientation" and config.degree in _DEGREES
    if not (on_gpu and suits and config.groups == 1 and shape[1] <= _MOST_CHANNELS and max(config.size) >= _LEAST_SIDE):
        return 0
    outputs = shape[0] * config.out_channels * math.prod(config.window.output_grid(shape[2:]))
    words = (outputs * (config.degree + 1) ** 2 + 1) // 2
    return _HEADER + words * torch.sym_min(1, (MOST_BYTES // 8 - _HEADER) // torch.sym_max(words, 1))


def slopes_shape(config: Config, shape: Sequence[int], on_gpu: bool) -> tuple[int, ...]:
    """Of the tensor that holds the slopes of a pooled result, and any responses."""
    slopes, more = (2, shape[0], config.out_channels) if config.pooled else (0,), room(config, shape, on_gpu)
    return slopes if isinstance(more, int) and not more else (math.prod(slopes) + more,)


def parts(both: Tensor, words: int, batch: int) -> tuple[Tensor, Tensor | None]:
    """The slopes, and the room of this many words unless it is too small for any responses."""
    slopes, responses = both.split([len(both) - words, words])
    return slopes.view(2, batch, len(slopes) // (2 * batch)), responses if words > _HEADER else None
