"""The build finds nvcc and honours its variables, and the compiled CUDA kernels meet their static targets."""

import contextlib
import os

import pytest
import torch

from bench import cuda_report, sass
from lri_cuda import _extension
from tools import cuda_toolkit
from tools.cuda_toolkit import ToolkitError, architectures, find_toolkit, gencode_flags

KNOWN = {75, 80, 86, 89, 90, 100, 120}


@pytest.mark.parametrize(
    ("listed", "gpus", "expected"),
    [
        ("", "", "sm_75 sm_80 sm_86 sm_90 sm_100 sm_120 compute_120"),
        ("", "8.9\n8.0\n", "sm_80 sm_89 compute_89"),
        ("", "13.0\n", "sm_75 sm_80 sm_86 sm_90 sm_100 sm_120 compute_120"),
        ("8.0 9.0a;12.0+PTX", "7.5", "sm_80 sm_90a sm_120 compute_120"),
        ("Ampere", "", "sm_80 sm_86 compute_86"),
    ],
)
def test_architectures(listed, gpus, expected, monkeypatch):
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", listed)
    monkeypatch.setattr(cuda_toolkit, "_output", lambda *_: gpus)
    assert architectures(KNOWN) == expected.split()


def test_compiler_flags():
    assert gencode_flags(["sm_80", "sm_90a", "sm_120", "compute_120"]) == [
        "-gencode=arch=compute_80,code=[sm_80,sm_120]",
        "-gencode=arch=compute_90a,code=sm_90a",
        "-gencode=arch=compute_80,code=compute_80",
    ]


def test_forcing_cuda_on_or_off(monkeypatch):
    monkeypatch.setenv("LRI_CUDA_BUILD", "0")
    assert find_toolkit() is None
    monkeypatch.setattr(cuda_toolkit, "_candidates", list)
    monkeypatch.setenv("LRI_CUDA_BUILD", "")
    assert find_toolkit() is None
    for value, message in (("1", "no nvcc 12 or 13"), ("yes", "must be 0 or 1")):
        monkeypatch.setenv("LRI_CUDA_BUILD", value)
        with pytest.raises(ToolkitError, match=message):
            find_toolkit()
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", "6.1")
    with pytest.raises(ToolkitError, match="TORCH_CUDA_ARCH_LIST"):
        architectures(KNOWN)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_gpu_without_kernels_is_told_the_fix(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    assert "LRI_CUDA_BUILD=1 pip install" in _extension.why_not_native.__wrapped__(torch.device("cuda:0"))


def test_loops_are_read_from_machine_code():
    lines = [
        ".L_x_0:",
        "LDG.E R0, [R2]",
        ".L_x_1:",
        "LDS R1, [R3]",
        "@P0 FFMA R4, R1, R1, R4",
        "FADD R5, R4, R1",
        "@P1 BRA `(.L_x_1)",
        "BRA `(.L_x_0)",
    ]
    listing = "\n".join(line if line.endswith(":") else f"   /*0010*/  {line} ;" for line in lines)
    assert sass.main_loops(listing) == [sass.Loop(multiply_adds=1, floating=2, loads=1)]


def test_the_benchmark_kernels_meet_their_static_targets():
    toolkit = find_toolkit()
    if toolkit is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no nvcc")
    rows = [row for found in cuda_report.analyse(toolkit)[0].values() for row in found]
    assert len(rows) > 50 and [row for row in rows if row["targets"] != "met"] == []
