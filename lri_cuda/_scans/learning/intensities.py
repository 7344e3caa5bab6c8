"""The window that intensities are clipped to, as the training lesions give it, and the scans that don't suit it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lri_cuda._scans.messages import ScanError
from lri_cuda._scans.volume import Scan

_PERCENTILES, _SAMPLED_VOXELS = (0.5, 99.5), 2000  # as in nnU-Net, each lesion counts alike
_AIR, _NO_AIR = (-3100, -700), -100  # the lowest value of a CT, and of one that is stored with an offset
_SHIFTED_LUNG = 100  # with an offset of 1024, even lung lies above it
_VARYING_GAIN = 0.1  # the standard deviation of the logarithm of the scans' levels


class Levels(NamedTuple):
    """What one scan's intensities are like."""

    lowest: float
    near: float  # the median around the lesion
    lesion: float  # and within it
    mean: float  # of the scan, apart from its lowest value, which is often a background
    std: float
    around: float  # the root mean square outside the lesion
    modality: str
    units: str

    @staticmethod
    def of(scan: Scan, near: np.ndarray, inside: np.ndarray) -> Levels:
        lowest, sums = scan._range()[0], np.zeros(3)
        for plane in range(scan.shape[2]):
            values = scan._part(np.s_[:, :, plane]).astype(float)
            values = values[np.isfinite(values) & (values > lowest + 1e-6 * abs(lowest))]
            sums += values.size, values.sum(), np.square(values).sum()
        mean, square = sums[1:] / sums[0] if sums[0] else (lowest, lowest**2)
        own, outside = near[inside], near[~inside] if not inside.all() else near
        std, around = np.sqrt(max(square - mean**2, 0)) or 1, np.sqrt(np.square(outside, dtype=float).mean())
        numbers = map(float, (lowest, np.median(outside), np.median(own), mean, std, around))
        return Levels._make([*numbers, scan._modality, scan._units])


def _is_ct(levels: Sequence[Levels]) -> bool:
    return _AIR[0] <= np.median([each.lowest for each in levels]) <= _AIR[1]


def _has_no_fixed_scale(levels: Sequence[Levels]) -> bool:
    """DICOM says so. Of other files, those count as MR that have no air, and whose level varies from scan to scan."""
    if known := [each for each in levels if each.modality]:
        return not known[0].units and known[0].modality != "CT"
    return not _is_ct(levels) and np.log([each.around + 1e-30 for each in levels]).std() > _VARYING_GAIN


class Window(NamedTuple):
    low: float
    high: float
    per_scan: bool  # whether each scan is first standardised by its own mean and standard deviation, as MR needs

    @staticmethod
    def of(images: Sequence[Tensor], masks: Sequence[Tensor], levels: Sequence[Levels]) -> Window:
        unlimited, rng = Window(-np.inf, np.inf, bool(_has_no_fixed_scale(levels))), np.random.default_rng(0)
        for whole in (False, True):  # lesions that are all of one value need their surroundings
            samples = []
            for image, mask, own in zip(images, masks, levels, strict=True):
                values = unlimited._standardised(image[~image.isnan() & (whole | (mask >= mask.max() / 2))], own)
                samples.append(rng.choice(values.sort().values.numpy(), _SAMPLED_VOXELS))
            low, high = map(float, np.percentile(samples, _PERCENTILES))
            if high - low > 1e-4 * max(abs(low), abs(high)):
                return unlimited._replace(low=low, high=high)
        raise ScanError("every voxel at the training lesions has the same value, so there is nothing to learn from")

    def _standardised(self, image: Tensor, levels: Levels | None) -> Tensor:
        return (image - levels.mean) / levels.std if self.per_scan and levels else image

    def applied(self, image: Tensor, levels: Levels | None) -> Tensor:
        """From 0 to 1. What lies outside the scan is NaN, and becomes 0."""
        return torch.nan_to_num(((self._standardised(image, levels) - self.low) / (self.high - self.low)).clamp(0, 1))

    def __str__(self) -> str:
        return f"{self.low:.4g} to {self.high:.4g}" + " standard deviations of each scan" * self.per_scan


def stored_with_an_offset(levels: Sequence[Levels]) -> list[bool]:
    """Which scans of a cohort of CT have no air, and around their lesion nothing as dark as soft tissue."""
    is_ct = _is_ct(levels)
    return [bool(is_ct and each.lowest > _NO_AIR and each.near > _SHIFTED_LUNG) for each in levels]


class Range(NamedTuple):
    """Of the training scans. `ends` has the least and the most of each of the first three levels."""

    ends: list[list[float]]
    modality: str
    units: str

    @staticmethod
    def of(levels: Sequence[Levels]) -> Range:
        values, known = np.array([each[:3] for each in levels]), next((e for e in levels if e.modality), levels[0])
        return Range(np.stack([values.min(0), values.max(0)], axis=1).tolist(), known.modality, known.units)

    def why_unlike(self, levels: Levels, width: float | None) -> str:
        """Empty if the model can judge this scan. `width` is the window's, unless each scan has its own."""
        if self.modality and levels.modality and (self.modality, self.units) != levels[-2:]:
            own, trained = (" in ".join(filter(None, each[-2:])) for each in (levels, self))
            return f"it is {own}, and the model was trained on {trained}"
        if width is None:
            return ""
        (_, lowest), *others = self.ends
        lifted = levels.lowest > lowest + max(width / 4, 0.4 * abs(lowest))
        margins = [max(high - low, width / 2) for low, high in others]
        apart = [
            not low - m <= value <= high + m for value, (low, high), m in zip(levels[1:3], others, margins, strict=True)
        ]
        if all(apart) or (lifted and (any(apart) or lowest < _AIR[1] < _NO_AIR < levels.lowest)):
            return (
                f"its intensities are unlike those in training: its lesion is at {levels.lesion:.4g} and its lowest "
                f"value {levels.lowest:.4g}, where those were {others[1][0]:.4g} to {others[1][1]:.4g} and at most "
                f"{lowest:.4g}. Is it another modality, or CT that is stored with an offset such as +1024?"
            )
        return ""
