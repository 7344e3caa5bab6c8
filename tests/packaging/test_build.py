"""The build finds nvcc and honours its variables, and the compiled CUDA kernels meet their static targets."""

import contextlib
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import torch

from lri_cuda._paths import extension
from tools import cuda_toolkit
from tools.cuda_toolkit import PTX_LEVELS, Toolkit, ToolkitError, architectures, find_toolkit, gencode_flags, ptx_level
from tools.interpreter import binaries
from tools.native_build import CSRC, Module, build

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
        ("5.2 6.0 6.1 7.0 7.5 8.0 9.0+PTX", "", "sm_75 sm_80 sm_90 compute_90"),
        ("Pascal;Ada", "", "sm_89 compute_89"),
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
        ((13, 12), "", "", "7.0;8.0", 12),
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
    monkeypatch.setattr(cuda_toolkit, "_why_broken", lambda nvcc: "")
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


def test_an_architecture_that_cannot_be_built_is_named(monkeypatch, capsys):
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", "6.0;8.0")
    assert architectures(KNOWN) == ["sm_80"]
    assert "skipping some architectures. TORCH_CUDA_ARCH_LIST has 6.0," in capsys.readouterr().err
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", "8.0;sm90")
    with pytest.raises(ToolkitError, match="'sm90', which is no architecture"):
        architectures(KNOWN)


def test_compiler_flags():
    assert gencode_flags(["sm_75", "sm_80", "sm_86", "sm_90", "sm_90a", "sm_120", "compute_120"]) == [
        "-gencode=arch=compute_75,code=[sm_75]",
        "-gencode=arch=compute_80,code=[sm_80,sm_86]",
        "-gencode=arch=compute_90,code=[sm_90,sm_120,compute_90]",
        "-gencode=arch=compute_90a,code=[sm_90a]",
    ]


def test_the_kernels_ask_for_no_generation_that_lacks_its_own_ptx():
    text = "".join(path.read_text(encoding="utf-8") for path in CSRC.rglob("*.*"))
    assert {int(number) // 10 for number in re.findall(r"__CUDA_ARCH__ *[<>=]+ *(\d+)", text)} <= {*PTX_LEVELS}


@pytest.fixture
def toolkit():
    return find_toolkit() or (pytest.fail if os.environ.get("CI") else pytest.skip)("no nvcc")


@pytest.mark.slow
def test_each_architecture_in_the_shipped_binary_comes_from_its_generations_ptx(toolkit):
    shipped = {int(number) for number in re.findall(r"sm_(\d+)", extension.native.cuda_architectures)}
    assert shipped
    assert binaries.provenance(toolkit, Path(extension.native.__file__)) == {
        (number, ptx_level(number)) for number in shipped
    }


@pytest.mark.slow
def test_so_it_does_in_a_build_that_includes_sm_75(toolkit):
    """`make test` builds the module for one architecture, so this builds its smallest file for several."""
    module = Module("architectures")
    module.add_cuda_objects(toolkit, ["sm_75", "sm_86", "sm_90"], [CSRC / "cuda" / "tables.cu"])
    assert binaries.provenance(toolkit, *build([module])) == {(75, 75), (86, 80), (90, 90)}


@pytest.fixture
def nowhere(monkeypatch, tmp_path):
    """No nvcc is in any of the places where the build looks."""
    for name in ("CUDA_HOME", "CUDA_PATH", "TORCH_CUDA_ARCH_LIST"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("LRI_CUDA_BUILD", "1")
    monkeypatch.setattr(shutil, "which", lambda name: None)
    monkeypatch.setattr(cuda_toolkit, "USUAL_HOME", tmp_path / "usr" / "local" / "cuda")
    monkeypatch.setattr(cuda_toolkit, "_package_folders", lambda: [str(tmp_path)])


def put_nvcc(path, script):
    path.parent.mkdir(parents=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


def test_nvcc_is_found_in_its_usual_home(toolkit, nowhere):
    put_nvcc(cuda_toolkit.USUAL_HOME / "bin" / "nvcc", f'exec {toolkit.nvcc} "$@"')
    assert find_toolkit().nvcc == cuda_toolkit.USUAL_HOME / "bin" / "nvcc"


def test_an_nvcc_that_cannot_compile_is_passed_over_with_advice_for_the_installed_toolkit(toolkit, nowhere, tmp_path):
    mismatch = 'case "$*" in *-cubin*) echo "ptxas fatal : Unsupported .version 9.5" >&2; exit 1;; esac'
    put_nvcc(tmp_path / "nvidia" / "cu13" / "bin" / "nvcc", f'{mismatch}\nexec {toolkit.nvcc} "$@"')
    (tmp_path / "cuda_toolkit-13.0.2.dist-info").mkdir()
    (tmp_path / "cuda_toolkit-13.0.2.dist-info" / "METADATA").write_text("Name: cuda-toolkit\nVersion: 13.0.2\n")
    with pytest.raises(ToolkitError, match=r"Unsupported \.version.*cuda-toolkit\[nvcc,nvvm,.*\]==13\.0\.2"):
        find_toolkit()
    put_nvcc(tmp_path / "nvidia" / "cu12" / "bin" / "nvcc", f'exec {toolkit.nvcc} "$@"')
    assert find_toolkit().nvcc.parents[1].name == "cu12"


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
    assert listing.stdout.count("%mm") == 0
    assert "ret" in listing.stdout
