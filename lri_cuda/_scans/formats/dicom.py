"""DICOM series and multi-frame files. Slices are placed by their geometry, never by their names or numbers."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lri_cuda._scans.messages import ScanError, folded, listed, reading, shown
from lri_cuda._scans.volume import LPS, Scan

MASKS = ("SEG", "RTSTRUCT")


def starts_dicom(start: bytes) -> bool:
    """With the preamble, or without one at a first element of group 2 or 8."""
    return start[128:132] == b"DICM" or (
        start[:2] in (b"\x02\x00", b"\x08\x00") and start[3:4] == b"\x00" and b"1.2.840.10008" in start
    )


def is_dicom(path: Path) -> bool:
    with reading(path), path.open("rb") as file:
        return starts_dicom(file.read(1024))


def dataset(path: Path, pixels: bool = False) -> Any:
    import pydicom

    found = pydicom.dcmread(path, stop_before_pixels=not pixels, force=True)
    if "TransferSyntaxUID" not in found.file_meta:
        found.file_meta.TransferSyntaxUID = (
            pydicom.uid.ImplicitVRLittleEndian if found.original_encoding[0] else pydicom.uid.ExplicitVRLittleEndian
        )
    return found


def is_mask(path: Path) -> bool:
    return dataset(path).get("Modality") in MASKS


def files_in(folder: Path) -> list[Path]:
    visible = (
        path
        for path in folder.rglob("*")
        if not any(part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts)
    )
    return sorted(path for path in visible if path.is_file() and is_dicom(path))


def masks_in(folder: Path) -> list[Path]:
    return list(filter(is_mask, files_in(folder)))


def without_patient(text: object, header: Any) -> str:
    """People type names into descriptions, and those would reach messages and tables."""
    birth = str(header.get("PatientBirthDate") or "")
    words = re.findall(r"[^\W\d_]{2,}", str(header.get("PatientName") or ""))
    patterns = [rf"(?<![^\W\d_]){re.escape(word)}(?![^\W\d_])" for word in words]
    if len(birth) == 8:
        year, month, day = birth[:4], birth[4:6], birth[6:]
        patterns += [
            r"\W?".join(map(re.escape, order)) for order in ((year, month, day), (day, month, year), (month, day, year))
        ]
    return re.sub("|".join(patterns), "*", str(text), flags=re.IGNORECASE) if patterns else str(text)


def of_frame(header: Any, frame: int, group: str, keyword: str) -> Any:
    """An attribute, from the frame's own functional groups, the shared ones or the file itself."""
    for groups, index in (
        (header.get("PerFrameFunctionalGroupsSequence"), frame),
        (header.get("SharedFunctionalGroupsSequence"), 0),
    ):
        if groups and index < len(groups) and (items := groups[index].get(group)) and items[0].get(keyword) is not None:
            return items[0].get(keyword)
    return header.get(keyword)


class Frame(NamedTuple):
    path: Path
    header: Any
    index: int  # type: ignore[assignment]
    axes: np.ndarray  # [3, 2]: millimetres to the next column and the next row
    origin: np.ndarray
    placed: bool

    @property
    def normal(self) -> np.ndarray:
        normal = np.cross(*self.axes.T)
        return normal / np.linalg.norm(normal)

    @property
    def thickness(self) -> float:
        """For where neighbours don't tell."""
        given = (
            of_frame(self.header, self.index, "PixelMeasuresSequence", key)
            for key in ("SpacingBetweenSlices", "SliceThickness")
        )
        return next((abs(float(value)) for value in given if value), 1.0)


def frames(path: Path, header: Any) -> Iterator[Frame]:
    count = int(header.get("NumberOfFrames") or 1)
    for index in range(count):
        spacing = of_frame(header, index, "PixelMeasuresSequence", "PixelSpacing")
        cosines = of_frame(header, index, "PlaneOrientationSequence", "ImageOrientationPatient")
        position = of_frame(header, index, "PlanePositionSequence", "ImagePositionPatient")
        axes = (
            np.reshape(np.array(cosines or [1, 0, 0, 0, 1, 0], float), (2, 3)).T
            * np.array(spacing or [1, 1], float)[::-1]
        )
        frame = Frame(
            path, header, index, axes, np.array(position or [0, 0, 0], float), bool(spacing and cosines and position)
        )
        if not position or (count > 1 and "PerFrameFunctionalGroupsSequence" not in header):
            offsets = header.get("GridFrameOffsetVector")
            number = index if count > 1 else int(header.get("InstanceNumber") or 0)
            frame = frame._replace(
                origin=frame.origin
                + frame.normal * (offsets[index] - offsets[0] if offsets else number * frame.thickness)
            )
        yield frame


