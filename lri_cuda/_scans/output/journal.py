"""Keeps each finished case of a table as soon as it is done, so that a second run resumes."""

from __future__ import annotations

import json
import sqlite3
from pathlib import Path
from typing import Any


class Journal:
    """A map from text to anything that JSON holds."""

    def __init__(self, path: Path) -> None:
        try:
            self._open(path)
        except sqlite3.DatabaseError:  # all that it held can be computed again
            self.close()
            path.unlink()
            self._open(path)

    def _open(self, path: Path) -> None:
        self._database = sqlite3.connect(path, isolation_level=None)
        self._database.execute("PRAGMA synchronous = OFF")  # a killed process still loses nothing
        self._database.execute("CREATE TABLE IF NOT EXISTS entries (key TEXT PRIMARY KEY, value TEXT)")
        if self._database.execute("PRAGMA integrity_check").fetchone() != ("ok",):
            raise sqlite3.DatabaseError

    def get(self, key: str) -> Any:
        row = self._database.execute("SELECT value FROM entries WHERE key = ?", (key,)).fetchone()
        try:
            return row and json.loads(row[0])
        except ValueError:  # a power cut has torn it
            return None

    def put(self, key: str, value: Any) -> None:
        self._database.execute("INSERT OR REPLACE INTO entries VALUES (?, ?)", (key, json.dumps(value)))

    def clear(self) -> None:
        self._database.execute("DELETE FROM entries")

    def close(self) -> None:
        self._database.close()
