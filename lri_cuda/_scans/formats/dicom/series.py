"""DICOM series and multi-frame files. Slices are placed by their geometry, never by their names or numbers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lri_cuda._scans.formats.dicom import headers, phases, values
from lri_cuda._scans.formats.dicom.frames import Frame, frames_of
from lri_cuda._scans.messages import ScanError, folded, listed, reading, shown
from lri_cuda._scans.volume import Scan, Which

_MISSING = 1.5  # a gap of this many usual steps has room for a slice


def _all_series(path: Path) -> list[list[Frame]]:
    groups, seen = defaultdict[str, list[Frame]](list), set()
    for file in headers.files_in(path) if path.is_dir() else [path]:
        with reading(file):
            header = headers.dataset(file)
            kind = getattr(header.file_meta.get("MediaStorageSOPClassUID"), "keyword", "")
            if "Rows" not in header and "ImageStorage" in kind:
                raise ValueError("it is cut short")
            scout = path.is_dir() and "LOCALIZER" in (header.get("ImageType") or ())
            if "Rows" in header and not scout and header.get("Modality") not in headers.MASKS:
                found = list(frames_of(file, header))
                if (key := (header.get("SOPInstanceUID") or file, *found[0].origin)) not in seen:  # or it is a copy
                    seen.add(key)
                    groups[str(header.get("SeriesInstanceUID"))] += found
    if not groups and path.is_dir():
        raise ValueError("it holds no DICOM image")
    if not groups:
        raise ValueError("it is not an image: give a DICOM SEG or an RTSTRUCT as the mask")
    return list(groups.values())


def _chosen_series(path: Path, wanted: str) -> list[Frame]:
    """`wanted` is its number, description, modality or UID, or its place in the list, as in #2."""
    every, keys = _all_series(path), ("SeriesNumber", "SeriesDescription", "Modality", "SeriesInstanceUID")
    names = [[*(str(each[0].header.get(key) or "") for key in keys), f"#{n}"] for n, each in enumerate(every, start=1)]
    chosen = [each for each, own in zip(every, names, strict=True) if not wanted or folded(wanted) in map(folded, own)]
    if len(chosen) == 1:
        return chosen[0]
    choices = [
        f"{number} '{headers.without_identifiers(text, each[0].header)}' ({modality}, {len(each)} slices, {place})"
        for each, (number, text, modality, _, place) in zip(every, names, strict=True)
    ]
    problem = f"it holds {len(chosen)} series. Which one?" if chosen else f"it holds no series '{shown(wanted)}'."
    raise ScanError(
        f"{shown(path)}: {problem} Give its number, description or UID in a series column or --series, "
        f"from: {listed(choices, most=40)}"
    )


def _stacked(ordered: Sequence[Frame]) -> tuple[np.ndarray, np.ndarray | None]:
    """[slices, rows, columns]: the values, and which of them are padding, if any is."""
    places, padded = defaultdict(list), None
    for place, frame in enumerate(ordered):
        places[frame.path].append(place)
    stack = np.empty((len(ordered), ordered[0].header.Rows, ordered[0].header.Columns), np.float32)
    for path, own in places.items():
        with reading(path):
            if ordered[own[0]].header.get("SamplesPerPixel", 1) != 1:
                raise ValueError("it is a colour image")
            pixels = headers.dataset(path, pixels=True).pixel_array.reshape(-1, *stack.shape[1:])
            for place, frame in ((place, ordered[place]) for place in own):
                stack[place] = values.scaled(frame, pixels[frame.index])
                if (padding := values.padding(frame, pixels[frame.index])) is not None and padding.any():
                    padded = np.zeros(stack.shape, bool) if padded is None else padded
                    padded[place] = padding
    return stack, padded