def _series(path: Path, wanted: str) -> list[Frame]:
    groups, seen = defaultdict[str, list[Frame]](list), set()
    for file in files_in(path) if path.is_dir() else [path]:
        with reading(file):
            header = dataset(file)
            if "Rows" not in header and "ImageStorage" in getattr(
                header.file_meta.get("MediaStorageSOPClassUID"), "keyword", ""
            ):
                raise ValueError("it is cut short")
            other = header.get("Modality") in MASKS or (
                path.is_dir() and "LOCALIZER" in (header.get("ImageType") or ())
            )
            if "Rows" in header and not other:
                found = list(frames(file, header))
                if (key := (header.get("SOPInstanceUID") or file, *found[0].origin)) not in seen:  # or it is a copy
                    seen.add(key)
                    groups[str(header.get("SeriesInstanceUID"))] += found
    if not groups:
        raise ValueError(
            "it holds no DICOM image"
            if path.is_dir()
            else "it is not an image: give a DICOM SEG or an RTSTRUCT as the mask"
        )

    def names(uid: str) -> list[str]:
        return [
            uid,
            *(str(groups[uid][0].header.get(key) or "") for key in ("SeriesNumber", "SeriesDescription", "Modality")),
        ]

    chosen = (
        list(groups)
        if len(groups) == 1
        else [uid for uid in groups if wanted and folded(wanted) in map(folded, names(uid))]
    )
    if len(chosen) != 1:
        choices = [
            f"{names(uid)[1]} '{without_patient(names(uid)[2], members[0].header)}' ({names(uid)[3]}, "
            f"{len(members)} slices, {uid})"
            for uid, members in groups.items()
        ]
        raise ScanError(
            f"{shown(path)}: it holds {len(groups)} series. Which one? Give its number, description or UID in a "
            f"series column or --series, from: {listed(choices, most=40)}"
        )
    return groups[chosen[0]]


def _pixels(path: Path, header: Any) -> tuple[np.ndarray, bool]:
    """[frames, rows, columns], and whether the header's scaling has been applied."""
    with reading(path):
        if header.get("SamplesPerPixel", 1) != 1:
            raise ValueError("it is a colour image")
        try:
            return dataset(path, pixels=True).pixel_array.reshape(-1, header.Rows, header.Columns), False
        except (RuntimeError, NotImplementedError):  # pydicom has no decoder for it, as for lossless JPEG
            import SimpleITK

            image = SimpleITK.ReadImage(str(path), imageIO="GDCMImageIO")
            return SimpleITK.GetArrayFromImage(image).reshape(-1, header.Rows, header.Columns), True


def _stacked(ordered: Sequence[Frame]) -> np.ndarray:
    places = defaultdict(list)
    for place, frame in enumerate(ordered):
        places[frame.path].append(place)
    stack = np.empty((len(ordered), ordered[0].header.Rows, ordered[0].header.Columns), np.float32)
    for path, own in places.items():
        pixels, scaled = _pixels(path, header := ordered[own[0]].header)
        for place in own:
            index = ordered[place].index
            slope, intercept = (
                of_frame(header, index, "PixelValueTransformationSequence", key)
                for key in ("RescaleSlope", "RescaleIntercept")
            )
            stack[place] = pixels[index] if scaled else pixels[index] * float(slope or 1) + float(intercept or 0)
    return stack


def _evened(stack: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Interpolated linearly onto even slices, about as fine as the finest."""
    gaps = np.diff(heights)
    even = np.linspace(heights[0], heights[-1], 1 + round(np.ptp(heights) / max(gaps.min(), np.median(gaps) / 4)))
    result = np.empty((len(even), *stack.shape[1:]), np.float32)
    for plane, place in zip(result, np.interp(even, heights, np.arange(len(heights))), strict=True):
        below = min(int(place), len(heights) - 2)
        plane[:] = stack[below] + np.float32(place - below) * (stack[below + 1] - stack[below])
    return result


def affine_of(frame: Frame, step: np.ndarray) -> np.ndarray:
    return LPS @ np.vstack([np.column_stack([frame.axes, step, frame.origin]), [0, 0, 0, 1]])


def read(path: Path, series: str) -> Scan:
    found = _series(path, series)
    ordered = sorted(found, key=lambda frame: frame.origin @ found[0].normal)
    first, notices, size = ordered[0], [], np.linalg.norm(found[0].axes, axis=0).min()
    for frame in ordered:
        if abs(frame.axes - first.axes).max() > 2e-3 * size or (frame.header.Rows, frame.header.Columns) != (
            first.header.Rows,
            first.header.Columns,
        ):
            raise ValueError("the slices of its series differ in size, spacing or orientation")
    origins = np.array([frame.origin - first.origin for frame in ordered])
    heights = origins @ first.normal
    if (np.diff(heights) < 0.01 * size).any():
        raise ValueError(
            "its series has several slices at one position, as several phases or echoes have: keep one of them"
        )
    stack, slices, step = _stacked(ordered), None, first.normal * first.thickness
    if len(ordered) > 1:
        if abs(origins - np.outer(heights / heights[-1], origins[-1])).max() > size / 2:
            raise ValueError("the slices of its series don't lie along one line")
        gaps = np.diff(heights)
        if abs(heights - np.linspace(0, heights[-1], len(heights))).max() > 0.05 * gaps.mean():
            stack = _evened(stack, heights)
            slices = heights / heights[-1] * (len(stack) - 1)
            notices.append(
                f"its slices are uneven, {gaps.min():.3g} to {gaps.max():.3g} mm apart, or some are missing; they "
                "are resampled"
            )
        step = origins[-1] / (len(stack) - 1)
    elif path.is_file():
        notices.append("it is a single slice: for the whole series, give its folder")
    if not first.placed:
        notices.append(
            "its header lacks the pixels' size, position or orientation, so defaults are taken: 1 mm, and axial"
        )
    return Scan(
        stack.T,
        affine_of(first, step),
        path,
        (1.0, 0.0),
        notices,
        first.placed,
        slices,
        str(first.header.get("SeriesInstanceUID")),
    )
