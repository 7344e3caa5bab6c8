"""DICOM SEG, through highdicom."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from lri_cuda._scans.formats.dicom import headers
from lri_cuda._scans.formats.labels import Segment, pick
from lri_cuda._scans.volume import LPS, Scan


def segments(header: Any) -> list[Segment]:
    named = {int(each.SegmentNumber): str(each.get("SegmentLabel") or "") for each in header.SegmentSequence}
    return [Segment(headers.without_identifiers(name, header), n, typed=name) for n, name in named.items() if n]


def _true_step(header: Any, scan: Scan, normal: np.ndarray) -> float:
    """Empty frames are left out, so those that are there may lie further apart than their slices did."""
    for keyword in ("SpacingBetweenSlices", "SliceThickness"):
        if stated := headers.of_frame(header, 0, "PixelMeasuresSequence", keyword):
            referred = [each.get("SeriesInstanceUID") for each in header.get("ReferencedSeriesSequence") or ()]
            own = abs(normal @ scan.affine[:3, 2])
            return own if scan._identity.series in referred and own > 0 else abs(float(stated))
    return np.inf


def read(path: Path, header: Any, scan: Scan, label: str) -> Scan:
    """The chosen segments, as booleans on the file's own grid."""
    import highdicom

    headers.require_same_body(headers.identity(header), scan, path)
    numbers = [each.value for each in pick(segments(header), label, path)]
    volume = highdicom.seg.Segmentation.from_dataset(header, copy=False).get_volume(
        segment_numbers=numbers, rescale_fractional=False
    )
    notices, full = [], int(header.get("MaximumFractionalValue") or 1)
    shares = volume.array.max(axis=3)
    if ((shares > 0) & (shares < full)).any():
        if shares.max() < full / 2:
            raise ValueError(f"its fractions reach only {shares.max()} of {full}, so no voxel counts")
        notices.append("its values are fractions, so it is cut at half of the maximum")
    inside, affine = (shares >= full / 2).T, LPS @ volume.affine[:, [2, 1, 0, 3]]
    step = np.linalg.norm(affine[:3, 2])
    true = _true_step(header, scan, affine[:3, 2] / step)
    if (factor := round(step / true)) > 1 and abs(step / true - factor) < 0.05:
        spread = np.zeros((*inside.shape[:2], (inside.shape[2] - 1) * factor + 1), bool)
        spread[:, :, ::factor] = inside
        inside, affine = spread, affine / [1, 1, factor, 1]
    return Scan(inside, affine, path, _notices=notices)
