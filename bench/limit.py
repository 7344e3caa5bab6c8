"""The least time that a case could take: the folded algorithm's multiply-adds over the measured FMA rate."""

from __future__ import annotations

import math
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import torch

from bench.cases import Case
from bench.timing import interleave
from lri_cuda._backends import extension, work
from lri_cuda._precision import without_tf32
from tools.native_build import PORTABLE, X86, compiler

_SIDE = 8192


def multiply_adds(case: Case) -> tuple[int, int]:
    """Of a forward pass and of a step, on the cheapest path. Folding's additions and recomputing are free."""
    config = case.layer()._config("none")
    voxels = case.shape[0] * math.prod(config.window.output_grid(case.shape[2:]))
    forward, backward = work.multiply_adds(config, case.shape[1], case.input_gradient, weight_gradient=True)
    return voxels * forward, voxels * (forward + backward)


@cache
def _fma_program() -> tuple[Path, object]:
    """The compiled loop, and the folder that must outlive it."""
    folder = tempfile.TemporaryDirectory()
    program, flags = Path(folder.name, "fma"), (PORTABLE | X86)[extension.simd()]
    source = Path(__file__).with_name("fma.cpp")
    subprocess.run([*compiler(), "-O3", "-ffp-contract=fast", "-pthread", *flags, source, "-o", program], check=True)
    return program, folder


def fma_rate(device: torch.device) -> float:
    """Float32 multiply-adds a second: of a loop on registers on the CPU, of a large matrix product on a GPU."""
    if device.type != "cpu":
        matrix = torch.randn(_SIDE, _SIDE, device=device)
        with without_tf32():
            return _SIDE**3 / (1e-3 * interleave({"": lambda: matrix @ matrix}, device, 2)[""].ms)
    return float(
        subprocess.run([_fma_program()[0], str(torch.get_num_threads())], capture_output=True, check=True).stdout
    )
