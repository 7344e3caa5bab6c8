"""The fixed bank: what a lesion's row holds. docs/features.md defines each column."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import ndimage

from lri_cuda import Ball, _validate, functional
from lri_cuda._scans import patches, ranges
from lri_cuda._scans.formats.nifti import is_sheared
from lri_cuda._scans.patches import Patch
from lri_cuda._scans.volume import Region, Scan, bounds, shifted

KNOTS, DEGREE = 4, 2
# The knot and the degree of each channel. The knot at the centre has only degree 0.
CHANNELS = [(0, 0), *itertools.product(range(1, KNOTS), range(DEGREE + 1))]
TRIPLES = [(0, 0, 0), (0, 1, 1), (1, 1, 2), (0, 2, 2), (2, 2, 2)]  # the channels of an SSB filter of degree 2
SHAPES = [triple for triple in TRIPLES if 0 not in triple]  # the others are only an energy times degree 0
_EDGE_MM = 1.0  # the width of the blur that softens the mask's edge
_TAIL = 0.01  # blurred weights below this share of the largest are dropped
_SLAB_VOXELS = 1 << 21  # filtered at once
_FLOOR = 1e-30  # keeps the logarithm of an energy finite
_INTENSITIES = ("mean", "sd", "p10", "median", "p90", "rim")


@contextmanager
def _threads_for(voxels: int) -> Iterator[None]:
    """On a small lesion, a second thread would only wait."""
    before = torch.get_num_threads()
    torch.set_num_threads(1 if voxels < 1 << 19 else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _weights(patch: Patch, width: float) -> np.ndarray:
    """[2, ...]: the mask with a soft edge, and the rim around it. A hard edge would move under a rotation."""
    inner, wider = (
        ndimage.gaussian_filter(patch.mask, scale * width / np.array(patch.spacing), truncate=3.0) for scale in (1, 2)
    )
    inner, rim = (np.maximum(values - _TAIL * wider.max(), 0) for values in (inner, wider - inner))
    real = 1 if patch.real is None else patch.real
    has_rim = (rim * real)[patch.mask < 0.5].max(
        initial=0
    ) > 1e-4 * inner.max()  # the mask may fill all that was measured
    return np.stack([inner * real, rim * real * has_rim])


@dataclass(frozen=True)
class Bank:
    radii: tuple[float, ...] = (3.0, 6.0)
    clip: tuple[float, ...] | None = None
    bispectrum: bool = False

    def __post_init__(self) -> None:
        if not self.radii or len({f"{radius:g}" for radius in self.radii}) < len(self.radii):
            raise ValueError(f"radius must be one or more different lengths in mm, got {list(self.radii)}")
        if self.clip is not None and not (len(self.clip) == 2 and self.clip[0] < self.clip[1]):
            raise ValueError(f"clip must be a low and a higher value, got {self.clip}")

    @staticmethod
    def of(radius: Any, clip: Any, bispectrum: bool) -> Bank:
        radii = [
            _validate.positive_real("radius", each)
            for each in (radius if np.iterable(radius) and not isinstance(radius, str) else [radius])
        ]
        return Bank(
            tuple(radii), None if clip is None else tuple(map(float, clip)), _validate.flag("bispectrum", bispectrum)
        )

    def _names(self, radius: float) -> list[str]:
        energies = [f"k{knot}_n{n}_{statistic}" for statistic in ("mean", "spread", "rim") for knot, n in CHANNELS]
        shapes = [f"k{knot}_b{a}{b}{c}_mean" for knot in range(1, KNOTS) for a, b, c in SHAPES]
        return [f"lri_r{radius:g}mm_{name}" for name in (energies + shapes if self.bispectrum else energies)]

    @property
    def columns(self) -> list[str]:
        return [
            "volume_mm3",
            *(f"intensity_{name}" for name in _INTENSITIES),
            *(n for r in self.radii for n in self._names(r)),
        ]

    def measure(
        self, scan: Scan, region: Region | None, maps: dict[str, Patch] | None = None
    ) -> tuple[list[float], str]:
        """The columns' values, and why the scan was resampled. `maps` gets the patch, and each channel's amplitude.

        The rim's values are NaN where no measured voxel lies around the mask.
        """
        width = max(_EDGE_MM, float(f"{scan.spacing.min():.5g}") / 2)
        patch = patches.around(scan, region, 5 * width + max(self.radii))
        if self.clip:
            scan._notices.extend(ranges.doubts(scan, patch.data, patch.mask, self.clip))
            patch = patch._replace(data=patch.data.clip(self.clip[0], self.clip[1]))
        own = patch.data[patch.mask > 0].astype(float)
        reasons = []
        if scan._slices is not None:
            reasons.append("uneven slices")
        if is_sheared(scan.affine):
            reasons.append("sheared")
        patch = patch.unsheared()
        values = [
            region.volume(scan) if region else len(own) * abs(np.linalg.det(scan.affine[:3, :3])),
            own.mean(),
            own.std(),
            *np.percentile(own, [10, 50, 90]),
        ]
        weights = _weights(patch, width)
        values.append(np.average(patch.data, weights=weights[1].astype(float)) if weights[1].any() else math.nan)
        if maps is not None:
            maps["scan"] = patch
        level = np.average(patch.data, weights=weights[0].astype(float))
        patch = patch._replace(data=patch.data - np.float32(level))  # so an offset of all intensities changes nothing
        with _threads_for(patch.data.size):
            for radius in self.radii:
                fitted = patch.fitted(radius, radius / max(DEGREE, KNOTS / 2))
                if fitted is not patch:
                    reasons.append(
                        f"too {'coarse' if fitted.data.size > patch.data.size else 'fine'} for {radius:g} mm"
                    )
                values += self._texture(fitted, weights if fitted is patch else _weights(fitted, width), radius, maps)
        return list(map(float, values)), "; ".join(reasons)

    def _texture(self, patch: Patch, weights: np.ndarray, radius: float, maps: dict[str, Patch] | None) -> list[float]:
        ball, box = Ball(radius, patch.spacing, KNOTS), bounds(weights.sum(0))
        halo = [side // 2 for side in ball.size]
        padded = np.pad(patch.data, [(h, h) for h in halo], "symmetric")[
            tuple(slice(p.start, p.stop + 2 * h) for p, h in zip(box, halo, strict=True))
        ]
        weights, radial = weights[:, *box], torch.eye(KNOTS)[:, None, None]
        settings: dict[str, Any] = {"kernel_size": ball, "max_degree": DEGREE}
        kept = [knot * (DEGREE + 1) + n for knot, n in CHANNELS]
        shaped = [knot * len(TRIPLES) + TRIPLES.index(t) for knot in range(KNOTS - 1) for t in SHAPES]
        sums, amplitude, products, slabs = np.zeros((len(kept), 2)), np.zeros(len(kept)), np.zeros(len(shaped)), []
        depth = max(1, _SLAB_VOXELS // weights[0, 0].size)
        for first in range(0, weights.shape[1], depth):
            x = torch.from_numpy(np.ascontiguousarray(padded[first : first + depth + 2 * halo[0]]))[None]
            share = weights[:, first : first + depth].reshape(2, -1).T.astype(float)
            energies = functional.sse_conv3d(x, radial, **settings)[kept].numpy()
            flat = energies.reshape(len(kept), -1).astype(float)
            sums += flat @ share
            amplitude += np.sqrt(flat) @ share[:, 0]
            if self.bispectrum:
                products += (
                    functional.ssb_conv3d(x, radial[1:], log=False, **settings)[shaped].flatten(1).double().numpy()
                    @ share[:, 0]
                )
            if maps is not None:
                slabs.append(np.sqrt(energies))
        if maps is not None:
            affine = shifted(patch.affine, np.array([part.start for part in box]))
            for (knot, n), values in zip(CHANNELS, np.concatenate(slabs, axis=1), strict=True):
                maps[f"lri_r{radius:g}mm_k{knot}_n{n}"] = Patch(values, patch.mask[box], affine)

        totals = weights.sum((1, 2, 3), dtype=float)
        totals[totals == 0] = math.nan
        (mean, outside), amplitude = np.maximum(sums / totals, _FLOOR).T, amplitude / totals[0]
        spread = np.maximum(mean - amplitude**2, np.maximum(1e-6 * mean, _FLOOR))
        scales = [
            math.sqrt(math.prod(mean[CHANNELS.index((knot, n))] for n in t)) for knot in range(1, KNOTS) for t in SHAPES
        ]
        return [
            *np.log(mean),
            *np.log(spread),
            *np.log(outside),
            *(products / totals[0] / scales if self.bispectrum else ()),
        ]
