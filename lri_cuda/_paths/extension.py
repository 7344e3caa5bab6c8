"""Loads the native module, and says whether its kernels run on a device."""

from __future__ import annotations

import os
from functools import cache

import torch  # first, so that the module shares PyTorch's OpenMP runtime

from lri_cuda._version import __version__
from lri_cuda._warnings import warn_once

try:
    import _lri_cuda as native
except ImportError as error:
    raise ImportError(f"lri-cuda's native module did not load ({error}). Build it with `pip install .`") from error
if native.version != __version__:
    raise ImportError(
        f"lri_cuda is version {__version__}, but its native module {native.__file__} is {native.version}. "
        "Build it again with `pip install .`"
    )


@cache
def simd() -> str:
    """The fastest variant that this processor runs, unless `LRI_CUDA_SIMD` names another."""
    variants = native.simd_variants()
    chosen = os.environ.get("LRI_CUDA_SIMD") or variants[0]
    if chosen not in variants:
        raise ValueError(f"LRI_CUDA_SIMD is {chosen!r}, but this processor runs only {', '.join(variants)}")
    if not native.threaded:
        warn_once("lri-cuda: the CPU kernels use one thread, because they were built without OpenMP")
    return chosen


@cache
def why_not_native(device: torch.device) -> str:
    """Empty if the fused kernels run on this device."""
    if device.type in ("cpu", "meta"):
        return ""
    if device.type != "cuda" or torch.version.hip:
        return f"there are no fused kernels for {'ROCm' if device.type == 'cuda' else device.type} devices"
    with torch.cuda.device(device):
        reason = native.why_no_cuda(device.index or 0)
    return reason and (
        f"{reason}; to fix it, run `LRI_CUDA_BUILD=1 pip install --force-reinstall --no-deps .` in a checkout on "
        "this machine. It needs nvcc 13, or 12 for a Volta GPU or a driver below 580"
    )
