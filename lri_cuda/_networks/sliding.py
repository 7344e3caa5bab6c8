"""Inference on a large volume, in tiles that lie symmetrically."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lri_cuda import _limits, _validate
from lri_cuda._config.checks import require_tensor
from lri_cuda._torch_private import pytree
from lri_cuda._warnings import warn_once

_LEAST_WEIGHT = 1e-3  # of the Gaussian along one axis, so that a tile's corner still counts


def _starts(side: int, tile: int, overlap: float) -> list[int]:
    """A mirror image of the axis has the same ones. A tile that can't lie in the middle lies on both sides of it."""
    slack = side - tile
    if slack <= 0:
        return sorted({slack // 2, slack - slack // 2})
    gaps = math.ceil(slack / max(1, int(tile * (1 - overlap))))
    lower = [(2 * slack * index + gaps - 1) // (2 * gaps) for index in range(gaps // 2 + 1)]  # rounded to the nearest
    return sorted({*lower, *(slack - start for start in lower)})


def _three(name: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, (tuple, list, torch.Size)) else [value] * 3
    if len(values) != 3:
        raise ValueError(f"{name} must be one value or three, got {value!r}")
    return values


def _weights(tile: Sequence[int], mode: str, sigma_scale: Any) -> Tensor:
    if mode not in ("constant", "gaussian"):
        raise ValueError(f"mode must be 'constant' or 'gaussian', got {mode!r}")
    if mode == "constant":
        return torch.ones(tuple(tile))
    sigmas = [_validate.positive_real("sigma_scale", each) for each in _three("sigma_scale", sigma_scale)]
    offsets = [(torch.arange(side) - (side - 1) / 2) / (sigma * side) for side, sigma in zip(tile, sigmas, strict=True)]
    return torch.einsum("d,h,w->dhw", *(torch.exp(-each.square() / 2).clamp(min=_LEAST_WEIGHT) for each in offsets))


def sliding_window_inference(
    inputs: Tensor,
    roi_size: int | Sequence[int | None],
    sw_batch_size: int,
    predictor: Callable[..., Any],
    overlap: float | Sequence[float] = 0.25,
    mode: str = "constant",
    sigma_scale: float | Sequence[float] = 0.125,
    padding_mode: str = "constant",
    cval: float = 0.0,
    sw_device: torch.device | str | None = None,
    device: torch.device | str | None = None,
    **kwargs: Any,
) -> Any:
    """MONAI's function of this name, with tiles that lie symmetrically. So an equivariant model stays equivariant.

    Most tilers start at one corner and push the last tile back inside, which a rotation of the scan changes.

    Args:
        inputs: [B, C, D, H, W]. A side that is shorter than the tile is padded, with `padding_mode` and `cval`.
        roi_size: the tile. It should be a cube. A side of None or -1 is the volume's own.
        sw_batch_size: how many tiles go to `predictor` at once.
        predictor: gives a map of the tile's size, or a list or dict of them. It also gets `kwargs`.
        overlap: the least share of a tile that the next one covers.
        mode: "constant" or "gaussian", which trusts a tile's middle most. `sigma_scale` is its width, in tiles.
        sw_device: where the tiles go, and `device` where the result is put together. By default both are the input's.

    >>> sliding_window_inference(torch.ones(1, 1, 5, 20, 9), 8, 4, lambda tile: 2 * tile).unique()
    tensor([2.])
    """
    require_tensor("inputs", inputs)
    if inputs.dim() != 5 or not inputs.numel():
        raise ValueError(f"inputs must have shape [B, C, D, H, W], got {list(inputs.shape)}")
    grid, overlaps, sizes = inputs.shape[2:], _three("overlap", overlap), _three("roi_size", roi_size)
    tile = [
        side if size in (None, -1) else _validate.integer("roi_size", size, 1, _limits.MAX_LENGTH)
        for side, size in zip(grid, sizes, strict=True)
    ]
    at_once = _validate.integer("sw_batch_size", sw_batch_size, 1, _limits.MAX_LENGTH)
    if not all(0 <= each < 1 for each in overlaps):
        raise ValueError(f"overlap must be at least 0 and below 1, got {overlap!r}")
    if len(set(sizes)) > 1:
        warn_once(f"roi_size={roi_size} is no cube, so the result follows only the rotations that keep its shape")
    device, sw_device = device or inputs.device, sw_device or inputs.device
    weights = _weights(tile, getattr(mode, "value", mode), sigma_scale).to(device)

    margins = [max(0, -(-(size - side) // 2)) for side, size in zip(grid, tile, strict=True)]
    x, padding_mode = inputs.as_subclass(Tensor), getattr(padding_mode, "value", padding_mode)
    if any(margins):
        widths = [margin for margin in reversed(margins) for _ in range(2)]
        x = F.pad(x, widths, padding_mode, cval if padding_mode == "constant" else None)
    axes = [
        [slice(start + margin, start + margin + size) for start in _starts(side, size, share)]
        for side, size, share, margin in zip(grid, tile, overlaps, margins, strict=True)
    ]
    boxes, total_weight = list(itertools.product(*axes)), weights.new_zeros(x.shape[2:])
    for box in boxes:
        total_weight[box] += weights

    places: list[Any] = [(sample, slice(None), *box) for sample in range(len(x)) for box in boxes]
    totals: list[Tensor] = []
    for first in range(0, len(places), at_once):
        chosen = places[first : first + at_once]
        maps, structure = pytree.tree_flatten(predictor(torch.stack([x[at] for at in chosen]).to(sw_device), **kwargs))
        for each in maps:
            if not isinstance(each, Tensor) or (len(each), *each.shape[2:]) != (len(chosen), *tile):
                found = list(each.shape) if isinstance(each, Tensor) else type(each).__name__
                raise ValueError(f"predictor must give maps of shape [{len(chosen)}, C, *{tile}], got {found}")
        totals = totals or [
            weights.new_zeros(len(x), each.shape[1], *x.shape[2:], dtype=torch.promote_types(each.dtype, weights.dtype))
            for each in maps
        ]
        for total, each in zip(totals, maps, strict=True):
            for at, one in zip(chosen, each.as_subclass(Tensor).to(device), strict=True):
                total[at] += one * weights

    inner: Any = (..., *(slice(margin, margin + side) for margin, side in zip(margins, grid, strict=True)))
    results = [total.div_(total_weight)[inner] for total in totals]
    if type(inputs) is not Tensor:  # such as MONAI's MetaTensor, whose affine the result keeps
        blanks = (inputs.narrow(1, 0, 1).repeat(1, each.shape[1], 1, 1, 1).to(each) for each in results)
        results = [blank.copy_(each) for blank, each in zip(blanks, results, strict=True)]
    return pytree.tree_unflatten([each.contiguous() for each in results], structure)
