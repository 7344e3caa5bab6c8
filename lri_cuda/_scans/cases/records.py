"""A case, and all cases of a command."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from lri_cuda._scans import formats
from lri_cuda._scans.formats import itk
from lri_cuda._scans.messages import ScanError, folded, listed, shown
from lri_cuda._scans.volume import Region, Scan, Which


def source_of(value: Any, name: str) -> formats.Source:
    """A path, or an image in memory."""
    if isinstance(value, (str, os.PathLike)):
        return Path(value)
    if (scan := formats.in_memory(value, name)) is None:
        raise TypeError(
            f"{name} must be a path, a Scan, or an image of nibabel or SimpleITK, got {type(value).__name__}"
        )
    return scan


@dataclass(frozen=True, slots=True)
class Case:
    image: Path
    mask: Path | None
    cells: dict[str, str]  # its own columns, as text
    label: str = ""
    which: Which = Which()  # noqa: RUF009 - it can't be changed
    name: str = ""  # in which its subject is sought
    fault: str = ""  # that is known before any file is read
    held: tuple[Scan | None, Scan | None] = (None, None)  # what is in memory. The paths are then only names

    @staticmethod
    def of(image: formats.Source, mask: formats.Source | None) -> Case:
        paths: Any = [each._path if isinstance(each, Scan) else each for each in (image, mask)]
        held: Any = tuple(each if isinstance(each, Scan) else None for each in (image, mask))
        return Case(paths[0], paths[1], {"image": str(paths[0]), "mask": str(paths[1] or "")}, held=held)

    @property
    def sources(self) -> tuple[formats.Source, formats.Source | None]:
        return self.held[0] or self.image, self.held[1] or self.mask

    def anchored(self) -> Case:
        """With absolute paths, since a worker that is used again has kept its own current folder."""
        image = self.image if self.held[0] else self.image.absolute()
        return replace(self, image=image, mask=self.mask if self.held[1] or not self.mask else self.mask.absolute())

    @property
    def stem(self) -> str:
        return formats.SUFFIX.sub("", self.image.name)

    def read(self, masked: bool = True) -> tuple[Scan, Region | None]:
        if self.fault:
            raise ScanError(self.fault)
        scan, mask = formats.read_scan(self.sources[0], self.which), self.sources[1]
        if levels := formats.looks_like_labels(scan):
            scan._notices.append(f"it looks like a label map, not a scan: it has only {levels} values")
        return scan, formats.read_mask(mask, scan, self.label) if mask and masked else None

    def fingerprint(self) -> str:
        """It changes with any of the case's files, also with one that has the size and the time of the file before."""
        digest = hashlib.sha256(ascii((self.label, tuple(self.which), self.fault)).encode())
        for source in self.sources:
            if isinstance(source, Scan):
                digest.update(source._digest().encode() + source.affine.tobytes() + ascii(source._segments).encode())
            for file in _files_of(source) if isinstance(source, Path) and not self.fault else ():
                status = file.stat()
                marks = os.path.abspath(file), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
                digest.update(ascii(marks).encode())
            digest.update(b"|")
        return digest.hexdigest()[:32]


def _files_of(path: Path) -> list[Path]:
    found = sorted(path.rglob("*")) if path.is_dir() else [path]
    if re.search(r"\.(mh[ad]|nhdr|nrrd)$", path.name, re.IGNORECASE):
        with contextlib.suppress(OSError, ValueError, TypeError):  # reading the case will name the fault
            found += itk.data_files(path)
    return [file for file in found if file.is_file()]


@dataclass
class Cohort:
    cases: list[Case]
    columns: list[str]
    notices: list[str] = field(default_factory=list)
    sources: list[Path] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)  # which the user gave for all cases, for the record

    def needing_masks(self) -> Cohort:
        """A missing mask must not silently become the whole scan."""
        cases = [
            case if case.mask or case.fault else replace(case, fault=f"{shown(case.image)}: its mask is missing")
            for case in self.cases
        ]
        return replace(self, cases=cases)

    def has(self, name: str) -> bool:
        return folded(name) in map(folded, self.columns)

    def column(self, name: str) -> list[str]:
        matches = [column for column in self.columns if column == name] or [
            c for c in self.columns if folded(c) == folded(name)
        ]
        if len(matches) != 1:
            raise ScanError(
                f"the cases have {'several' if matches else 'no'} '{shown(name)}' column, among: "
                f"{listed(self.columns, 40)}"
            )
        return [case.cells.get(matches[0], "").strip() for case in self.cases]
