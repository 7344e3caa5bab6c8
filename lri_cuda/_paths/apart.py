"""Runs the work that planning does on a device apart from the call that it is planned for."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Result = TypeVar("Result")


def is_capturing(location: torch.device) -> bool:
    if location.type != "cuda":
        return False
    with torch.cuda.device(location):
        return torch.cuda.is_current_stream_capturing()


def run_apart(work: Callable[[], Result], location: torch.device, what: str) -> Result:
    """`work` must be complete on the device when it returns. `what` says what it does, for an error.

    It runs in another thread, where the caller's autocast, modes and stream don't reach. Besides, torch.compile's CUDA
    graphs take all that the caller's thread allocates into a private pool, where nothing may outlive the call.
    """
    if is_capturing(location):
        raise RuntimeError(
            f"lri-cuda: a layer's first call {what}, which can't be captured. "
            "Call the layer once before capturing a CUDA graph"
        )
    with ThreadPoolExecutor(1) as other_thread:
        return other_thread.submit(work).result()
