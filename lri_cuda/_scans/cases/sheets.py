"""The cells of a CSV or .xlsx file, as text."""

from __future__ import annotations

import codecs
import contextlib
import csv
import datetime
import io
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

Rows = list[tuple[int, list[str]]]  # each with its line in the file
FIRST_ROWS = 100  # among which the header must be
UNCOMPUTED = "\0"  # the text of a formula whose value was never stored


class Reading(NamedTuple):
    """A sheet of a workbook, or a text as one delimiter splits it."""

    sheet: str
    first: Rows
    whole: Callable[[], Rows]


def _decoded(content: bytes, encoding: str | None) -> str:
    import webencodings

    try:
        codec = codecs.lookup(name := encoding or "utf-8")
        text = webencodings.decode(content, webencodings.Encoding(name, codec), "strict")[0].rstrip("\x1a\0")
    except LookupError:
        raise ValueError(f"--encoding {name} is not one of Python's names for an encoding") from None
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise ValueError(
            f"it is not text in {name}. Save it as CSV UTF-8, or pass --encoding, such as --encoding cp1252"
        )
    return text


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    line, row = 1, list[str]()
    try:
        for row in reader:
            yield line, row
            last, line = line, reader.line_num + 1
    except csv.Error:
        raise ValueError(f"a quotation mark on line {line} is never closed") from None
    if any("\n" in cell for cell in row) and text.count('"') % 2:
        raise ValueError(f"a quotation mark on line {last} is never closed")


def _split(text: str, delimiter: str) -> Reading:
    """A wrong delimiter may make a quotation mark seem open, so only the chosen one reads on to the end."""
    first: Rows = []
    with contextlib.suppress(ValueError):
        first.extend(itertools.islice(_rows(text, delimiter), FIRST_ROWS))
    return Reading("", first, lambda: list(_rows(text, delimiter)))


def text_of(value: Any, number_format: str = "") -> str:
    """As the sheet shows it, where that matters: a subject 7 that is formatted as 007 is 007."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, int) and not isinstance(value, bool) and re.fullmatch("0+", number_format):
        return f"{value:0{len(number_format)}d}"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value)


def _sheets(content: bytes) -> Iterator[Reading]:
    import openpyxl

    as_typed = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
    for sheet in openpyxl.load_workbook(io.BytesIO(content), data_only=True).worksheets:
        # A cell that is only formatted counts to a sheet's size, so only the cells with content are visited.
        (typed := as_typed[sheet.title]).reset_dimensions()
        cells: dict[int, dict[int, str]] = {}
        for each in (cell for row in typed.iter_rows() for cell in row if cell.value is not None):
            cell = sheet.cell(each.row, each.column)
            uncomputed = cell.value is None and cell.data_type == "n"
            text = UNCOMPUTED if uncomputed else text_of(cell.value, cell.number_format)
            cells.setdefault(each.row, {})[each.column] = text
        for merged in sheet.merged_cells.ranges:  # one subject over several rows
            for line in (line for line in cells if merged.min_row < line <= merged.max_row):
                cells[line][merged.min_col] = cells.get(merged.min_row, {}).get(merged.min_col, "")
        rows = [(line, [own.get(column, "") for column in range(1, max(own) + 1)]) for line, own in cells.items()]
        if sheet.sheet_state == "visible":
            yield Reading(sheet.title, rows[:FIRST_ROWS], rows.copy)


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def readings(path: Path, encoding: str | None) -> list[Reading]:
    content = path.read_bytes()
    if is_workbook(content):
        return list(_sheets(content))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls or a locked workbook: save it as .xlsx or CSV")
    text = _decoded(content, encoding)
    return [_split(text, delimiter) for delimiter in ",;\t|"]
