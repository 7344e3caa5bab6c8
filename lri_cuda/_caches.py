"""Caches that are bounded in bytes, so that a process which meets ever new shapes stops growing."""

from __future__ import annotations

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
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


class Cache(Generic[Value]):
    """Drops what was used longest ago. The newest entry stays, however large it is."""

    def __init__(self, limit: int, measure: Callable[[Value], int] = size_of) -> None:
        self.limit, self.used, self._measure = limit, 0, measure
        self._entries: OrderedDict[Hashable, tuple[Value, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        with self._lock:
            if entry := self._entries.get(key):
                self._entries.move_to_end(key)
                return entry[0]
        value = make()
        size = self._measure(value) + size_of(key) + _ENTRY_BYTES
        with self._lock:
            self.used += size - self._entries.pop(key, (None, 0))[1]
            self._entries[key] = value, size
            while self.used > self.limit and len(self._entries) > 1:
                self.used -= self._entries.popitem(last=False)[1][1]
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
