"""The least time that a case could take: the folded algorithm's multiply-adds over the measured FMA rate."""

from __future__ import annotations

import math
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import torch

from lri_cuda._bench.cases import Case
from lri_cuda._bench.timing import interleave
from lri_cuda._paths import extension, flops
from lri_cuda._precision import without_tf32
from tools.native_build import VARIANT_FLAGS, compiler

_SIDE = 8192
_VECTOR_BYTES = {"portable": 16, "avx2": 32, "avx512": 64}


def multiply_adds(case: Case) -> tuple[int, int]:
    """The least that a forward pass and a step need. Folding's additions and recomputing don't count."""
    config = case.layer()._config("none")
    voxels = case.shape[0] * math.prod(config.window.output_grid(case.shape[2:]))
    forward, backward = flops.multiply_adds(config, case.shape[1], case.input_gradient, weight_gradient=True)
    return voxels * forward, voxels * (forward + backward)


@cache
def _fma_program() -> tuple[Path, object]:
    """The compiled loop, and the folder that must outlive it."""
    folder = tempfile.TemporaryDirectory()
    program, flags = Path(folder.name, "fma"), VARIANT_FLAGS[extension.simd()]
    flags = [*flags, f"-DLRI_VECTOR_BYTES={_VECTOR_BYTES[extension.simd()]}"]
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
