"""Finds the cases that the user means: the rows of a table, the scans of a folder, or one scan."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from lri_cuda._scans import formats
from lri_cuda._scans.cases import folder, table
from lri_cuda._scans.cases.records import Case, Cohort, source_of
from lri_cuda._scans.formats.dicom import headers
from lri_cuda._scans.messages import ScanError, folded, shown
from lri_cuda._scans.volume import Scan, Which


class Options(NamedTuple):
    """What the user has said of all cases. `label`, `series` and `phase` stand in for a table's empty cells."""

    label: Any = None
    series: Any = None
    phase: Any = None
    each_label: bool = False
    encoding: str | None = None
    suv: bool = True


def text_of(value: Any) -> str:
    return "" if value is None else ",".join(map(str, value)) if isinstance(value, (list, tuple)) else str(value)


def _is_table(path: Path | Scan) -> bool:
    if isinstance(path, Scan):
        return False
    if formats.SUFFIX.search(path.name) or not path.is_file():
        return path.suffix.lower() in table.SUFFIXES and not path.is_dir()
    return path.suffix.lower() in table.SUFFIXES or not headers.is_dicom(path)


def _at(path: Path | Scan, given: Sequence[Any], listings: dict[Path, list[Case]], encoding: str | None) -> Cohort:
    if isinstance(path, Scan):
        return Cohort([case := Case.of(path, None)], list(case.cells))
    if _is_table(path):
        return table.read(path, encoding)
    if path.is_dir() or not (path.suffix or path.exists()):
        return folder.find(path)
    if path.parent not in listings:
        listings[path.parent] = folder.beside(path.parent)
    siblings = listings[path.parent]
    if any(case.mask == path and case.image in given for case in siblings):  # as `*.nii.gz` lists them
        return Cohort([], [])
    own = next((case for case in siblings if case.image == path), Case.of(path, None))
    return Cohort([own], list(own.cells))


def _found(source: Any, mask: Any, encoding: str | None) -> Cohort:
    is_frame, several = hasattr(source, "columns"), isinstance(source, (list, tuple)) and len(source) > 0
    items = [] if is_frame else source if several else [source]
    sources = [source_of(item, "cases" if not several else f"case {n}") for n, item in enumerate(items, start=1)]
    if encoding and not any(_is_table(each) and table.is_text(each) for each in sources if isinstance(each, Path)):
        raise ValueError("--encoding goes with a CSV table, and there is none")
    if mask is not None and (is_frame or len(sources) > 1 or _is_table(sources[0])):
        raise ValueError("--mask goes with one scan. A table has its masks in a mask column")
    if is_frame:
        return table.of_frame(source)
    if mask is not None:
        parts = [Cohort([case := Case.of(sources[0], source_of(mask, "mask"))], list(case.cells))]
    else:
        listings: dict[Path, list[Case]] = {}
        parts = [_at(each, sources, listings, encoding) for each in sources]
    return Cohort(
        [case for part in parts for case in part.cases],
        list(dict.fromkeys(column for part in parts for column in part.columns)),
        [notice for part in parts for notice in part.notices],
        [each for each in sources if isinstance(each, Path)],
    )


def _may_be_dicom(case: Case) -> bool:
    return case.held[0] is None and not formats.SUFFIX.search(case.image.name)


def _refuse_idle(cases: Sequence[Case], options: Options) -> None:
    """An option that changes no case was meant to do something else."""
    if options.each_label and options.label is not None:
        raise ValueError("--label and --each-label exclude each other")
    unlabelled = any(case.mask and not case.label for case in cases)
    for flag, given, applies, needs in (
        ("--label", options.label is not None, unlabelled, "a mask and no label of its own"),
        ("--each-label", options.each_label, unlabelled, "a mask and no label of its own"),
        (
            "--series",
            options.series is not None,
            any(_may_be_dicom(case) and not case.which.series for case in cases),
            "DICOM files and no series of its own",
        ),
        ("--phase", options.phase is not None, any(not case.which.phase for case in cases), "an empty phase"),
        ("--no-suv", not options.suv, any(map(_may_be_dicom, cases)), "DICOM files"),
    ):
        if given and not applies:
            raise ValueError(f"{flag} applies to nothing, since no case has {needs}")
    if options.phase is not None and not (text_of(options.phase).isdecimal() and int(options.phase) > 0):
        raise ValueError(f"--phase must be a number from 1 on, got {options.phase!r}")


def _for_each_label(case: Case, column: str) -> Iterator[Case]:
    if case.fault or case.label or (mask := case.sources[1]) is None:
        yield case
        return
    try:
        found = formats.structures_in(mask) or [("", "")]  # reading an empty mask will say so
    except ScanError as error:
        found, case = [("", "")], replace(case, fault=str(error))
    yield from (replace(case, label=label, cells=case.cells | {column: name}) for label, name in found)


def find_cases(source: Any, mask: Any = None, options: Options = Options()) -> Cohort:  # noqa: B008 - it is frozen
    """`source` is a data frame, or one or several paths or images."""
    cohort = _found(source, mask, options.encoding)
    if not cohort.cases:
        raise ScanError(f"{shown(cohort.sources[0]) if cohort.sources else 'cases'}: it lists no case")
    _refuse_idle(cohort.cases, options)
    label, series, phase = map(text_of, options[:3])
    cohort.cases = [
        replace(
            case,
            label=case.label or label,
            which=Which(case.which.series or series, case.which.phase or phase, options.suv),
        )
        for case in cohort.cases
    ]
    cohort.options = {
        "mask": "" if mask is None else str(cohort.cases[0].mask),
        "label": label,
        "series": series,
        "phase": phase,
        "each_label": options.each_label,
        "suv": options.suv,
    }
    if options.each_label:
        column = next((name for name in cohort.columns if folded(name) == "label"), "label")
        cohort.columns = list(dict.fromkeys([*cohort.columns, column]))
        cohort.cases = [each for case in cohort.cases for each in _for_each_label(case, column)]
    return cohort
