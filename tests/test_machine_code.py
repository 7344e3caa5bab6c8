"""nvcc's sm_90 code, interpreted on the host, gives the reference's outputs and gradients."""

import json
import os
import re

import pytest
import torch

from bench import cases
from bench.__main__ import main as bench
from bench.machine_code.interpreter import interpreter
from lri_cuda import SLRIConv3d
from tests.cases import compare, random_case
from tests.cuda_cases import SHAPED, VARIANTS, each_on_one_path, either
from tests.lesion import assert_matches_reference, lesion
from tests.mixed_cases import STENCILS
from tools.cuda_toolkit import find_toolkit

pytestmark = [
    pytest.mark.filterwarnings("ignore:lri-cuda. using the slower general"),
    pytest.mark.xdist_group("machine code"),
]


@pytest.fixture(scope="module")
def machine():
    if find_toolkit() is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no nvcc")
    return interpreter()


def test_every_float32_kernel_runs_and_is_right(machine):
    with machine.running() as launches:
        for case in (*VARIANTS, *SHAPED.values()):
            compare(case, torch.float32)
        for case in STENCILS:
            compare(case, torch.bfloat16)
            compare(case, torch.float16)
    compiled = {kernel.name for kernel in machine.kernels.values() if "<double" not in kernel.name}
    assert {launch.kernel.name for launch in launches} == compiled


@pytest.mark.parametrize(("seed", "path"), each_on_one_path(range(200, 230)), indirect=["path"])
def test_random_case(seed, machine, path):
    with machine.running():
        compare(random_case(seed, largest=6, top_degree=4), either(seed, torch.float32, torch.bfloat16))


def test_a_lesion_from_monai(machine, data):
    with machine.running() as launches:
        assert_matches_reference(SLRIConv3d(1, 2, 5, padding="same", rotations=72), lesion(data))
    assert {"respond_direct", "input_gradient"} <= {launch.kernel.name.split("<")[0] for launch in launches}


@pytest.mark.parametrize("unknown", ["FNEW", "FFMA.NEW"])
def test_an_unknown_instruction_is_named(unknown, machine):
    symbol = next(
        s for s, kernel in machine.kernels.items() if kernel.name == "respond_direct<float, Harmonics<2>, true>"
    )
    machine.define(symbol, machine.listings[symbol].replace(" FFMA ", f" {unknown} "))
    try:
        with machine.running(), pytest.raises(RuntimeError, match=f"unknown instruction in .*{unknown} R"):
            SLRIConv3d(1, 1, 3)(torch.zeros(1, 3, 3, 3))
    finally:
        machine.define(symbol, machine.listings[symbol])


def test_no_fast_float32_kernel_spills_and_none_has_atomics(machine):
    slow = re.compile(r"<double|AnyHarmonics|_direct<.*false>")
    assert [k.name for k in machine.kernels.values() if k.local_bytes and not slow.search(k.name)] == []
    assert not any(re.search(r" (ATOM\w*|RED\w?)\.", listing) for listing in machine.listings.values())


def test_sampled_blocks_stand_for_all(machine):
    layer, x = SLRIConv3d(1, 2, 5).requires_grad_(False), torch.randn(4, 1, 28, 28, 28)
    with machine.running() as whole:
        layer(x)
    with machine.running(200_000) as sampled:
        layer(x)
    assert sampled[-1].blocks_run < whole[-1].blocks_run / 3
    assert sampled[-1].instructions == pytest.approx(whole[-1].instructions, rel=0.02)
    assert whole[-1].instructions > 2 * 4 * 24**3 * 125 * 16 / 8  # the folded multiply-adds, roughly


def test_the_commands_write_their_results(machine, tmp_path, monkeypatch):
    monkeypatch.setitem(cases.CASES, "texture", cases.Case("texture", (1, 1, 10, 10, 10), 2, 3, 2, 24))
    bench(["machine-code", "texture", "--out", str(tmp_path)])
    bench(["cuda-report", "--all", "--out", str(tmp_path)])
    counts = json.loads((tmp_path / "machine-code.json").read_text())["texture"]
    assert counts["launches"][0] == 3 and 100 < counts["instructions"][0] < counts["instructions"][1]
    assert len(json.loads((tmp_path / "cuda-report.json").read_text())["results"]["kernels"]["90"]) == len(
        machine.kernels
    )
