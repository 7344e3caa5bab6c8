"""Runs the unchanged CUDA source on the host, with a fiber for each thread. docs/cuda.md says what it checks."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any
from unittest import mock

from lri_cuda._paths import device
from tools import instrumented
from tools.native_build import build, load

SM_75, SM_90, SM_86 = 0, 1, 2  # the emulator's devices, with 64, 227 and 99 kB of shared memory


@cache
def emulator() -> Any:
    return load(*build([instrumented.emulator()]))


@contextmanager
def running(module: Any, number: int = SM_75) -> Iterator[None]:
    """Sends CPU tensors through the CUDA passes of an instrumented module."""
    with mock.patch.object(device, "describe", lambda where: device.gpu(module, number)):
        yield


@contextmanager
def idling() -> Iterator[None]:
    """The same with launches that do nothing, so the results are meaningless."""
    library = ctypes.CDLL(emulator().__file__)
    library.emulator_idle(True)
    try:
        with running(emulator(), SM_90):
            yield
    finally:
        library.emulator_idle(False)


def check_races(module: Any, on: bool = True) -> None:
    """While this is on, a launch fails if no barrier orders two accesses that conflict."""
    ctypes.CDLL(module.__file__).emulator_check_races(on)
