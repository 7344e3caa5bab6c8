"""The paper's preprocessing of a scan."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from lri_cuda import _limits
from lri_cuda._scans.nifti import ScanError, Volume, shown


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
        _limits.positive_real("spacing", self.spacing)
        _limits.integer("crop", self.crop, 1, 512)
        low, high = self.clip
        if not (low < high and math.isfinite(high - low)) or (self.percentiles and not 0 <= low < high <= 100):
            raise ValueError(
                f"clip must be a low and a higher {'percentile' if self.percentiles else 'value'}, got {self.clip}"
            )


def _blurred(data: np.ndarray, scan: Volume, spacing: float) -> np.ndarray:
    """Removes the detail that coarser voxels would alias."""
    return ndimage.gaussian_filter(data, np.clip((spacing / scan.spacing - 1) / 2, 0, data.shape), mode="nearest")


def preprocess(scan: Volume, mask: np.ndarray | None, settings: Preprocessing) -> tuple[Tensor, Tensor]:
    """The image and its weights, each [1, crop, crop, crop]. Without a mask, all of the scan has weight 1.

    The grid is laid out in millimetres, so the order and direction of the stored axes don't matter.
    """
    shape = np.array(scan.data.shape)
    centre = (shape - 1) / 2 if mask is None else np.array([axis.mean() for axis in np.nonzero(mask)])
    offsets = (np.indices((settings.crop,) * 3).reshape(3, -1) - (settings.crop - 1) / 2) * settings.spacing
    points = np.linalg.solve(scan.affine[:3, :3], offsets) + centre[:, None]
    margin = 1 + 2 * settings.spacing / scan.spacing
    first = np.clip(np.floor(points.min(axis=1) - margin), 0, shape).astype(int)
    last = np.clip(np.ceil(points.max(axis=1) + margin) + 1, 0, shape).astype(int)
    region = tuple(map(slice, first, last))

    def sample(data: np.ndarray) -> Tensor:
        blurred = _blurred(data.astype(np.float32), scan, settings.spacing)
        values = ndimage.map_coordinates(blurred, points - first[:, None], order=1, mode="grid-constant")
        return torch.from_numpy(values).view(1, *(settings.crop,) * 3)

    data = scan.data[region]
    low, high = np.percentile(data, settings.clip) if settings.percentiles else settings.clip
    if low == high:
        raise ScanError(f"{shown(scan.path)}: its intensity is {low:g} at both percentiles")
    weights = sample(np.ones_like(data) if mask is None else mask[region])
    if not weights.any():
        raise ScanError(f"{shown(scan.path)}: no part of its mask lies in the crop around the mask's centre")
    return sample((np.clip(data, low, high) - low) / (high - low)), weights
