"""Finds DICOM files, and reads their headers."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from lri_cuda._scans.messages import ScanError, reading, shown
from lri_cuda._scans.volume import Identity, Scan

MASKS = ("SEG", "RTSTRUCT")
_IDENTIFIERS = re.compile("PatientID|PatientTelephone|PatientAddress|AccessionNumber|StudyID|AdmissionID|MedicalRecord")
_SHORTEST_IDENTIFIER = 3  # a shorter one would also hide the 1 of "T1", and identifies nobody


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


def of_frame(header: Any, frame: int, group: str, keyword: str = "") -> Any:
    """An attribute, from the frame's own functional groups, the shared ones or the file itself.

    Without a keyword, it gives the group's own sequence.
    """
    for groups, index in (
        (header.get("PerFrameFunctionalGroupsSequence"), frame),
        (header.get("SharedFunctionalGroupsSequence"), 0),
    ):
        if groups and index < len(groups) and (items := groups[index].get(group)):
            if not keyword:
                return items
            if items[0].get(keyword) is not None:
                return items[0].get(keyword)
    return header.get(keyword or group)


def without_identifiers(text: object, header: Any) -> str:
    """People type names, numbers and dates into descriptions, and those would reach messages and tables."""
    patterns = [r"\d+(\.\d+){4,}", r"\d{6,}"]  # a UID, or any long number
    for element in (each for part in (header, *header.get("OtherPatientIDsSequence", ())) for each in part):
        for value in map(str, element.value if element.VM > 1 else [element.value] if element.VR != "SQ" else []):
            if element.VR == "PN":
                patterns += [rf"(?<![^\W\d_]){re.escape(w)}(?![^\W\d_])" for w in re.findall(r"[^\W\d_]{2,}", value)]
            elif element.VR == "DA" and len(value) == 8:
                year, month, day = value[:4], value[4:6], value[6:]
                orders = (year, month, day), (day, month, year), (month, day, year)
                patterns += [r"\W?".join(map(re.escape, order)) for order in orders]
            elif element.VM and _IDENTIFIERS.search(element.keyword) and len(value) >= _SHORTEST_IDENTIFIER:
                parts = re.findall(r"[^\W_]+", value)
                patterns += [r"[\W_]*".join(parts), *re.findall(r"\d{4,}", value)] if parts else []
    return re.sub("|".join(sorted(patterns, key=len, reverse=True)), "*", str(text), flags=re.IGNORECASE)


def identity(header: Any, frame: str = "") -> Identity:
    patient = str(header.get("PatientID") or "").strip()
    return Identity(
        patient, frame or str(header.get("FrameOfReferenceUID") or ""), str(header.get("SeriesInstanceUID"))
    )


def require_same_body(mask: Identity, scan: Scan, path: Path) -> None:
    """Coordinates mean something only within one patient's frame of reference."""
    for what, own, other in zip(("patient", "frame of reference"), mask, scan._identity, strict=False):
        if own and other and own != other:
            raise ScanError(
                f"{shown(path)}: it belongs to another {what} than {shown(scan._path.name)}. Give the scan that it was "
                "drawn on, or register it to this one and save it as NIfTI"
            )
