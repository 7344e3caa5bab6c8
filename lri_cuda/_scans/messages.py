"""What the user is told: faults, notices and progress."""

from __future__ import annotations

import os
import re
import sys
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Item = TypeVar("Item")
_MOST_ALIKE, _LOG_SECONDS = 5, 10


class ScanError(ValueError):
    """A fault in the user's files. Each line names one."""


def shown(text: object) -> str:
    """On one line, with nothing in it that a terminal would act on."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def folded(text: str) -> str:
    """The same for all spellings that differ in letter case, in Unicode's composition or in outer spaces."""
    return unicodedata.normalize("NFC", unicodedata.normalize("NFKC", text).casefold()).strip()


def listed(items: Iterable[object], most: int = 12) -> str:
    names = list(map(shown, items))
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


@contextmanager
def reading(path: os.PathLike[str]) -> Iterator[None]:
    """Each library has its own kinds of error for a damaged file, and its own warnings, which may quote a header."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (ImportError, ScanError):
        raise
    except Exception as error:
        lines = [line for line in str(error).splitlines() if line.strip()] or [type(error).__name__]
        reason = error.strerror if isinstance(error, OSError) and error.strerror else " ".join(lines[-1].split())
        raise ScanError(f"{shown(path)}: can't be read: {shown(reason[:300])}") from None


class Notices:
    """Warns of each case's notices, but of only a few that differ in nothing but their numbers."""

    def __init__(self) -> None:
        self._counts = Counter[str]()

    def add(self, case: object, notices: Iterable[str]) -> None:
        for notice in notices:
            self._counts[kind := re.sub(r"-?[\d.,e+]*\d", "N", notice)] += 1
            if self._counts[kind] <= _MOST_ALIKE:
                warnings.warn(f"{shown(case)}: {notice}", stacklevel=2)

    def finish(self) -> None:
        for kind, count in self._counts.items():
            if count > _MOST_ALIKE:
                warnings.warn(f"{count - _MOST_ALIKE} more cases: {kind}", stacklevel=2)


def progress(items: Iterable[Item], label: str, total: int, done: int = 0) -> Iterator[Item]:
    """A bar, which in a log is drawn only now and then."""
    from tqdm import tqdm

    in_a_log: dict[str, Any] = {} if sys.stderr.isatty() else {"mininterval": _LOG_SECONDS, "delay": _LOG_SECONDS}
    yield from tqdm(items, label, total, leave=False, initial=done, **in_a_log)