def _evened(stack: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Interpolated linearly, at these fractional numbers of slices."""
    result = np.empty((len(places), *stack.shape[1:]), np.float32)
    for plane, place in zip(result, places, strict=True):
        below = min(int(place), len(stack) - 2)
        plane[:] = np.float32(below + 1 - place) * stack[below] + np.float32(place - below) * stack[below + 1]
    return result


def _missing(ordered: Sequence[Frame], gaps: np.ndarray) -> np.ndarray:
    """Whether each gap lacks a slice. A wide one between slices that are thicker to match lacks none."""
    thickness = np.array([abs(frame.measure("SliceThickness")) for frame in ordered])
    beside = np.maximum(thickness[1:], thickness[:-1])
    return gaps > _MISSING * np.maximum(np.median(gaps), np.where(beside > thickness.min(), beside, 0))


def _to_suv(stack: np.ndarray, ordered: Sequence[Frame], units: str, notices: list[str]) -> str:
    try:
        stack *= np.array(values.to_suv(ordered, units), np.float32)[:, None, None]
    except LookupError as error:
        notices.append(f"it stays in {units or 'its own units'} rather than SUV, because {error}")
        return units
    return values.SUV


def read(path: Path, which: Which) -> Scan:
    found = _chosen_series(path, which.series)
    size = np.linalg.norm(found[0].axes, axis=0).min()
    for frame in found:
        sides = [(each.header.Rows, each.header.Columns) for each in (frame, found[0])]
        if abs(frame.axes - found[0].axes).max() > 2e-3 * size or sides[0] != sides[1]:
            raise ValueError("the slices of its series differ in size, spacing or orientation")
    volumes = phases.split(found, 0.01 * size)
    ordered = volumes[which.phase_of(len(volumes))]
    first, notices, modality = ordered[0], list[str](), str(ordered[0].header.get("Modality") or "")
    (stack, padded), units = _stacked(ordered), values.units(first)
    if modality == "PT" and which.suv and units != values.SUV:
        units = _to_suv(stack, ordered, units, notices)

    origins = np.array([frame.origin - first.origin for frame in ordered])
    heights, slices, missing, step = origins @ first.normal, None, None, first.normal * (abs(first.step) or 1)
    lacks = next((frame.lacks for frame in ordered if frame.lacks), "")
    if len(ordered) > 1:
        if abs(origins - np.outer(heights / heights[-1], origins[-1])).max() > size / 2:
            raise ValueError("the slices of its series don't lie along one line")
        gaps = np.diff(heights)
        if abs(heights - np.linspace(0, heights[-1], len(heights))).max() > 0.05 * gaps.mean():
            even = np.linspace(0, heights[-1], 1 + round(heights[-1] / max(gaps.min(), np.median(gaps) / 4)))
            places = np.interp(even, heights, np.arange(len(heights)))
            stack, padded = _evened(stack, places), None if padded is None else _evened(padded, places) > 0.01
            slices = heights / heights[-1] * (len(stack) - 1)
            away = abs(even[:, None] - heights).min(axis=1) > np.median(gaps) / 4
            missing = _missing(ordered, gaps)[np.minimum(places.astype(int), len(gaps) - 1)] & away
            notices.append(
                f"its slices are uneven, {gaps.min():.3g} to {gaps.max():.3g} mm apart, or some are missing; they "
                "are resampled"
            )
        step = origins[-1] / (len(stack) - 1)
    else:
        lacks = lacks or ("" if first.step else "SliceThickness")
        notices += ["it is a single slice: for the whole series, give its folder"] if path.is_file() else []
    if lacks or not first.placed:
        notices.append(
            "its header lacks the pixels' size, position or orientation, so defaults are taken: 1 mm, and axial"
        )
    return Scan(
        stack.T, first.affine(step), path, _notices=notices, _placed=first.placed, _lacks=lacks, _slices=slices,
        _missing=missing, _padding=None if padded is None else padded.T, _identity=headers.identity(first.header),
        _modality=modality, _units=units,
    )  # fmt: skip
