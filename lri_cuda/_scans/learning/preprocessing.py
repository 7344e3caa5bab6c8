"""The paper's preprocessing of a scan."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from lri_cuda import _validate
from lri_cuda._scans import patches, ranges
from lri_cuda._scans.messages import ScanError, shown
from lri_cuda._scans.volume import Region, Scan, bounds, shifted


@dataclass(frozen=True)
class Preprocessing:
    """A cube of `crop` voxels of `spacing` mm around the mask's centre, along the patient's axes.

    Intensities are clipped to `clip`, which becomes 0 to 1. With `percentiles`, as MR needs, `clip` holds
    percentiles of each scan's own voxels within the crop's reach.
    """

    spacing: float = 1.0
    crop: int = 64
    clip: tuple[float, float] = (-1000.0, 400.0)
    percentiles: bool = False

    def __post_init__(self) -> None:
        _validate.positive_real("spacing", self.spacing)
        _validate.integer("crop", self.crop, 1, 512)
        low, high = self.clip
        if not (low < high and math.isfinite(high - low)) or (self.percentiles and not 0 <= low < high <= 100):
            raise ValueError(
                f"clip must be a low and a higher {'percentile' if self.percentiles else 'value'}, got {self.clip}"
            )


class Crop(NamedTuple):
    image: Tensor  # [1, crop, crop, crop]
    weights: Tensor  # the same. Without a mask, all of the scan has weight 1
    affine: np.ndarray
    volume: float  # of the whole mask, in mm³


def _sampled(data: np.ndarray, to_data: np.ndarray, blur: np.ndarray, side: int) -> Tensor:
    """The blur removes the detail that coarser voxels would alias. Only what the data reaches is interpolated."""
    data = ndimage.gaussian_filter(data.astype(np.float32), np.clip(blur, 0, data.shape), mode="nearest")
    result = np.zeros((side,) * 3, np.float32)
    corners = np.array(list(itertools.product(*((part.start - 1, part.stop) for part in bounds(data)), [1]))).T
    reach = np.linalg.solve(to_data, corners)[:3]
    first, last = (np.clip(ends, 0, side).astype(int) for ends in (np.floor(reach.min(1)), np.ceil(reach.max(1)) + 1))
    if (last > first).all():
        result[tuple(map(slice, first, last))] = ndimage.affine_transform(
            data, shifted(to_data, first), output_shape=tuple(last - first), order=1, mode="grid-constant"
        )
    return torch.from_numpy(result)[None]


def preprocess(scan: Scan, region: Region | None, settings: Preprocessing) -> Crop:
    """The grid is laid out in millimetres, so the order and direction of the stored axes don't matter."""
    shape, half = np.array(scan.shape), (settings.crop - 1) / 2
    centre = (shape - 1) / 2 if region is None else region.centre
    affine = np.diag([*[settings.spacing] * 3, 1.0])
    affine[:3, 3] = shifted(scan.affine, centre)[:3, 3] - half * settings.spacing
    to_scan = np.linalg.solve(scan.affine, affine)
    reach = half * abs(to_scan[:3, :3]).sum(axis=1) + 1 + 2 * settings.spacing / scan.spacing
    first = np.clip(np.floor(centre - reach), 0, shape).astype(int)
    last = np.clip(np.ceil(centre + reach) + 1, 0, shape).astype(int)
    to_scan[:3, 3] -= first

    mask = None if region is None else region.within(first, last - first)
    data = patches.finite_part(scan, tuple(map(slice, first, last)), mask)
    low, high = np.percentile(data, settings.clip) if settings.percentiles else settings.clip
    if low == high:
        raise ScanError(f"{shown(scan._path)}: its intensity is {low:g} at both percentiles")
    mask = np.ones_like(data) if mask is None else mask
    image, weights = (
        _sampled(values, to_scan, (settings.spacing / scan.spacing - 1) / 2, settings.crop)
        for values in ((np.clip(data, low, high) - low) / (high - low), mask)
    )
    if not weights.any():
        raise ScanError(
            f"{shown(scan._path)}: no part of its mask lies in the crop around the mask's centre: raise --crop, "
            "or give each lesion a row"
        )
    if not settings.percentiles:
        scan._notices.extend(ranges.doubts(scan, data, mask, settings.clip))
    return Crop(image, weights, affine, math.nan if region is None else region.volume(scan))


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
