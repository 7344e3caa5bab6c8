"""The paper's preprocessing of a scan."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from lri_cuda import _validate
from lri_cuda._scans import patches, ranges
from lri_cuda._scans.learning.intensities import Levels
from lri_cuda._scans.messages import ScanError, shown
from lri_cuda._scans.volume import Region, Scan, bounds, corners, shifted

_WINDOW_REACH, _STRIDE = 4, 2  # of the paper's nodule networks
_MOST_VOXELS = 2**26  # of a crop that follows its mask
_HALF = 0.49  # many voxels are covered by exactly one half, where rounding must not decide


@dataclass(frozen=True)
class Preprocessing:
    """A cube of `crop` voxels of `spacing` mm around the mask's centre, along the patient's axes.

    Intensities are clipped to `clip`, which becomes 0 to 1. With `percentiles`, `clip` holds percentiles of each
    scan's own voxels within the crop's reach. With `crop=None`, the crop holds all of the mask, or without one all of
    the scan. With `clip=None`, the window comes from the lesions. `train` and `ScanFolder` do both by default.
    """

    spacing: float = 1.0
    crop: int | None = 65
    clip: tuple[float, float] | None = (-1000.0, 400.0)
    percentiles: bool = False

    def __post_init__(self) -> None:
        _validate.positive_real("spacing", self.spacing)
        if self.crop is not None:
            _validate.integer("crop", self.crop, 1, 512)
        low, high = self.clip or (math.nan, math.nan)
        ordered = low < high and math.isfinite(high - low)
        if not (0 <= low < high <= 100 if self.percentiles else ordered or self.clip is None):
            raise ValueError(
                f"clip must be a low and a higher {'percentile' if self.percentiles else 'value'}, got {self.clip}"
            )


class Crop(NamedTuple):
    image: Tensor  # [1, D, H, W]. Without `clip` it has the scan's own values, and NaN outside the scan
    weights: Tensor  # the same shape. Without a mask, all of the scan has weight 1
    affine: np.ndarray
    volume: float  # of the whole mask, in mm³
    levels: Levels


def _sampled(data: np.ndarray, to_data: np.ndarray, blur: np.ndarray, sides: np.ndarray, outside: Any) -> np.ndarray:
    """The blur removes the detail that coarser voxels would alias. Only what the data reaches is interpolated."""
    data = ndimage.gaussian_filter(data.astype(np.float32), np.clip(blur, 0, data.shape), mode="nearest")
    box = bounds(data) if outside == "grid-constant" else tuple(slice(0, side) for side in data.shape)
    result, around = np.zeros(sides, np.float32), corners(data[box].shape, 1)
    around[:3] += [[part.start] for part in box]
    reach = np.linalg.solve(to_data, around)[:3]
    first, last = (np.clip(ends, 0, sides).astype(int) for ends in (np.floor(reach.min(1)), np.ceil(reach.max(1)) + 1))
    if (last > first).all():
        result[tuple(map(slice, first, last))] = ndimage.affine_transform(
            data, shifted(to_data, first), output_shape=tuple(last - first), order=1, mode=outside
        )
    return result


def _centre(scan: Scan, region: Region | None) -> np.ndarray:
    return (np.array(scan.shape) - 1) / 2 if region is None else region.centre


def sides_around(scan: Scan, region: Region | None, spacing: float) -> np.ndarray:
    """Of a crop that holds every window which reads the mask. Its centre is a window's centre, as with 65 voxels."""
    start, shape = (np.zeros(3), scan.shape) if region is None else (region.start, region.inside.shape)
    offsets = corners(shape, 1)[:3].T + start - _centre(scan, region)
    reach = abs(offsets @ scan.affine[:3, :3].T).max(axis=0) / spacing
    sides = 2 * (_STRIDE * np.ceil(reach / _STRIDE - 1e-3).astype(int) + _WINDOW_REACH) + 1
    if sides.prod(dtype=float) > _MOST_VOXELS:
        what = "its mask" if region else "it has no mask, and all of it"
        raise ScanError(
            f"{shown(scan._path)}: {what} would take {' x '.join(map(str, sides))} voxels of {spacing:g} mm, and the "
            f"limit is {_MOST_VOXELS:,}: train with a larger --spacing{'' if region else ', or give masks'}"
        )
    return sides


def preprocess(scan: Scan, region: Region | None, settings: Preprocessing) -> Crop:
    """The grid is laid out in millimetres, so the order and direction of the stored axes don't matter."""
    patches.require_measurable(scan, region)
    sides = np.full(3, settings.crop) if settings.crop else sides_around(scan, region, settings.spacing)
    shape, half, centre = np.array(scan.shape), (sides - 1) / 2, _centre(scan, region)
    affine = np.diag([*[settings.spacing] * 3, 1.0])
    affine[:3, 3] = shifted(scan.affine, centre)[:3, 3] - half * settings.spacing
    to_scan = np.linalg.solve(scan.affine, affine)
    # A scan's own percentiles don't depend on the size of its lesion.
    seen = np.maximum(half, (Preprocessing.crop or 0) // 2) if settings.percentiles and not settings.crop else half
    reach = abs(to_scan[:3, :3]) @ seen + 1 + 2 * settings.spacing / scan.spacing
    first = np.clip(np.floor(centre - reach), 0, shape).astype(int)
    last = np.clip(np.ceil(centre + reach) + 1, 0, shape).astype(int)
    to_scan[:3, 3] -= first

    mask = None if region is None else region.within(first, last - first)
    data, real = patches.measured_part(scan, tuple(map(slice, first, last)), mask)
    mask = (np.ones(data.shape, bool) if mask is None else mask) & (True if real is None else real)
    sampled = partial(_sampled, to_data=to_scan, blur=(settings.spacing / scan.spacing - 1) / 2, sides=sides)
    weights = sampled(mask, outside="grid-constant")
    if not weights.any():
        raise ScanError(
            f"{shown(scan._path)}: no part of its mask lies in the crop around the mask's centre: raise --crop, "
            "or give each lesion a row"
        )
    if settings.clip is None:
        within = sampled(np.ones_like(data), outside="grid-constant") > _HALF
        image = np.where(within, sampled(data, outside="nearest"), np.nan)
    else:
        low, high = np.percentile(data, settings.clip) if settings.percentiles else settings.clip
        if low == high:
            raise ScanError(f"{shown(scan._path)}: its intensity is {low:g} at both percentiles")
        image = sampled((np.clip(data, low, high) - low) / (high - low), outside="grid-constant")
        scan._notices.extend([] if settings.percentiles else ranges.doubts(scan, data, mask, settings.clip))
    volume = math.nan if region is None else region.volume(scan)
    return Crop(
        torch.from_numpy(image)[None], torch.from_numpy(weights)[None], affine, volume, Levels.of(scan, data, mask)
    )


def share_within(scan: Scan, region: Region, affine: np.ndarray, low: float, high: float) -> float:
    """The share of the mask's voxels that lies between these indices of a crop."""
    to_crop = np.linalg.solve(affine, shifted(scan.affine, region.start))
    grids: tuple[np.ndarray, ...] = np.indices(region.inside.shape, np.float32, sparse=True)
    inside = region.inside.copy()
    for row in to_crop[:3].astype(np.float32):
        inside &= (
            abs(sum(factor * grid for factor, grid in zip(row, grids, strict=False)) + row[3] - (low + high) / 2)
            <= (high - low) / 2
        )
    return np.count_nonzero(inside) / np.count_nonzero(region.inside)
