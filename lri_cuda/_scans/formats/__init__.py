"""Reads scans and masks. A file's content says what it is, since names come in any letter case, or with no suffix."""

from __future__ import annotations

import gzip
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lri_cuda._scans.formats import itk, labels, nifti
from lri_cuda._scans.formats.dicom import headers, segmentation, series, structures
from lri_cuda._scans.formats.placing import place
from lri_cuda._scans.messages import ScanError, reading, shown
from lri_cuda._scans.volume import Region, Scan, Which

SUFFIX = re.compile(r"\.(nii(\.gz)?|nrrd|nhdr|mha|mhd)$", re.IGNORECASE)
Source = Path | Scan  # a file or folder, or what is already in memory
_OUTLINES: dict[str, Any] = {"SEG": segmentation, "RTSTRUCT": structures}
_ONLY_VOLUME = Which()


def _format(path: Path) -> str:
    if path.is_dir():
        return "DICOM"
    with path.open("rb") as file:
        start = file.read(1024)
    if start[:2] == b"\x1f\x8b":
        with gzip.open(path) as file:
            start = file.read(1024)
    if start[344:347] == b"n+1" or start[4:7] == b"n+2":
        return "NIfTI"
    if start.startswith(b"NRRD"):
        return "Nrrd"
    if re.search(rb"^\s*NDims\s*=", start, re.MULTILINE):
        return "Meta"
    if headers.starts_dicom(start):
        return "DICOM"
    raise ValueError("it is not a NIfTI, NRRD, MetaImage or DICOM file")


def in_memory(value: Any, name: str) -> Scan | None:
    """A `Scan`, or an image of nibabel or SimpleITK, as a `Scan`. None for anything else."""
    if isinstance(value, Scan):
        return value
    with reading(path := Path(f"<{name}>")):
        if name == "mask" and isinstance(value, np.ndarray):  # as `read_mask` gives it
            return Scan(value, np.eye(4), path, _placed=False)
        if hasattr(value, "dataobj") and hasattr(value, "affine"):
            return nifti.of_image(value, path)
        return itk.of_image(value, path) if hasattr(value, "GetPixelID") else None


def _read(source: Source, which: Which) -> Scan:
    if isinstance(source, Scan):
        return replace(source, _notices=list(source._notices))
    if (kind := _format(source)) == "DICOM":
        return series.read(source, which)
    return nifti.read(source) if kind == "NIfTI" else itk.read(source, kind)


def _path(source: Source) -> Path:
    return source._path if isinstance(source, Scan) else source


def read_scan(source: Source, which: Which = _ONLY_VOLUME) -> Scan:
    with reading(_path(source)):
        scan = _read(source, which)
        if len(scan.shape) not in (3, 4) or scan._stored.dtype.kind not in "biuf":
            raise ValueError(
                f"it must hold a 3D volume of real numbers, but has {scan._stored.dtype} {list(scan.shape)}"
            )
        if len(scan.shape) == 4:
            return replace(scan, _stored=scan._stored[..., which.phase_of(scan.shape[3])])
        if not scan._identity.series:
            which.phase_of(1)
        return scan


def _outline(source: Source) -> tuple[Path, Any] | None:
    """The file and the content of a DICOM SEG or an RTSTRUCT, if the source is one."""
    if isinstance(source, Scan):
        return None
    if source.is_dir() and len(found := headers.masks_in(source)) == 1:
        source = found[0]
    is_outline = source.is_file() and _format(source) == "DICOM" and headers.is_mask(source)
    return (source, headers.dataset(source, pixels=True)) if is_outline else None


def structures_in(source: Source) -> list[tuple[str, str]]:
    """Each label, segment or structure of a mask: the label that chooses it, and its name."""
    with reading(_path(source)):
        outline = _outline(source)
        mask: Any = None if outline else _read(source, _ONLY_VOLUME)
        segments = _OUTLINES[outline[1].Modality].segments(outline[1]) if outline else mask._segments
        if outline or segments:
            return [(f"#{place}", each.name or str(each.value)) for place, each in enumerate(segments, start=1)]
        levels = labels.Levels(mask)
        if levels.is_graded or not levels.whole or (levels.is_binary and len(levels.nonzero) != 1):
            return [("", "")]
        return [(f"{level:.17g}",) * 2 for level in levels.nonzero]  # type: ignore[misc]


def looks_like_labels(scan: Scan) -> int:
    """The number of its values, if it has few and is mostly 0. Otherwise 0."""
    stored = scan._stored
    sample = (stored[::2, ::2] if stored.size < 2**22 else stored[::8, ::8, ::2]).ravel(order="K")
    if np.count_nonzero(sample) >= sample.size / 2 or len(levels := np.unique(sample)) > 12 or levels[0] < 0:
        return 0
    return len(levels)


def read_mask(source: Source, scan: Scan, label: str = "") -> Region:
    """The chosen structure on the scan's voxels. What is worth knowing is added to the scan's notices."""
    path = _path(source)
    with reading(path):
        if outline := _outline(source):
            mask = _OUTLINES[outline[1].Modality].read(*outline, scan, label)
            region = Region.of(mask._stored)
        elif (mask := _read(source, _ONLY_VOLUME))._segments:
            region = labels.of_segments(mask, mask._segments, label)
        else:
            headers.require_same_body(mask._identity, scan, path)
            if len((levels := labels.Levels(mask)).nonzero) > labels.MOST_LEVELS and looks_like_labels(scan):
                raise ScanError(
                    f"{shown(path)}: it looks like a scan, and {shown(scan._path.name)} like a mask: swap them"
                )
            region = levels.choose(label)
    if not region.inside.size:
        raise ScanError(f"{shown(path)}: the mask is empty")
    placed = place(region, mask, scan)
    scan._notices.extend(f"its mask: {notice}" for notice in mask._notices)
    return placed
