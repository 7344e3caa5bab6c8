"""A case, and all cases of a command."""

from __future__ import annotations

import hashlib
import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from lri_cuda._scans import formats
from lri_cuda._scans.messages import ScanError, folded, listed, shown
from lri_cuda._scans.volume import Region, Scan


@dataclass(frozen=True, slots=True)
class Case:
    image: Path
    mask: Path | None
    cells: dict[str, str]  # its own columns, as text
    label: str = ""
    series: str = ""
    name: str = ""  # in which its subject is sought
    fault: str = ""  # that is known before any file is read

    @staticmethod
    def of(image: Path, mask: Path | None) -> Case:
        return Case(image, mask, {"image": str(image), "mask": str(mask or "")})

    @property
    def stem(self) -> str:
        return formats.SUFFIX.sub("", self.image.name)

    def read(self, masked: bool = True) -> tuple[Scan, Region | None]:
        if self.fault:
            raise ScanError(self.fault)
        scan = formats.read_scan(self.image, self.series)
        sample = (
            scan._stored[::2, ::2].ravel(order="K")
            if scan._stored.size < 2**22
            else scan._stored[::8, ::8, ::2].ravel(order="K")
        )
        if np.count_nonzero(sample) < sample.size / 2 and len(levels := np.unique(sample)) <= 12 and levels[0] >= 0:
            scan._notices.append(f"it looks like a label map, not a scan: it has only {len(levels)} values")
        return scan, formats.read_mask(self.mask, scan, self.label) if self.mask and masked else None

    def fingerprint(self) -> str:
        """It changes with any of the case's files."""
        digest = hashlib.sha256(ascii((self.label, self.series, self.fault)).encode())
        for path in (self.image, self.mask):
            files = [] if path is None or self.fault else sorted(path.rglob("*")) if path.is_dir() else [path]
            if path and path.suffix.lower() in (".mhd", ".nhdr") and path.parent.is_dir():
                files += sorted(other for other in path.parent.iterdir() if other.name.startswith(path.stem))
            for status, file in ((file.stat(), file) for file in files if file.is_file()):
                digest.update(ascii((os.path.abspath(file), status.st_size, status.st_mtime_ns)).encode())
            digest.update(b"|")
        return digest.hexdigest()[:32]


@dataclass
class Cohort:
    cases: list[Case]
    columns: list[str]
    notices: list[str] = field(default_factory=list)
    sources: list[Path] = field(default_factory=list)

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
