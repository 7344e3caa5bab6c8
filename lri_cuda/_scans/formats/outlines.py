"""DICOM SEG and RTSTRUCT. Both are drawings on parallel planes, of which the empty ones are left out."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from lri_cuda._scans.formats import dicom
from lri_cuda._scans.formats.labels import Segment, pick
from lri_cuda._scans.messages import ScanError, folded, shown
from lri_cuda._scans.volume import LPS, Scan, shifted


class _Drawing(NamedTuple):
    points: np.ndarray  # [n, 3] in RAS, which span it
    draw: Callable[[np.ndarray, np.ndarray], None]  # onto a plane of pixels, given the affine of that plane


def _ras(points: np.ndarray) -> np.ndarray:
    return points * np.diag(LPS)[:3]


def _indices(points: np.ndarray, affine: np.ndarray) -> np.ndarray:
    return np.linalg.solve(affine[:3, :3], (points - affine[:3, 3]).T).T


def _contour(points: np.ndarray) -> _Drawing:
    def draw(plane: np.ndarray, affine: np.ndarray) -> None:
        """Flips the pixels whose centres are inside, so that a contour within another is a hole."""
        start = _indices(points, affine)[:, :2]
        end, rows = np.roll(start, -1, axis=0), np.arange(plane.shape[1])
        edge, row = np.nonzero((start[:, 1:] <= rows) != (end[:, 1:] <= rows))
        (x, y), (dx, dy) = start[edge].T, (end - start)[edge].T
        crossings = np.zeros((len(plane) + 1, len(rows)), np.uint8)
        np.add.at(crossings, (np.clip(np.ceil(x + (row - y) * dx / dy), 0, len(plane)).astype(int), row), 1)
        plane ^= (crossings.cumsum(0, dtype=np.uint8)[:-1] & 1).view(bool)

    return _Drawing(points, draw)


def _picture(pixels: np.ndarray, frame: dicom.Frame) -> _Drawing:
    own, (width, height) = dicom.affine_of(frame, frame.normal), pixels.shape

    def draw(plane: np.ndarray, affine: np.ndarray) -> None:
        matrix = np.linalg.solve(own, affine)[np.ix_([0, 1, 3], [0, 1, 3])]
        matrix[2] = 0, 0, 1
        plane |= (
            ndimage.affine_transform(
                pixels.astype(np.float32), matrix, output_shape=plane.shape, order=1, mode="grid-constant"
            )
            > 0.499
        )

    corners = np.array([[0, 0, 0], [width, 0, 0], [width, height, 0], [0, height, 0]]) - [0.5, 0.5, 0]
    return _Drawing(corners @ own[:3, :3].T + own[:3, 3], draw)


def _chosen(header: Any, named: dict[int, str], label: str, path: Path) -> int:
    exact = [number for number, name in named.items() if label and folded(name) == folded(label)]
    segments = [Segment(dicom.without_patient(name, header), number) for number, name in named.items()]
    return exact[0] if len(exact) == 1 else pick(segments, label, path).value


def _structure(header: Any, label: str, path: Path) -> list[_Drawing]:
    closed = {
        int(item.ReferencedROINumber): [
            c
            for c in item.get("ContourSequence") or ()
            if c.ContourGeometricType.startswith("CLOSED") and len(c.ContourData) >= 9
        ]
        for item in header.get("ROIContourSequence") or ()
    }
    named = {int(roi.ROINumber): str(roi.get("ROIName") or "") for roi in header.StructureSetROISequence}
    number = _chosen(header, {n: name for n, name in named.items() if label or closed.get(n)}, label, path)
    return [_contour(_ras(np.array(contour.ContourData, float).reshape(-1, 3))) for contour in closed.get(number, ())]


def _segment(header: Any, label: str, path: Path, notices: list[str]) -> tuple[list[_Drawing], np.ndarray]:
    """The frames of the chosen segment, and the affine of a grid on which they lie."""
    named = {int(s.SegmentNumber): str(s.get("SegmentLabel") or "") for s in header.SegmentSequence if s.SegmentNumber}
    number, frames = _chosen(header, named, label, path), list(dicom.frames(path, header))
    if not all(frame.placed for frame in frames):
        raise ValueError("its frames have no position or orientation")
    pixels = header.pixel_array.reshape(-1, header.Rows, header.Columns)
    if header.SegmentationType == "LABELMAP":
        pixels = pixels == number
    else:
        frames = [
            f
            for f in frames
            if dicom.of_frame(header, f.index, "SegmentIdentificationSequence", "ReferencedSegmentNumber")
            in (number, None)
        ]
    top = max((pixels[frame.index].max() for frame in frames), default=0)
    if top and any(((pixels[f.index] > 0) & (pixels[f.index] < top)).any() for f in frames):
        notices.append("its values are fractions, so it is cut at half of the largest")
    drawings = [_picture(top / 2 <= pixels[frame.index].T, frame) for frame in frames if top]
    return drawings, dicom.affine_of(frames[0], frames[0].normal * frames[0].thickness) if frames else np.eye(4)


def _own_grid(drawings: list[_Drawing], scan: Scan) -> np.ndarray:
    """For contours that were drawn on another series: their planes, with pixels finer than the scan's."""
    points = max((drawing.points for drawing in drawings), key=lambda points: np.ptp(points, axis=0).sum())
    normal = np.linalg.svd(points - points.mean(0), full_matrices=False)[2][2]
    axes = scan.affine[:3, :3] / scan.spacing
    across = axes[:, abs(normal @ axes).argmin()]
    across = (across - normal * (across @ normal)) / np.sqrt(1 - (across @ normal) ** 2)
    fine = max(min(scan.spacing.min() / 7, 0.3), np.ptp(points, axis=0).max() / 600)
    depth = scan.spacing[abs(normal @ axes).argmax()]
    return np.vstack(
        [
            np.column_stack([across * fine, np.cross(normal, across) * fine, normal * depth, points.mean(0)]),
            [0, 0, 0, 1],
        ]
    )


