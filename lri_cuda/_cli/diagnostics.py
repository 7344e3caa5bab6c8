"""`lri-cuda info` and `lri-cuda check`."""

from __future__ import annotations

import contextlib
import os
import platform
import re
import subprocess
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy
import scipy
import torch
from torch import Tensor

from lri_cuda._config import Operands
from lri_cuda._geometry.ball import Ball
from lri_cuda._layers import GLRIConv3d, GRIPool3d, SLRIConv3d, SRIPool3d, SSBConv3d, SSEConv3d
from lri_cuda._operator import registered
from lri_cuda._paths import extension, plain
from lri_cuda._paths import self_check as device_check
from lri_cuda._precision import without_tf32
from lri_cuda._version import __version__

_TOLERANCES = {torch.float64: 1e-10, torch.float32: 1e-4, torch.float16: 2**-9, torch.bfloat16: 2**-6}


def devices() -> list[torch.device]:
    found = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    if torch.backends.mps.is_available():
        found.append("mps")
    return [torch.device(name) for name in found]


def _processor() -> str:
    with contextlib.suppress(OSError, IndexError):
        return re.findall(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())[0]
    return platform.processor() or platform.machine()


def describe() -> dict[str, str]:
    native = extension.native
    lines = {
        "lri-cuda": __version__,
        "Python": platform.python_version(),
        "PyTorch": f"{torch.__version__} (CUDA {torch.version.cuda or 'not built in'})",
        "NumPy, SciPy": f"{numpy.__version__}, {scipy.__version__}",
        "system": f"{platform.system()} {platform.machine()}, {_processor()}",
        "SIMD": f"{extension.simd()} (available: {', '.join(native.simd_variants())})",
        "threads": str(torch.get_num_threads()) if native.threaded else "1 (built without OpenMP)",
        "CUDA architectures": native.cuda_architectures or "none (built without nvcc)",
    }
    for device in devices():
        reason = extension.why_not_native(device)
        name = f"{torch.cuda.get_device_name(device)}: " if device.type == "cuda" else ""
        lines[f"device {device}"] = name + (f"plain PyTorch, because {reason}" if reason else "fused kernels")
    return lines


def _cases() -> Iterator[tuple[str, Any, str]]:
    for kind in (SLRIConv3d, SSEConv3d, SSBConv3d, GLRIConv3d):
        yield f"{kind.__name__} narrow", kind(1, 4, 7, padding=3), "none"
        yield f"{kind.__name__} wide", kind(8, 24, 3, padding=1), "none"
        yield f"{kind.__name__} strided", kind(4, 4, 4, stride=2, groups=2), "none"
        yield f"{kind.__name__} pooled", kind(2, 4, 5), "relu_mean"
    yield "SLRIConv3d ball", SLRIConv3d(1, 2, Ball(3.0), padding="same", rotations=144), "none"
    yield "SLRIConv3d mirrors", SLRIConv3d(8, 24, 3, mirrors=True, absolute=False), "none"
    for stride in (1, 2):
        yield f"SLRIConv3d U-Net, /{stride}", SLRIConv3d(32, 32, 3, stride, 1, absolute=False), "none"
    for pool in (SRIPool3d, GRIPool3d):
        yield pool.__name__, pool(2, 3, 5), "orientation"


def _errors(layer: Any, reduce: str, device: torch.device, dtype: torch.dtype) -> tuple[float, float]:
    """The errors of the output and of the worst gradient, against plain PyTorch in float64 on the CPU."""
    config = layer._config(reduce)
    x = torch.randn(2, layer.in_channels, 9, 10, 11)
    values = [None if t is None else t.detach().to(dtype) for t in (x, *layer._filters(), layer.bias)]
    mask = torch.rand(2, 1, *config.window.output_grid(x.shape[2:])) > 0.3 if config.pooled else None

    def operands(where: Any, kind: torch.dtype) -> Operands:
        leaves = [None if t is None else t.to(where, kind, copy=True).requires_grad_() for t in values]
        return Operands._make([*leaves, None if mask is None else mask.to(where)])

    def gradients(result: Tensor, of: Operands) -> list[Tensor]:
        return list(torch.autograd.grad(result, [t for t in of[:4] if t is not None], upstream.to(result)))

    def error(actual: Tensor, expected: Tensor) -> Tensor:
        return (actual.detach().cpu().double() - expected.detach()).abs().max() / expected.detach().abs().max()

    ours, exact = operands(device, dtype), operands("cpu", torch.float64)
    actual, expected = registered.conv(ours, config), plain.forward(exact, config)
    upstream = torch.randn(expected.shape).to(dtype)
    if config.record.pooling.oriented and not config.pooled:
        # Where two orientations tie to within rounding, either gradient is right.
        winners = [registered.conv(side, config._replace(reduce="argmax")).cpu() for side in (ours, exact)]
        upstream *= winners[0] == winners[1]
    pairs = zip(gradients(actual, ours), gradients(expected, exact), strict=True)
    return float(error(actual, expected)), float(torch.stack([error(*pair) for pair in pairs]).max())


def _unused_gpus() -> list[str]:
    """Why each GPU of this machine that runs none of our kernels doesn't."""
    gpus = [device for device in devices() if device.type == "cuda" and not torch.version.hip]
    if gpus or torch.version.hip or os.environ.get("CUDA_VISIBLE_DEVICES", "0") in ("", "-1"):
        return [f"{device}, because {reason}" for device in gpus if (reason := extension.why_not_native(device))]
    try:
        query = ["nvidia-smi", "--query-gpu=name", "--format=csv,noheader"]
        names = subprocess.run(query, capture_output=True, text=True, check=True, timeout=60).stdout.splitlines()
    except (OSError, subprocess.SubprocessError):
        return []
    reason = (
        "PyTorch can't reach it: see that the driver suits its CUDA"
        if torch.version.cuda
        else "this PyTorch has no CUDA"
    )
    return [f"{name}, because {reason}" for name in names if name.strip()]


def _check_device(device: torch.device) -> bool:
    passed, types = True, [dtype for dtype in _TOLERANCES if device.type != "mps" or dtype != torch.float64]
    print(f"\n{device}: relative error of the output / the worst gradient, in {', '.join(map(str, types))}")
    torch.manual_seed(0)
    for name, layer, reduce in _cases():
        try:
            errors = {dtype: _errors(layer, reduce, device, dtype) for dtype in types}
            good = all(error <= _TOLERANCES[dtype] for dtype, pair in errors.items() for error in pair)
            text = "  ".join(f"{output:.0e} / {gradient:.0e}" for output, gradient in errors.values())
        except Exception as error:  # the report is most needed when something raises
            good, text = False, f"{type(error).__name__}: {error}"
        print(f"  {'ok    ' if good else 'FAILED'} {name:20} {text}", flush=True)
        passed &= good
    return passed


def self_check() -> bool:
    """Prints a line for each device and case, and returns whether all passed, on our kernels wherever they belong."""
    with without_tf32(), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "lri-cuda.* because float64"
        )  # it is slow on every GPU, so that is no finding
        passed = all([_check_device(device) for device in devices()])  # noqa: C419 - every device is reported
    for mismatch in device_check.failed.values():
        print(f"\nFAILED: {mismatch}")
        passed = False
    for gpu in _unused_gpus():
        print(f"\nFAILED: no CUDA kernel ran on {gpu}")
        passed = False
    print("\nall checks passed" if passed else "\nsome checks FAILED: please send this report with a bug report")
    return passed
