"""Writes files whole or not at all, and never over one of the user's unasked."""

from __future__ import annotations

import csv
import hashlib
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from lri_cuda import __version__
from lri_cuda._scans.messages import ScanError, folded, shown

_PLAIN_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


def check_outputs(folder: Path, names: Iterable[str], overwrite: bool, flag: str = "--out") -> None:
    """Before any long work: the files can be written, and nothing is lost by it."""
    for path in (folder / name for name in names):
        if path.is_dir() or (os.path.lexists(path) and not overwrite):
            raise ScanError(f"{shown(path)} exists; choose another {flag}, or pass --overwrite to replace a file")
    parent = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise ScanError(f"{flag}: {shown(parent)} is not a folder that can be written to")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a file to write, which then takes the place of `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def locked(path: Path, what: str) -> Iterator[None]:
    """Keeps a second run out. Folders that were made only for the lock go with it."""
    import filelock

    made = [folder for folder in path.absolute().parents if not folder.exists()]
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(path).acquire(timeout=0)
    except filelock.Timeout:
        raise ScanError(f"{shown(path.parent)}: another run is writing the same {what}") from None
    with lock:
        try:
            yield
        finally:
            path.unlink(missing_ok=True)
            with suppress(OSError):
                for folder in made:
                    folder.rmdir()


def digest(path: Path) -> str:
    """Empty if there is no such file."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)


def write_json(path: Path, content: Any) -> None:
    write_bytes(path, json.dumps(content, indent=1).encode())


def read_json(path: Path) -> dict[str, Any]:
    """Empty unless it holds an object."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def _cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula. An apostrophe keeps it text."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.8g}"
    if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") and not _PLAIN_NUMBER.fullmatch(value.strip()):
        return f"'{value}"
    return value


def write_csv(file: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with file.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(_cell, columns))
        writer.writerows(map(_cell, row) for row in rows)


def joined_columns(own: Sequence[str], added: Sequence[str]) -> list[str]:
    """A column of the user's that has the name of one of ours is kept as input_NAME."""
    ours, names = {*map(folded, added)}, []
    for name in own:
        if folded(name) in ours:
            while name in own or folded(name) in ours:
                name = f"input_{name}"
        names.append(name)
    return [*names, *added]


def versions() -> dict[str, str]:
    found = {"lri-cuda": __version__}
    for name in ("torch", "numpy", "scipy", "nibabel", "SimpleITK", "pydicom", "scikit-learn"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found