def _drawn(drawings: list[_Drawing], affine: np.ndarray, heights: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """On the planes at these heights along a grid's third axis, each drawing on the nearest."""
    planes = np.zeros((len(heights), *sides), bool)
    for drawing in drawings:
        nearest = abs(heights - _indices(drawing.points, affine)[:, 2].mean()).argmin()
        drawing.draw(planes[nearest], shifted(affine, np.array([0, 0, heights[nearest]])))
    return np.moveaxis(planes, 0, 2)


def read(path: Path, scan: Scan, label: str) -> Scan:
    """The chosen structure as ones: on the scan's own slices if it was drawn on those, and otherwise on its own."""
    header, notices = dicom.dataset(path, pixels=True), list[str]()
    drawings, grid = (
        (_structure(header, label, path), None)
        if header.Modality == "RTSTRUCT"
        else _segment(header, label, path, notices)
    )
    if not drawings:
        raise ScanError(f"{shown(path)}: the mask is empty")

    for order in ([0, 1, 2, 3], [0, 2, 1, 3], [1, 2, 0, 3]):  # a converted scan may store its slices along any axis
        affine, shape = scan.affine[:, order], np.array(scan.shape)[order[:3]]
        slices = np.arange(shape[2]) if scan._slices is None or order[2] != 2 else scan._slices
        heights = [_indices(drawing.points, affine)[:, 2] for drawing in drawings]
        used = np.unique([abs(slices - height.mean()).argmin() for height in heights])
        on_slices = all(abs(height - slices[abs(slices - height.mean()).argmin()]).max() < 0.2 for height in heights)
        fine = grid is not None and not np.allclose(
            sorted(np.linalg.norm(grid[:3, :2], axis=0)), sorted(np.linalg.norm(affine[:3, :2], axis=0)), rtol=0.01
        )
        if on_slices and not fine and (len(used) == 1 or np.diff(used).min() == 1 or _refers_to(header, scan._series)):
            planes = _drawn(drawings, affine, slices, shape[:2])
            if scan._slices is not None:
                planes = planes[:, :, abs(np.arange(shape[2])[:, None] - slices).argmin(axis=1)]
            if planes.any():
                return Scan(planes, affine, path, _notices=notices)

    affine = _own_grid(drawings, scan) if grid is None else grid
    levels = np.sort([_indices(drawing.points, affine)[:, 2].mean() for drawing in drawings])
    gaps = np.diff(levels)[np.diff(levels) > 0.03]
    if len(gaps) and (grid is None or not _has_slice_spacing(header)):
        affine = affine * [1, 1, gaps[gaps < 1.5 * gaps.min()].mean(), 1]
    points = _indices(np.concatenate([drawing.points for drawing in drawings]), affine)
    start = np.append(np.floor(points[:, :2].min(axis=0)), points[:, 2].min())
    sides = (points.max(axis=0) - start).round().astype(int) + 1
    if sides.prod(dtype=float) > 2**31:
        raise ValueError("its contours are too far apart, or don't lie on parallel planes")
    affine = shifted(affine, start)
    return Scan(_drawn(drawings, affine, np.arange(sides[2]), sides[:2]), affine, path, _notices=notices)


def _refers_to(header: Any, series: str) -> bool:
    studies = [
        s
        for frame in header.get("ReferencedFrameOfReferenceSequence") or ()
        for s in frame.get("RTReferencedStudySequence") or ()
    ]
    items = [
        *(header.get("ReferencedSeriesSequence") or ()),
        *(item for study in studies for item in study.get("RTReferencedSeriesSequence") or ()),
    ]
    return any(item.get("SeriesInstanceUID") == series for item in items)


def _has_slice_spacing(header: Any) -> bool:
    return bool(dicom.of_frame(header, 0, "PixelMeasuresSequence", "SpacingBetweenSlices"))
