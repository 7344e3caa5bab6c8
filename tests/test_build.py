"""The build finds nvcc and honours its variables, and the compiled CUDA kernels meet their static targets."""

import contextlib
import subprocess

import pytest
import torch

from lri_cuda._backends import extension
from tools import cuda_toolkit
from tools.cuda_toolkit import Toolkit, ToolkitError, architectures, find_toolkit, gencode_flags

KNOWN = {75, 80, 86, 89, 90, 100, 120}


@pytest.mark.parametrize(
    ("listed", "gpus", "expected"),
    [
        ("", "", "sm_75 sm_80 sm_86 sm_90 sm_100 sm_120 compute_120"),
        ("", "8.9\n8.0\n", "sm_80 sm_89 compute_89"),
        ("", "13.0\n", "sm_120 compute_120"),
        ("", "5.2\n8.6\n", "sm_86 compute_86"),
        ("native", "6.1\n9.0\n", "sm_90 compute_90"),
        ("8.0 9.0a;12.0+PTX", "7.5", "sm_80 sm_90a sm_120 compute_120"),
        ("Ampere", "", "sm_80 sm_86 compute_86"),
    ],
)
def test_architectures(listed, gpus, expected, monkeypatch):
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", listed)
    monkeypatch.setattr(cuda_toolkit, "_output", lambda *_: gpus)
    assert architectures(KNOWN) == expected.split()


@pytest.mark.parametrize(
    ("installed", "gpus", "driver", "listed", "expected"),
    [
        ((13, 12), "9.0", "580.1.2", "", 13),
        ((13, 12), "9.0", "550.1.2", "", 12),
        ((13, 12), "7.0\n8.0", "580.1.2", "", 12),
        ((12, 13), "5.2\n8.0", "580.1.2", "", 12),
        ((13, 12), "", "", "Volta", 12),
        ((13,), "9.0", "550.1.2", "9.0", 13),
        ((13,), "9.0", "550.1.2", "", "needs driver 580.*conda-forge"),
        ((13,), "7.0", "580.1.2", "", "has no sm_70.*conda-forge"),
        ((13,), "", "", "Volta", "7.0.*conda-forge"),
        ((13, 12), "6.1", "580.1.2", "", "from sm_70 on"),
    ],
)
def test_nvcc_is_chosen_by_driver_and_gpu(installed, gpus, driver, listed, expected, monkeypatch):
    def output(program, option, *_):
        if program == "nvidia-smi":
            return driver if "driver" in option else gpus
        return "sm_50 sm_61 sm_70 " * (program == "12") + "sm_75 sm_80 sm_90"

    monkeypatch.setattr(cuda_toolkit, "_output", output)
    monkeypatch.setattr(cuda_toolkit, "_toolkits", lambda: [Toolkit(str(n), None, n) for n in installed])
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", listed)
    monkeypatch.setenv("LRI_CUDA_BUILD", "1")
    if isinstance(expected, str):
        with pytest.raises(ToolkitError, match=expected):
            find_toolkit()
    else:
        toolkit = find_toolkit()
        assert toolkit.release == expected
        assert all(int(target.split("_")[1]) >= 70 for target in architectures(toolkit.known_architectures()))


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
    assert "LRI_CUDA_BUILD=1 pip install" in extension.why_not_native.__wrapped__(torch.device("cuda:0"))


def test_the_module_uses_no_mmx_register():
    """They share their state with x87 arithmetic, which NumPy's linear algebra uses."""
    listing = subprocess.run(["objdump", "-d", extension.native.__file__], capture_output=True, text=True, check=True)
    assert listing.stdout.count("%mm") == 0 and "ret" in listing.stdout
