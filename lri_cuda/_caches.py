"""Caches that are bounded in bytes, so that a process which meets ever new shapes stops growing."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import sparse

Value = TypeVar("Value")
_ENTRY_BYTES = 2048  # Python's own objects


def size_of(value: Any) -> int:
    """The bytes of the arrays and strings in a value, which may be a tuple or a dataclass of them."""
    if sparse.issparse(value):
        return size_of((value.data, value.indices, value.indptr))
    if isinstance(value, tuple):
        return sum(map(size_of, value))
    if hasattr(value, "__dataclass_fields__"):
        return size_of(tuple(vars(value).values()))
    return value.nbytes if isinstance(value, np.ndarray) else len(value) if isinstance(value, str) else 0


@dataclass(slots=True)
class _Entry(Generic[Value]):
    value: Value
    size: int
    used: bool = True  # since it was last passed over


class Cache(Generic[Value]):
    """Drops the oldest entry that has not been used again. The newest entry stays, however large it is."""

    def __init__(self, limit: int, measure: Callable[[Value], int] = size_of) -> None:
        self.limit, self.used, self._measure = limit, 0, measure
        self._entries: dict[Hashable, _Entry[Value]] = {}
        self._lock = threading.Lock()

    def find(self, key: Hashable) -> Value | None:
        """It needs no lock, and hashes the key once, since every call of a layer comes here."""
        if (entry := self._entries.get(key)) is None:
            return None
        entry.used = True
        return entry.value

    def put(self, key: Hashable, value: Value) -> None:
        size = self._measure(value) + size_of(key) + _ENTRY_BYTES
        with self._lock:
            if (replaced := self._entries.pop(key, None)) is not None:
                self.used -= replaced.size
            spared = 0
            while self._entries and self.used + size > self.limit:
                entry = self._entries.pop(oldest := next(iter(self._entries)))
                if entry.used and (spared := spared + 1) <= len(self._entries):
                    entry.used, self._entries[oldest] = False, entry
                else:
                    self.used -= entry.size
            self._entries[key] = _Entry(value, size)
            self.used += size

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        if (value := self.find(key)) is None:
            self.put(key, value := make())
        return value

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self.used = 0


tables: Cache[Any] = Cache(128 << 20)


def cached(function: Callable[..., Value]) -> Callable[..., Value]:
    """Keeps a function's results, which are NumPy tables, in the one cache that all such functions share."""

    @functools.wraps(function)
    def lookup(*arguments: Hashable) -> Value:
        return tables.get((function, *arguments), lambda: function(*arguments))

    return lookup
