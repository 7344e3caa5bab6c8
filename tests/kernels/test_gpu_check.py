"""`make gpu-check`, rehearsed on a pretend GPU."""

import json
import subprocess
import sys

import pytest
import torch

from bench.__main__ import main as bench
from lri_cuda._cli import diagnostics, main
from lri_cuda._paths import extension
from tools.gpu_check import Stage, check, stages
from tools.native_build import ROOT

PRETEND = [sys.executable, "-m", "tests.support.pretend_gpu"]
pytestmark = pytest.mark.slow


def test_rehearsal(tmp_path):
    real = {stage.name: stage for stage in stages(tmp_path)}
    # Streams, graphs, autocast and compiled code need a real GPU.
    chosen = "built or two_devices or (nan and mixed) or random_case[4] or upsampling"
    more = {
        "check": [],
        "tests": ["-n0", "-p", "no:hypothesispytest", "-k", chosen],
        "half": ["--repeats", "2", "--cases", "top-down", "--dtypes", "float16"],
        "tensor-cores": [
            "-n0",
            "-p",
            "no:hypothesispytest",
            "-k",
            "random_layer[3] or right_angles or (each_way and first)",
        ],
        "narrow": ["-n0", "-p", "no:hypothesispytest", "-k", "narrow_layer[2] or (hard and ball)"],
        "speed": ["--repeats", "2", "--operators", "S-LRI", "G-LRI", "--cases", "texture", "wide3"],
        "memory": ["--cases", "texture"],
    }
    rehearsed = [
        real[name]._replace(command=[*PRETEND, *real[name].command[2:], *extra]) for name, extra in more.items()
    ]
    rehearsed.append(
        real["memcheck"]._replace(command=[*PRETEND, *real["memcheck"].command[-2:], "ragged"], why_skipped="")
    )
    passed, report = check(rehearsed, tmp_path / "report.md"), (tmp_path / "report.md").read_text()
    assert passed, report
    assert "a pretend GPU: fused kernels" in report
    assert "skipped" not in report
    case = json.loads((tmp_path / "speed.json").read_text())["results"]["cases"][0]
    assert {"ours", "reference", "Conv3d", "Conv3d bf16"} <= set(case["step"]) == set(case["step, replayed"])


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("torch.ones(2, device='cuda') + torch.ones(2)", "same device"),
        ("python_ref.turned_taps(3, layer.rotation_matrices)", "same device"),
        (
            "constants.upload = lambda table, _: torch.tensor(table[0]).to(table[1]).contiguous(); layer(x)",
            "taps must be on cuda:",
        ),
    ],
)
def test_the_rehearsal_notices_a_tensor_on_the_wrong_device(code, message):
    start = (
        "from tests.support.pretend_gpu import *; import lri_cuda, python_ref; install()\n"
        "from lri_cuda._paths import constants\n"
        "layer, x = lri_cuda.GLRIConv3d(1, 1, 3).cuda(), torch.ones(1, 3, 3, 3, device='cuda')\n"
    )
    result = subprocess.run([sys.executable, "-c", start + code], cwd=ROOT, capture_output=True, text=True)
    assert message in result.stderr, result.stderr


def test_the_training_step_is_timed_and_profiled(tmp_path):
    command = next(stage.command for stage in stages(tmp_path) if stage.name == "training")
    bench([*command[3:], "--device", "cpu", "--side", "8", "--levels", "3", "--repeats", "2", "--dtypes", "bfloat16"])
    found = json.loads((tmp_path / "training.json").read_text())["results"]["bfloat16"]
    assert set(found["ms"]) == set(found["MB"]) == {"original", "equivariant"}
    assert any("lri_cuda" in name for name, *_ in found["profile"]["equivariant"])


def test_it_ends_on_time(tmp_path):
    hangs = Stage("hangs", [sys.executable, "-c", "import time; time.sleep(99)"], 99)
    assert not check([hangs, hangs._replace(name="later")], tmp_path / "report.md", seconds=1.5)
    assert "hangs: FAILED: stopped after 1 s" in (report := (tmp_path / "report.md").read_text())
    assert "later: skipped" in report


def test_it_goes_on_after_a_failed_stage(tmp_path):
    scripts = {"fails": "exit('no luck')", "hangs": "import time; time.sleep(99)", "passes": "print('all is well')"}
    chosen = [Stage(name, [sys.executable, "-c", code], 1 if name == "hangs" else 60) for name, code in scripts.items()]
    assert not check([*chosen, Stage("absent", [], 1, (), "it is not installed")], tmp_path / "report.md")
    report = (tmp_path / "report.md").read_text()
    for text in (
        "fails: FAILED",
        "no luck",
        "hangs: FAILED: stopped",
        "passes: passed",
        "all is well",
        "absent: skipped",
    ):
        assert text in report


@pytest.mark.parametrize("seen_by_torch", [False, True])
def test_check_fails_if_no_kernel_ran_on_a_gpu(seen_by_torch, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(diagnostics, "_check_device", lambda device: True)
    monkeypatch.setattr(diagnostics, "describe", dict)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: int(seen_by_torch))
    monkeypatch.setattr(extension, "why_not_native", lambda device: "it was not built")
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho Some GPU\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert main(["check"]) == 1
    assert f"no CUDA kernel ran on {'cuda:0' if seen_by_torch else 'Some GPU'}, because" in capsys.readouterr().out
