"""Builds the native module with nvcc's sm_90 code, on a runtime that interprets that code on the host."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from bench.resources import Resources, listings, resources
from lri_cuda._backends import extension
from tools.cuda_toolkit import Toolkit, ToolkitError, find_toolkit
from tools.native_build import FOLDER, Build, load

PROCESSORS = 132


class Launch(NamedTuple):
    kernel: Resources
    blocks: int
    threads: int
    shared_bytes: int
    blocks_run: int
    instructions: int  # of all blocks, and of all 32 lanes of a warp, whether they are active or not
    l2_bytes: int

    @property
    def warps(self) -> float:
        """That a multiprocessor holds at once, if there are blocks enough."""
        each = self.threads // 32
        by_registers = 4 * (16384 // (32 * -(-self.kernel.registers // 8) * 8)) // each
        by_shared = (228 << 10) // (self.shared_bytes + 1024)
        return each * min(by_registers, by_shared, 32, 64 // each, self.blocks / PROCESSORS)


def _build(toolkit: Toolkit) -> Build:
    build = Build("_lri_machine_code", FOLDER)
    build.add_cpu({})
    build.add_cuda_objects(toolkit, ["sm_90"])
    build.declare_cuda("interpreted sm_90", "-DLRI_EMULATED")
    for source in sorted(Path(__file__).parent.glob("*.cpp")):
        build.add_cpp(source, ["-O3", "-march=native", *(f"-isystem{path}" for path in toolkit.includes)])
    return build


class Interpreter:
    def __init__(self, toolkit: Toolkit) -> None:
        build = _build(toolkit)
        path = build.run()
        self.module, self._runtime = load(path), ctypes.CDLL(str(path))
        self._runtime.sass_take_launches.restype = ctypes.c_char_p
        self.kernels = resources(toolkit, path)
        with ThreadPoolExecutor() as pool:
            found = pool.map(lambda file: listings(toolkit, file), [o for o in build.objects if o.match("*.cu.o")])
        self.listings = {symbol: text for part in found for symbol, text in part.items()}
        for symbol, text in self.listings.items():
            self.define(symbol, text)

    def define(self, symbol: str, listing: str) -> None:
        self._runtime.sass_define(symbol.encode(), listing.encode(), self.kernels[symbol].constant_bytes)

    @contextmanager
    def running(self, budget: int = 2**62) -> Iterator[list[Launch]]:
        """Sends CPU tensors through the machine code. On leaving, the list holds the launches.

        A launch stops after the block that takes it over `budget` instructions of a warp. Its counts are then scaled
        up from the blocks that ran, and its results are incomplete.
        """
        launches: list[Launch] = []
        self._runtime.sass_set_budget(ctypes.c_int64(budget))
        self._runtime.sass_take_launches()
        with mock.patch.object(extension, "target", lambda device: extension.Target(self.module, 0, "", 1)):
            yield launches
        for symbol, *numbers in map(str.split, self._runtime.sass_take_launches().decode().splitlines()):
            launches.append(Launch(self.kernels[symbol], *map(int, numbers)))


@cache
def interpreter() -> Interpreter:
    if (toolkit := find_toolkit()) is None:
        raise ToolkitError("the machine code needs nvcc 12 or 13")
    return Interpreter(toolkit)
