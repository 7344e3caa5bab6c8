"""All that a pass may know of where it runs."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import torch

from lri_cuda._paths import extension, switch

HOST = -1
_CPU = torch.device("cpu")


class Device(NamedTuple):
    """It is part of the key of every cached plan, so a change to any field leads to a new choice of passes."""

    module: Any  # the native module, or in tests an instrumented build of it
    number: int  # of a CUDA device, or HOST
    # On the CPU:
    simd: str = ""
    threads: int = 1
    # On CUDA:
    capability: int = 0  # such as 86 for sm_86
    processors: int = 0
    shared_limit: int = 0  # the bytes of shared memory that a block may ask for
    tf32: bool = False  # whether the user allows float32 matrix products in TF32
    fused_half: bool = True  # whether the user allows the tensor-core kernels
    timed: bool = False  # whether the user wants passes to be chosen by timing them

    @property
    def backend(self) -> str:
        return "cpu" if self.number == HOST else "cuda"


@cache
def _gpu(module: Any, number: int, tf32: bool, fused_half: bool, timed: bool) -> Device:
    return Device(module, number, tf32=tf32, fused_half=fused_half, timed=timed, **module.gpu_properties(number))


def gpu(module: Any, number: int) -> Device:
    cudnn = torch.backends.cudnn
    timed = cudnn.benchmark and not (cudnn.deterministic or torch.are_deterministic_algorithms_enabled())
    return _gpu(module, number, torch.backends.cuda.matmul.fp32_precision == "tf32", switch.allowed, timed)


@cache
def _cpu(module: Any, simd: str, threads: int) -> Device:
    return Device(module, HOST, simd, threads)


def describe(where: torch.device) -> Device | None:
    """None if there are no fused kernels for it."""
    if extension.why_not_native(where):
        return None
    if where != _CPU and where.type == "cuda":
        return gpu(extension.native, where.index)
    # The threads are read in each call: a forked DataLoader worker reports one, and would hang with more.
    return _cpu(extension.native, extension.simd(), torch.get_num_threads())
