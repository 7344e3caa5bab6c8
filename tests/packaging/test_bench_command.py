"""`lri-cuda bench`, as a user of the installed package runs it."""

import json
import re
import subprocess
import sys

import pytest
import torch

from lri_cuda._bench import layers, memory, timing
from lri_cuda._bench.contenders import CONTENDERS, Contender
from lri_cuda._cli import main
from lri_cuda._paths import calls
from tools.native_build import ROOT

LAYER = ["bench", "--layer", "2", "3", "3", "--input", "1", "2", "6", "7", "8"]
MODEL = """
from torch import nn

class Two(nn.Sequential):
    def forward(self, x):
        maps = super().forward(x)
        return {"maps": maps, "mean": [maps.mean()]}

def build():
    shared = nn.Conv3d(4, 4, 3, padding=1)
    return Two(nn.Conv3d(1, 4, 3, 2, 1), shared, nn.ReLU(), shared, nn.ConvTranspose3d(4, 2, 2, 2))

def nothing():
    pass
"""


@pytest.fixture(autouse=True)
def brief(monkeypatch, tmp_path):
    monkeypatch.setattr(layers, "ROUNDS", 3)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_network.py").write_text(MODEL)


@pytest.mark.parametrize(("dtype", "operator"), [("float32", "S-LRI"), ("bfloat16", "G-LRI"), ("float32", "SSB")])
def test_a_layer(dtype, operator, tmp_path, capsys):
    assert main([*LAYER, "--dtype", dtype, "--operator", operator, "--json", "a/b.json", "--plot", "b.png"]) == 0
    printed = capsys.readouterr()
    (case,) = json.loads((tmp_path / "a" / "b.json").read_text())["cases"]
    assert list(case["contenders"]) == ["ours", "reference", "Conv3d"]
    for name, row in case["contenders"].items():
        assert 0 < row["forward"]["ms"] < 1e4
        assert row["peak_mb"] >= 0
        assert re.search(rf"\| {name} +\| [\d.]+ ±.*\| [\d.]+ ±", printed.out)
    assert re.fullmatch(r"\w+ / \w+", case["contenders"]["ours"]["path"])
    assert (case["error"] > 1e-4) == (dtype == "bfloat16")
    assert "[1/1]" in printed.err
    assert (tmp_path / "b.png").read_bytes().startswith(b"\x89PNG")


def test_a_wrong_result_is_not_timed(monkeypatch, capsys):
    honest = calls.UsualCall.forward
    monkeypatch.setattr(calls.UsualCall, "forward", lambda *given: (honest(*given)[0] * 1.01, None, None))
    assert main(LAYER) == 1
    assert "differs from the reference by 0.01" in capsys.readouterr().err


def greedy(case, layer):
    torch.empty(1 << 46)


def test_a_contender_that_runs_out_of_memory_is_a_row(monkeypatch, tmp_path, capsys):
    monkeypatch.setitem(CONTENDERS, "reference", Contender(greedy))
    assert main([*LAYER, "--json", "b.json", "--plot", "b.svg"]) == 0
    assert re.search(r"\| reference \| out of memory.*\n\| Conv3d +\| [\d.]+ ±", capsys.readouterr().out)
    assert json.loads((tmp_path / "b.json").read_text())["cases"][0]["contenders"]["reference"]["step"] is None


def all_that_is_free():
    return float(len(torch.empty(memory._kernel_figure("/proc/meminfo", "MemAvailable"), dtype=torch.uint8)))


def test_a_compiled_module_can_take_a_step():
    compiled = torch.compile(torch.nn.Linear(2, 1), backend="eager")  # asking for its truth raises
    weight, bias = timing.step(compiled, torch.ones(1, 2), compiled)()
    assert torch.equal(weight[0], bias.expand(2))


def test_a_measurement_may_not_take_all_free_memory():
    assert memory.alone(all_that_is_free, torch.device("cpu")) is None


def test_a_model_from_the_current_folder(tmp_path, capsys):
    assert main(["bench", "--model", "my_network:build", "--input", "2", "1", "8", "8", "8", "--json", "m.json"]) == 0
    found = json.loads((tmp_path / "m.json").read_text())
    assert list(found["contenders"]) == ["original", "equivariant"]
    assert [(row["name"], row["calls"], row["shape"][1:3]) for row in found["layers"]] == [
        ("0", 1, [1, 8]),
        ("1", 2, [4, 4]),
        ("4", 1, [4, 4]),
    ]
    assert "1 → 4, size 3, stride 2" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nodules", "no case 'nodules'"),
        ("tiny --layer 1 1 3", "only one of them"),
        ("tiny --input 1 1 4 4 4", "--input needs"),
        ("--layer 2 0 3", "--layer's OUT must be between"),
        ("--layer 2 2 3 --input 1 3 4 4 4", "--input has 3 channels"),
        ("--layer 2 2 3 --input 1 2 4 0 4", "--input must be between"),
        ("--model my_network:build", "--model needs --input"),
        ("--model my_network --input 1 1 4 4 4", "package.module:function"),
        ("--model absent:build --input 1 1 4 4 4", "No module named 'absent'"),
        ("--model my_network:nothing --input 1 1 4 4 4", "must return an nn.Module"),
        ("--model my_network:build --input 1 3 4 4 4", "can't run on --input 1 3 4 4 4"),
        ("tiny --device cuda:99", "--device cuda:99"),
        ("tiny --device gpu", "--device must be"),
        ("tiny --json my_network.py", "exists; choose another --json"),
        ("tiny --plot plot.txt", "--plot must end in"),
        ("tiny --json a.png --plot ./a.png", "different files"),
    ],
)
def test_bad_input_is_refused_before_any_timing(arguments, message, tmp_path, capsys):
    assert main(["bench", *arguments.split()]) == 1
    printed = capsys.readouterr()
    assert message in printed.err
    assert "|" not in printed.out
    assert (tmp_path / "my_network.py").read_text() == MODEL


@pytest.mark.slow
def test_the_wheels_files_need_no_checkout_and_no_extra(tmp_path):
    """Only the Python files are built. The native module is this checkout's."""
    command = [sys.executable, "setup.py", "--quiet", "egg_info", "-e", tmp_path, "build_py", "-d", tmp_path / "site"]
    subprocess.run(command, cwd=ROOT, check=True)
    assert [path.name for path in (tmp_path / "site").iterdir()] == ["lri_cuda"]
    absent = "python_ref bench tools matplotlib tqdm pandas nibabel pydicom SimpleITK sklearn joblib"
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({absent.split()})); import lri_cuda._cli as cli, lri_cuda\n"
        "assert 'site' in lri_cuda.__path__[0].split('/'); exit(cli.main(['bench', 'tiny']))"
    )
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path / "site", capture_output=True, text=True)
    assert "Ours matches the reference" in result.stdout, result.stderr
