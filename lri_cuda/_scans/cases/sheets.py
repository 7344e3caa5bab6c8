"""The cells of a CSV or .xlsx file, as text."""

from __future__ import annotations

import codecs
import csv
import datetime
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Rows = list[tuple[int, list[str]]]  # each with its line in the file


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content[:2] and len(content) % 2 == 0:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    try:
        return content.decode("utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:  # as Excel saves it on a western Windows
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _parsed(text: str, delimiter: str) -> Rows:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    rows, line = [], 1
    for row in reader:
        rows.append((line, row))
        line = reader.line_num + 1
    if rows and any("\n" in cell for cell in rows[-1][1]) and text.count('"') % 2:
        raise ValueError(f"a quotation mark on line {rows[-1][0]} is never closed")
    return rows


def text_of(value: Any, number_format: str = "") -> str:
    """As the sheet shows it, where that matters: a subject 7 that is formatted as 007 is 007."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, int) and not isinstance(value, bool) and re.fullmatch("0+", number_format):
        return f"{value:0{len(number_format)}d}"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value)


def _sheets(content: bytes) -> Iterator[tuple[str, Rows]]:
    import openpyxl

    for sheet in openpyxl.load_workbook(io.BytesIO(content), data_only=True).worksheets:
        rows = [
            [text_of(cell.value, cell.number_format) for cell in row] for row in sheet.iter_rows(min_row=1, min_col=1)
        ]
        for merged in sheet.merged_cells.ranges:  # one subject over several rows
            for row in rows[merged.min_row : merged.max_row]:
                row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
        if sheet.sheet_state == "visible":
            yield sheet.title, list(enumerate(rows, start=1))


def readings(path: Path) -> list[tuple[str, Rows]]:
    """Each sheet of a workbook by its name, or the text as each delimiter splits it, with no name."""
    content = path.read_bytes()
    if content.startswith(b"PK"):
        return list(_sheets(content))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls or a locked workbook: save it as .xlsx or CSV")
    text = _decoded(content).rstrip("\x1a\0")
    return [("", _parsed(text, delimiter)) for delimiter in ",;\t|"]
