"""A table of cases, as people save it."""

from __future__ import annotations

import os
from collections import Counter
from pathlib import Path
from typing import Any

from lri_cuda._scans.cases import sheets
from lri_cuda._scans.cases.records import Case, Cohort
from lri_cuda._scans.messages import ScanError, folded, listed, reading, shown

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls")
_OURS = ("image", "mask", "label", "series", "class", "subject")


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


def _cohort(header: list[str], rows: sheets.Rows, base: Path, source: str) -> Cohort:
    keys = list(map(folded, header))
    if twice := [key for key in _OURS if keys.count(key) > 1]:
        raise ScanError(f"{source}: it has {keys.count(twice[0])} columns named '{twice[0]}': keep one")
    rows = [(line, row) for line, row in rows if any(map(str.strip, row)) and list(map(folded, row)) != keys]
    for line, row in rows:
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
        image, mask, label, series = (row[keys.index(key)].strip() if key in keys else "" for key in _OURS[:4])
        filled = [cell.strip() for cell in row if cell.strip()]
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
        cases.append(
            Case(_located(image, base), _located(mask, base) if mask else None, cells, label, series, fault=fault)
        )
    return Cohort(cases, list(columns.values()), notices)


def read(path: Path) -> Cohort:
    with reading(path):
        readings = sheets.readings(path)
    found = []
    for name, rows in readings:
        # A title may be the word itself, so the header is the row with most of our names.
        scores = [
            len({*_OURS} & set(keys)) + (len(keys) > 1) / 2
            if "image" in (keys := [folded(cell) for cell in row if cell.strip()])
            else 0
            for _, row in rows[:100]
        ]
        if any(scores):
            found.append((max(scores), name, rows[scores.index(max(scores)) :]))
    if not found:
        first = next((row for _, rows in readings for _, row in rows if any(row)), [])
        raise ScanError(
            f"{shown(path)}: no row names an 'image' column. The first has: "
            f"{listed(cell[:40] for cell in first) or 'nothing'}"
        )
    if len(found) > 1 and found[0][1]:
        raise ScanError(
            f"{shown(path)}: several sheets have an 'image' column ({listed(name for _, name, _ in found)}): keep one"
        )
    rows = max(found, key=lambda reading: reading[0])[2]
    return _cohort(rows[0][1], rows[1:], path.parent, shown(path))


def of_frame(frame: Any) -> Cohort:
    header = list(map(str, frame.columns))
    if "image" not in map(folded, header):
        raise ScanError(f"cases must have an 'image' column, got: {listed(header)}")
    values = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    return _cohort(
        header, [(line, list(map(sheets.text_of, row))) for line, row in enumerate(values, start=1)], Path(), "cases"
    )
