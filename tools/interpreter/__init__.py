"""Interprets nvcc's sm_90 or sm_80 machine code on the host, and counts what it executes."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any, NamedTuple

from tools import emulator, instrumented
from tools.cuda_toolkit import Toolkit, ToolkitError, find_toolkit
from tools.interpreter.binaries import Resources, listings, resources
from tools.native_build import FOLDER, Module, build, load

PROCESSORS = 132  # of the sm_90 device
# The slots of the scheduler for which an instruction keeps its pipe busy. That of `mma` is at 62% of an H100's peak.
_PACKED_SLOTS, _PRODUCT_SLOTS = 2, 6.5


class Launch(NamedTuple):
    kernel: Resources
    blocks: int
    threads: int
    shared_bytes: int
    blocks_run: int
    instructions: int  # of all blocks, and of all 32 lanes of a warp, whether they are active or not
    l2_bytes: int
    packed: int  # the instructions on pairs of 16-bit numbers
    products: int  # those of the tensor cores
    shared_traffic: int  # bytes. Each cycle of shared memory counts in full
    conflicts: int  # the part of those that bank conflicts cause

    @property
    def load(self) -> float:
        """The slots of its busiest pipe. In one slot, a multiprocessor issues a lane, and moves a shared byte."""
        return max(self.instructions, _PACKED_SLOTS * self.packed, _PRODUCT_SLOTS * self.products, self.shared_traffic)

    @property
    def warps(self) -> float:
        """The warps that a multiprocessor holds at once."""
        each = self.threads // 32
        by_registers = 4 * (16384 // (32 * -(-self.kernel.registers // 8) * 8)) // each
        by_shared = (228 << 10) // (self.shared_bytes + 1024)
        return each * min(by_registers, by_shared, 32, 64 // each, self.blocks / PROCESSORS)


class Interpreter:
    def __init__(self, toolkit: Toolkit, description: Module) -> None:
        (path,) = build([description])
        self._path, self.library = path, ctypes.CDLL(str(path))
        self.library.sass_take_launches.restype = ctypes.c_char_p
        self.kernels = resources(toolkit, path)
        with ThreadPoolExecutor() as pool:
            found = pool.map(
                lambda file: listings(toolkit, file),
                [FOLDER / name for name in description.objects if name.endswith(".cu.o")],
            )
        self.listings = {symbol: text for part in found for symbol, text in part.items()}
        for symbol, text in self.listings.items():
            self.define(symbol, text)

    @cached_property
    def module(self) -> Any:
        return load(self._path)

    def define(self, symbol: str, listing: str) -> None:
        self.library.sass_define(symbol.encode(), listing.encode(), self.kernels[symbol].constant_bytes)

    @contextmanager
    def running(self, budget: int = 2**62) -> Iterator[list[Launch]]:
        """Sends CPU tensors through the machine code. On leaving, the list holds the launches.

        A launch stops after the block that takes it over `budget` instructions of a warp. Its counts are then scaled
        up from the blocks that ran, and its results are incomplete.
        """
        launches: list[Launch] = []
        self.library.sass_set_budget(ctypes.c_int64(budget))
        self.library.sass_take_launches()
        with emulator.running(self.module, 0):
            yield launches
        for symbol, *numbers in map(str.split, self.library.sass_take_launches().decode().splitlines()):
            launches.append(Launch(self.kernels[symbol], *map(int, numbers)))


@cache
def interpreter(architecture: int = 90) -> Interpreter:
    if (toolkit := find_toolkit()) is None:
        raise ToolkitError("the machine code needs nvcc 12 or 13")
    return Interpreter(toolkit, instrumented.interpreter(toolkit, architecture))
