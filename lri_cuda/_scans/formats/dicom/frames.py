"""Where each frame of a DICOM file lies."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lri_cuda._scans.formats.dicom.headers import of_frame
from lri_cuda._scans.volume import LPS


class Frame(NamedTuple):
    path: Path
    header: Any
    index: int  # type: ignore[assignment]
    axes: np.ndarray  # [3, 2]: millimetres to the next column and the next row
    origin: np.ndarray
    placed: bool  # whether the header gives its position and orientation
    lacks: str  # what the header would need to give the size of a voxel

    def get(self, group: str, keyword: str = "") -> Any:
        return of_frame(self.header, self.index, group, keyword)

    @property
    def normal(self) -> np.ndarray:
        normal = np.cross(*self.axes.T)
        return normal / np.linalg.norm(normal)

    def measure(self, keyword: str) -> float:
        """SliceThickness or SpacingBetweenSlices, or 0. The second is negative if the frames run against the normal."""
        return float(self.get("PixelMeasuresSequence", keyword) or 0)

    @property
    def step(self) -> float:
        """To the next frame, for where neighbours don't tell."""
        return self.measure("SpacingBetweenSlices") or abs(self.measure("SliceThickness"))

    def affine(self, step: np.ndarray) -> np.ndarray:
        return LPS @ np.vstack([np.column_stack([self.axes, step, self.origin]), [0, 0, 0, 1]])


def frames_of(path: Path, header: Any) -> Iterator[Frame]:
    count = int(header.get("NumberOfFrames") or 1)
    detector: Any = (header.get("DetectorInformationSequence") or [{}])[0]  # where SPECT keeps its geometry
    for index in range(count):
        spacing = of_frame(header, index, "PixelMeasuresSequence", "PixelSpacing")
        cosines, position = (
            of_frame(header, index, group, keyword) or detector.get(keyword)
            for group, keyword in (
                ("PlaneOrientationSequence", "ImageOrientationPatient"),
                ("PlanePositionSequence", "ImagePositionPatient"),
            )
        )
        sized = bool(spacing) and min(spacing) > 0
        axes = np.reshape(np.array(cosines or [1, 0, 0, 0, 1, 0], float), (2, 3)).T
        axes = axes * np.array(spacing if sized else [1, 1], float)[::-1]
        origin, lacks = np.array(position or [0, 0, 0], float), "" if sized else "PixelSpacing"
        frame = Frame(path, header, index, axes, origin, bool(cosines and position), lacks)
        if not position or (count > 1 and "PerFrameFunctionalGroupsSequence" not in header):
            offsets = header.get("GridFrameOffsetVector") if count > 1 else None
            number = index if count > 1 else int(header.get("InstanceNumber") or 0)
            height = offsets[index] - offsets[0] if offsets else number * (frame.step or 1)
            lacks = lacks or ("" if offsets or frame.step else "distance between its slices")
            frame = frame._replace(origin=origin + frame.normal * height, lacks=lacks)
        yield frame
