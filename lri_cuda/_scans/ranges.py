"""Notices a scan whose intensities don't suit the range that it is clipped to."""

from __future__ import annotations

import numpy as np

from lri_cuda._scans.volume import Scan


def doubts(scan: Scan, near: np.ndarray, mask: np.ndarray, clip: tuple[float, ...]) -> list[str]:
    """`near` surrounds the mask. CT has negative values; PET, MR and CT with an offset of 1024 have none."""
    (low, high), (least, most) = clip, scan._range()
    outside = (near < low) | (near > high)
    unsigned = low < 0 and np.isfinite(low) and least > 0.05 * low
    if not unsigned and not (outside.mean() > 0.5 and outside[mask > 0].mean() > 0.5):
        return []
    return [
        f"its intensities range from {least:.4g} to {most:.4g}, which doesn't suit clipping to {low:g} to {high:g}. "
        "Is it another modality, or CT that is stored with an offset such as +1024?"
    ]
