"""A table of cases, as people save it."""

from __future__ import annotations

import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from lri_cuda._scans import formats
from lri_cuda._scans.cases import sheets
from lri_cuda._scans.cases.records import Case, Cohort
from lri_cuda._scans.messages import ScanError, folded, listed, reading, shown
from lri_cuda._scans.volume import Which

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls")
_OURS = ("image", "mask", "label", "series", "phase", "class", "subject")
_MASK_COLUMN = re.compile(r"mask|seg|roi|label|contour|outline|struct|annotation|(?<![a-z])(gt|rs)(?![a-z])")
_SCAN_FILE = re.compile(rf"{formats.SUFFIX.pattern}|\.dcm$", re.IGNORECASE)


def _located(text: str, base: Path) -> Path:
    """A path that was typed elsewhere may have backslashes, another letter case, or accents composed otherwise."""
    text = text.strip().strip('"')
    if os.path.lexists(base / text):
        return base / text
    path = base / os.path.expanduser(text.replace("\\", "/"))
    found = Path(path.anchor)
    for part in path.parts[bool(path.anchor) :]:
        if not os.path.lexists(found / part):
            alike = (
                [name for name in os.listdir(found) if folded(name) == folded(part)]
                if os.access(found, os.R_OK) and os.path.isdir(found)
                else []
            )
            if len(alike) != 1:
                return path
            part = alike[0]
        found /= part
    return found


def _refuse_unused_masks(header: list[str], rows: sheets.Rows, base: Path, source: str) -> None:
    """Without a mask column the whole scan counts, which is not what a table with masks under another name means."""
    for index, key in enumerate(map(folded, header)):
        cells = [row[index].strip() for _, row in rows if key != "image" and len(row) > index and row[index].strip()]
        named_so = _MASK_COLUMN.search(key) and any(
            cell == sheets.UNCOMPUTED or (re.search(r"[/\\]", cell) and _located(cell, base).exists())
            for cell in cells[:9]
        )
        if named_so or any(map(_SCAN_FILE.search, cells)):
            raise ScanError(
                f"{source}: it has no mask column, but '{shown(header[index])}' lists files. If those are the masks, "
                "name that column mask. If the whole scans should count, add a mask column that is empty"
            )


def _cohort(header: list[str], rows: sheets.Rows, base: Path, source: str) -> Cohort:
    keys = list(map(folded, header))
    if twice := [key for key in _OURS if keys.count(key) > 1]:
        raise ScanError(f"{source}: it has {keys.count(twice[0])} columns named '{twice[0]}': keep one")
    rows = [
        (line, row)
        for line, row in rows
        if any(map(str.strip, row)) and list(map(folded, row + [""] * (len(keys) - len(row)))) != keys
    ]
    if "mask" not in keys:
        _refuse_unused_masks(header, rows, base, source)
    for line, row in rows:
        if empty := [key for key, cell in zip(keys, row, strict=False) if cell == sheets.UNCOMPUTED and key in _OURS]:
            raise ScanError(
                f"{source}: the {empty[0]} in line {line} is a formula with no stored value. Open the workbook in a "
                "spreadsheet program, and save it"
            )
        row[:] = [cell.replace(sheets.UNCOMPUTED, "") for cell in row]
        if any(map(str.strip, row[len(header) :])):
            raise ScanError(
                f"{source}: line {line} has {len(row)} cells, but the header has {len(header)}. "
                "Put quotation marks around a cell that holds the delimiter"
            )
    columns, seen = {}, Counter[str]()
    for index, name in enumerate(header):
        if name.strip() or any(row[index:][:1] not in ([], [""]) for _, row in rows):
            seen[name := keys[index] if keys[index] in _OURS else name.strip() or f"column {index + 1}"] += 1
            columns[index] = (
                header[index].strip() if name in _OURS else name if seen[name] == 1 else f"{name} ({seen[name]})"
            )
    cases, notices = [], []
    for line, row in rows:
        row = row + [""] * (len(header) - len(row))
        image, mask, label, series, phase = (row[keys.index(key)].strip() if key in keys else "" for key in _OURS[:5])
        if not (filled := [cell.strip() for cell in row if cell.strip()]):
            continue
        remark = (
            len(filled) == 1
            and len(columns) > 1
            and not (image and os.path.lexists(_located(image, base)))
            and (not image or " " in image)
        )
        if remark or (row[0].startswith("#") and not (image and os.path.lexists(_located(image, base)))):
            notices.append(f"{source}: line {line} is skipped as a remark: {shown(filled[0][:60])}")
            continue
        fault = "" if image else f"{source}: line {line} has no image"
        cells = {name: row[index] for index, name in columns.items()}
        paths = _located(image, base), _located(mask, base) if mask else None
        cases.append(Case(*paths, cells, label, Which(series, phase), fault=fault))
    return Cohort(cases, list(columns.values()), notices)


def is_text(path: Path) -> bool:
    with reading(path), path.open("rb") as file:
        return not sheets.is_workbook(file.read(4))


def _header_score(row: list[str]) -> float:
    """A title may be the word itself, so the header is the row with most of our names."""
    keys = [folded(cell) for cell in row if cell.strip()]
    return len({*_OURS} & set(keys)) + (len(keys) > 1) / 2 if "image" in keys else 0


def read(path: Path, encoding: str | None) -> Cohort:
    with reading(path):
        readings = sheets.readings(path, encoding)
    scores = [[_header_score(row) for _, row in each.first] for each in readings]
    found = [(each, own) for each, own in zip(readings, scores, strict=True) if any(own)]
    if not found:
        first = next((row for each in readings for _, row in each.first if any(row)), [])
        raise ScanError(
            f"{shown(path)}: no row names an 'image' column. The first has: "
            f"{listed(cell[:40] for cell in first) or 'nothing'}"
        )
    if len(found) > 1 and found[0][0].sheet:
        names = listed(each.sheet for each, _ in found)
        raise ScanError(f"{shown(path)}: several sheets have an 'image' column ({names}): keep one")
    best, own = max(found, key=lambda pair: max(pair[1]))
    with reading(path):
        (_, header), *rows = best.whole()[own.index(max(own)) :]
    if best.sheet:  # its cells can't have slipped into another column
        header = header + [""] * (max((len(row) for _, row in rows), default=0) - len(header))
    return _cohort(header, rows, path.parent, shown(path))


def of_frame(frame: Any) -> Cohort:
    """Its image and mask cells may also be images in memory."""
    header, held = list(map(str, frame.columns)), {}
    if "image" not in map(folded, header):
        raise ScanError(f"cases must have an 'image' column, got: {listed(header)}")

    def text_of(line: int, column: str, value: Any, is_given: bool) -> str:
        if folded(column) in ("image", "mask") and (scan := formats.in_memory(value, f"{folded(column)}{line}")):
            held[name := f"<{folded(column)}{line}>"] = scan
            return name
        return sheets.text_of(value) if is_given else ""

    both = zip(frame.astype(object).to_numpy(), frame.notna().to_numpy(), strict=True)
    rows = [(n, [text_of(n, *each) for each in zip(header, *row, strict=True)]) for n, row in enumerate(both, start=1)]
    cohort = _cohort(header, rows, Path(), "cases")
    cohort.cases = [replace(case, held=(held.get(str(case.image)), held.get(str(case.mask)))) for case in cohort.cases]
    return cohort
