"""The peak of memory that some work takes. It needs Linux."""

from __future__ import annotations

import contextlib
import ctypes
import multiprocessing
import re
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import torch

_M_MMAP_THRESHOLD = -3  # of glibc's malloc.h
_SHARE_OF_FREE = 0.8  # that a measurement may take. The rest is for the tensors of the others that it is timed with
_FAILED_ALLOCATION = re.compile("allocate memory|not enough memory|bad_alloc|could not create a primitive")


def _kernel_figure(file: str, field: str) -> int:
    """In bytes."""
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path(file).read_text())[0])


def growth(work: Callable[[], object], device: torch.device) -> int:
    """The most bytes that it takes at any one time."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return torch.cuda.max_memory_allocated(device) - before
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # or freed pages would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = _kernel_figure("/proc/self/status", "VmRSS")
    work()
    return _kernel_figure("/proc/self/status", "VmHWM") - before


def _prepare_process(threads: int) -> None:
    torch.set_num_threads(threads)
    # glibc keeps freed blocks of up to 32 MB, which moves a network's peak by up to a third between runs.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 128 << 10)
    # Too large an allocation must fail, rather than make the machine swap. In a container, this process is killed.
    free = _SHARE_OF_FREE * _kernel_figure("/proc/meminfo", "MemAvailable")
    most, (soft, hard) = (
        int(_kernel_figure("/proc/self/status", "VmData") + free),
        resource.getrlimit(resource.RLIMIT_DATA),
    )
    if soft == resource.RLIM_INFINITY or soft > most:
        resource.setrlimit(resource.RLIMIT_DATA, (most, hard))
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")


def is_lack_of_memory(error: BaseException) -> bool:
    if isinstance(error, (torch.OutOfMemoryError, MemoryError, BrokenProcessPool)):
        return True
    return isinstance(error, RuntimeError) and bool(_FAILED_ALLOCATION.search(str(error)))


def alone(measure: Callable[[], float], device: torch.device) -> float | None:
    """On the CPU, in a fresh process. None if it ran out of memory."""
    try:
        if device.type == "cuda":  # the allocator keeps count, so no fresh process is needed
            return measure()
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__])  # so that PyTorch is imported only once
        with ProcessPoolExecutor(1, context, _prepare_process, (torch.get_num_threads(),)) as pool:
            return pool.submit(measure).result()
    except Exception as error:
        if is_lack_of_memory(error):
            return None
        raise
