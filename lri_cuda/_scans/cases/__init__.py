"""Finds the cases that the user means: the rows of a table, the scans of a folder, or one scan."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from lri_cuda._scans import formats
from lri_cuda._scans.cases import folder, table
from lri_cuda._scans.cases.records import Case, Cohort
from lri_cuda._scans.messages import ScanError, shown

File = str | os.PathLike[str]


def _is_table(path: Path) -> bool:
    if formats.SUFFIX.search(path.name) or not path.is_file():
        return path.suffix.lower() in table.SUFFIXES and not path.is_dir()
    return path.suffix.lower() in table.SUFFIXES or not formats.dicom.is_dicom(path)


def _at(path: Path, given: Sequence[Path], listings: dict[Path, list[Case]]) -> Cohort:
    if _is_table(path):
        return table.read(path)
    if path.is_dir() or not (path.suffix or path.exists()):
        return folder.find(path)
    if path.parent not in listings:
        listings[path.parent] = folder.beside(path.parent)
    siblings = listings[path.parent]
    if any(case.mask == path and case.image in given for case in siblings):  # as `*.nii.gz` lists them
        return Cohort([], [])
    own = next((case for case in siblings if case.image == path), Case.of(path, None))
    return Cohort([own], list(own.cells))


def find_cases(source: Any, mask: File | None = None, label: object = None, series: object = None) -> Cohort:
    """`source` is a data frame, a path, or several paths. `label` and `series` stand in for empty cells."""
    if hasattr(source, "columns"):
        cohort = table.of_frame(source)
    elif isinstance(source, (str, os.PathLike)) or (isinstance(source, Sequence) and source):
        paths = [Path(source)] if isinstance(source, (str, os.PathLike)) else list(map(Path, source))
        if mask is not None:
            if len(paths) > 1 or _is_table(paths[0]):
                raise ValueError("--mask goes with one scan. A table has its masks in a mask column")
            parts = [Cohort([case := Case.of(paths[0], Path(mask))], list(case.cells))]
        else:
            listings: dict[Path, list[Case]] = {}
            parts = [_at(path, paths, listings) for path in paths]
        cohort = Cohort(
            [case for part in parts for case in part.cases],
            list(dict.fromkeys(column for part in parts for column in part.columns)),
            [notice for part in parts for notice in part.notices],
            paths,
        )
    else:
        raise TypeError(f"cases must be a table, a folder, a scan or a data frame, got {type(source).__name__}")
    if not cohort.cases:
        raise ScanError(f"{shown(cohort.sources[0]) if cohort.sources else 'cases'}: it lists no case")
    label, series = ("" if value is None else str(value) for value in (label, series))
    cohort.cases = [replace(case, label=case.label or label, series=case.series or series) for case in cohort.cases]
    return cohort
