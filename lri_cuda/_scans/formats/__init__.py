"""Reads scans and masks. A file's content says what it is, since names come in any letter case, or with no suffix."""

from __future__ import annotations

import gzip
import re
from pathlib import Path

from lri_cuda._scans.formats import dicom, itk, labels, nifti, outlines
from lri_cuda._scans.formats.placing import place
from lri_cuda._scans.messages import ScanError, reading, shown
from lri_cuda._scans.volume import Region, Scan

SUFFIX = re.compile(r"\.(nii(\.gz)?|nrrd|nhdr|mha|mhd)$", re.IGNORECASE)


def _format(path: Path) -> str:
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
    if dicom.starts_dicom(start):
        return "DICOM"
    raise ValueError("it is not a NIfTI, NRRD, MetaImage or DICOM file")


def read_scan(path: Path, series: str = "") -> Scan:
    with reading(path):
        kind = "DICOM" if path.is_dir() else _format(path)
        if kind == "DICOM":
            return dicom.read(path, series)
        scan = nifti.read(path) if kind == "NIfTI" else itk.read(path, kind)[0]
        if len(scan.shape) != 3:
            raise ValueError(f"it must hold one 3D volume, but has shape {list(scan.shape)}")
        return scan


def read_mask(path: Path, scan: Scan, label: str = "") -> Region:
    """The chosen structure on the scan's voxels. What is worth knowing is added to the scan's notices."""
    with reading(path):
        if path.is_dir() and len(found := dicom.masks_in(path)) == 1:
            path = found[0]
        kind = "DICOM" if path.is_dir() else _format(path)
        segments: list[labels.Segment] = []
        if kind == "DICOM" and path.is_file() and dicom.is_mask(path):
            mask, label = outlines.read(path, scan, label), ""
        elif kind in ("Nrrd", "Meta"):
            mask, segments = itk.read(path, kind)
        else:
            mask = nifti.read(path) if kind == "NIfTI" else dicom.read(path, "")
        region = labels.choose(mask, segments, label)
    if not region.inside.size:
        raise ScanError(f"{shown(path)}: the mask is empty")
    placed = place(region, mask, scan)
    scan._notices.extend(f"its mask: {notice}" for notice in mask._notices)
    return placed
