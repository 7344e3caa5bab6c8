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
from lri_cuda import _extension, _tables
from tools.native_build import PORTABLE, X86, compiler


def multiply_adds(case: Case) -> tuple[int, int]:
    """Of a forward pass and of a step, with the cheaper strategy. Folding's additions and recomputing are free."""
    voxels = case.shape[0] * math.prod(case.layer()._config("none").output_grid(case.shape[2:]))
    channels, harmonics = case.shape[1], (case.degree + 1) ** 2
    pairs = channels * case.filters // case.groups
    if case.operator == "G-LRI":
        forward = 6 * pairs * case.size**3
        return voxels * forward, voxels * (forward + forward // 6 * (1 + case.input_gradient))
    direct, moments, mix = _tables.multiply_adds((case.size,) * 3, case.degree)
    shared, each = min((0, pairs * direct), (channels * moments, pairs * mix), key=sum)
    forward = shared + each + case.filters * harmonics * (1 if case.operator == "SSE" else -(-case.rotations // 4))
    return voxels * forward, voxels * (forward + each + case.input_gradient * (shared + each))


@cache
def _fma_program() -> tuple[Path, object]:
    """The compiled loop, and the folder that must outlive it."""
    folder = tempfile.TemporaryDirectory()
    program, flags = Path(folder.name, "fma"), (PORTABLE | X86)[_extension.simd()]
    source = Path(__file__).with_name("fma.cpp")
    subprocess.run([*compiler(), "-O3", "-ffp-contract=fast", "-pthread", *flags, source, "-o", program], check=True)
    return program, folder


def fma_rate(device: torch.device) -> float:
    """Float32 multiply-adds a second: of a loop on registers on the CPU, of a large matrix product on a GPU."""
    if device.type != "cpu":
        matrix = torch.randn(8192, 8192, device=device)
        return 8192**3 / (1e-3 * interleave({"": lambda: matrix @ matrix}, device, 5)[""].ms)
    return float(
        subprocess.run([_fma_program()[0], str(torch.get_num_threads())], capture_output=True, check=True).stdout
    )
