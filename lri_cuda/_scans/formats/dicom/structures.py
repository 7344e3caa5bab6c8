"""RTSTRUCT: contours on parallel planes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lri_cuda._scans.formats.dicom import contours, headers
from lri_cuda._scans.formats.labels import Segment, pick
from lri_cuda._scans.messages import ScanError, shown
from lri_cuda._scans.volume import LPS, Scan, shifted

_ON_A_SLICE, _ON_A_CENTRE = 0.2, 0.15  # in voxels. Files round their coordinates, often to 0.1 mm
_ONE_PLANE_MM = 0.15


class _Contour(NamedTuple):
    points: np.ndarray  # [n, 3] in RAS
    structure: int
    toggles: bool


def _closed(header: Any) -> dict[int, list[Any]]:
    return {
        int(item.ReferencedROINumber): [
            c for c in item.get("ContourSequence") or () if "CLOSED" in c.ContourGeometricType
        ]
        for item in header.get("ROIContourSequence") or ()
    }


def segments(header: Any) -> list[Segment]:
    """Those that have contours."""
    named = {int(roi.ROINumber): str(roi.get("ROIName") or "") for roi in header.StructureSetROISequence}
    drawn = [number for number, closed in _closed(header).items() if closed and number in named]
    return [Segment(headers.without_identifiers(named[n], header), n, typed=named[n]) for n in sorted(drawn)]


def _points(contour: Any) -> np.ndarray:
    """Explicit VR has no room for a long list of numbers, so writers store it as bytes."""
    data = contour.ContourData
    numbers = data.rstrip(b" \0").split(b"\\") if isinstance(data, bytes) else data
    return np.array(numbers, float).reshape(-1, 3) * np.diag(LPS)[:3]


def _indices(points: np.ndarray, affine: np.ndarray) -> np.ndarray:
    return np.linalg.solve(affine[:3, :3], (points - affine[:3, 3]).T).T


def _drawn(
    drawn: Sequence[_Contour], affine: np.ndarray, planes: Sequence[int], may_trace: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each contour on its plane of this grid, in the box that holds them all. It also gives that box's first voxel."""
    corners = [_indices(each.points, affine)[:, :2] for each in drawn]
    every = np.concatenate(corners)
    start = np.append(np.floor(every.min(axis=0)), min(planes)).astype(int)
    sides = np.append(np.ceil(every.max(axis=0)), max(planes)).astype(int) - start + 1
    if sides.prod(dtype=float) > 2**31:
        raise ValueError("its contours are too far apart, or don't lie on parallel planes")
    # Programs that trace a mask, such as rt-utils, put every corner on the centre of a border voxel.
    traced = may_trace and bool(abs(every - every.round()).max() < _ON_A_CENTRE)
    groups, inside = defaultdict(list), np.zeros(sides, bool)
    for each, own, plane in zip(drawn, corners, planes, strict=True):
        groups[plane - start[2], each.structure, each.toggles].append((own.round() if traced else own) - start[:2])
    for (plane, _, toggles), members in groups.items():
        inside[:, :, plane] |= contours.filled(members, inside.shape[:2], traced, toggles)
    return inside, start


def _on_the_scans_slices(drawn: Sequence[_Contour], scan: Scan, refers: bool) -> tuple[np.ndarray, np.ndarray] | None:
    for order in ([0, 1, 2, 3], [0, 2, 1, 3], [1, 2, 0, 3]):  # a converted scan may store its slices along any axis
        affine, uneven = scan.affine[:, order], scan._slices if order[2] == 2 else None
        heights = [_indices(each.points, affine)[:, 2] for each in drawn]
        planes = [round(h.mean()) if uneven is None else int(abs(uneven - h.mean()).argmin()) for h in heights]
        nearest = planes if uneven is None else uneven[planes]
        on_slices = all(abs(h - level).max() < _ON_A_SLICE for h, level in zip(heights, nearest, strict=True))
        if on_slices and (refers or min(np.diff(np.unique(planes)), default=1) == 1):
            inside, start = _drawn(drawn, affine, planes, may_trace=True)
            if uneven is not None:  # each even slice takes the nearest real one
                source = abs(np.arange(scan.shape[2])[:, None] - uneven).argmin(axis=1) - start[2]
                kept = np.flatnonzero((source >= 0) & (source < inside.shape[2]))
                inside, start[2] = inside[:, :, source[kept]], min(kept, default=0)
            if inside.any():
                return inside, shifted(affine, start)
    return None


def _on_their_own_planes(drawn: Sequence[_Contour], scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """For contours that were drawn on another series, with pixels finer than the scan's."""
    centred = np.concatenate([each.points - each.points.mean(0) for each in drawn])
    normal, axes = np.linalg.svd(centred, full_matrices=False)[2][-1], scan.affine[:3, :3] / scan.spacing
    across = axes[:, abs(normal @ axes).argmin()]
    across = (across - normal * (across @ normal)) / np.sqrt(1 - (across @ normal) ** 2)
    fine = max(min(scan.spacing.min() / 7, 0.3), np.ptp(centred, axis=0).max() / 600)
    levels = np.array([each.points.mean(0) @ normal for each in drawn])
    ordered = np.sort(levels)
    planes = np.array([each.mean() for each in np.split(ordered, 1 + np.flatnonzero(np.diff(ordered) > _ONE_PLANE_MM))])
    depth, gaps = scan.spacing[abs(normal @ axes).argmax()], np.diff(planes)
    if len(gaps):
        depth = np.ptp(planes) / (gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).round().sum()
    origin = drawn[int(levels.argmin())].points.mean(0)
    affine = np.vstack(
        [np.column_stack([across * fine, np.cross(normal, across) * fine, normal * depth, origin]), [0, 0, 0, 1]]
    )
    numbers = ((levels - levels.min()) / depth).round().astype(int).tolist()
    inside, start = _drawn(drawn, affine, numbers, may_trace=False)
    return inside, shifted(affine, start)


def _refers_to(header: Any, series: str) -> bool:
    frames = header.get("ReferencedFrameOfReferenceSequence") or ()
    studies = [study for frame in frames for study in frame.get("RTReferencedStudySequence") or ()]
    items = [item for study in studies for item in study.get("RTReferencedSeriesSequence") or ()]
    return any(
        item.get("SeriesInstanceUID") == series for item in (*items, *header.get("ReferencedSeriesSequence", ()))
    )


def read(path: Path, header: Any, scan: Scan, label: str) -> Scan:
    """The chosen structures as booleans: on the scan's own slices if they were drawn on those, or else on their own."""
    numbers, closed = [each.value for each in pick(segments(header), label, path)], _closed(header)
    listed = [each.get("FrameOfReferenceUID") for each in header.get("ReferencedFrameOfReferenceSequence") or ()]
    for roi in (roi for roi in header.StructureSetROISequence if roi.ROINumber in numbers):
        frame = roi.get("ReferencedFrameOfReferenceUID") or (listed[0] if len(listed) == 1 else "")
        headers.require_same_body(headers.identity(header, str(frame or "")), scan, path)
    drawn = [
        _Contour(_points(each), number, each.ContourGeometricType.endswith("XOR"))
        for number in numbers
        for each in closed.get(number, ())
        if each.get("ContourData")
    ]
    if not drawn:
        raise ScanError(f"{shown(path)}: the mask is empty")
    found = _on_the_scans_slices(drawn, scan, _refers_to(header, scan._identity.series))
    return Scan(*(found or _on_their_own_planes(drawn, scan)), path)
