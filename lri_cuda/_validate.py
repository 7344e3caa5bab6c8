"""Checks of plain arguments. Each returns the value in its usual form, or raises an error that names it."""

from __future__ import annotations

import math
import operator
from typing import Any


def _is_index(value: Any) -> bool:
    return hasattr(value, "__index__") and not getattr(value, "ndim", 0)


def integer(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not (isinstance(value, int) or _is_index(value)):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    number = operator.index(value)
    if not low <= number <= high:
        raise ValueError(f"{name} must be between {low} and {high}, got {number}")
    return number


def triple(name: str, value: Any, low: int, high: int) -> tuple[int, ...]:
    sequence = not isinstance(value, (int, str)) and hasattr(value, "__len__")
    values = tuple(value) if sequence else (value,)
    if len(values) not in (1, 3):
        raise ValueError(f"{name} must be one integer or three, got {value!r}")
    return tuple([integer(name, item, low, high) for item in values]) * (3 // len(values))


def flag(name: str, value: Any) -> bool:
    if getattr(value, "ndim", 0) or value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def positive_real(name: str, value: Any) -> float:
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not (math.isfinite(value) and value > 0):
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return float(value)
