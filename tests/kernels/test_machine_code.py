"""nvcc's sm_90 code, interpreted on the host, gives the reference's outputs and gradients."""

import copy
import itertools
import json
import re
from pathlib import Path

import pytest
import torch

from bench.__main__ import main as bench
from bench.machine_code import count
from lri_cuda import SLRIConv3d
from lri_cuda._bench import cases
from lri_cuda._paths import choose, extension
from tests.support import interpolation, narrow_checks
from tests.support.cases import random_case
from tests.support.comparison import Comparison, Expected, compare
from tests.support.cuda_cases import SHAPED, VARIANTS, either, on_one_pass
from tests.support.lesion import expected_on, lesion
from tests.support.mixed_cases import STENCILS
from tests.support.narrow_cases import NARROW, random_narrow_case
from tests.support.tensor_core_cases import ONE_FOR_EACH_KERNEL, TENSOR_CORES, random_tensor_core_case
from tools.interpreter import binaries, interpreter

pytestmark = [
    pytest.mark.filterwarnings("ignore:lri-cuda. using the slower general"),
    pytest.mark.xdist_group("machine code"),
    pytest.mark.slow,
]


@pytest.fixture(scope="module")
def machine(toolkit):
    return interpreter()


def test_every_float32_kernel_runs_and_is_right(machine):
    with machine.running() as launches:
        for case in (*VARIANTS, *SHAPED.values()):
            check = Comparison(case)
            check(torch.float32)
            if any(case is stencil for stencil in STENCILS):
                check(torch.bfloat16)
                check(torch.float16)
        for name, dtype in itertools.product(ONE_FOR_EACH_KERNEL, (torch.float16, torch.bfloat16)):
            compare(TENSOR_CORES[name], dtype)
        for case in NARROW.values():
            compare(case, torch.float32)
        interpolation.check_every_type(dtypes=(torch.float32, torch.float16, torch.bfloat16))
    compiled = {kernel.name for kernel in machine.kernels.values() if "<double" not in kernel.name}
    assert {launch.kernel.name for launch in launches} == compiled


@pytest.mark.parametrize("seed", [*range(200, 210), *range(211, 230)])  # 210 takes minutes, and the emulator runs it
def test_random_case(seed, machine):
    with machine.running():
        compare(on_one_pass(random_case(seed, largest=6, top_degree=4)), either(seed, torch.float32, torch.bfloat16))


@pytest.mark.parametrize("architecture", [90, 80])
def test_the_tensor_core_kernels_are_right(architecture, toolkit):
    machine = interpreter(architecture)
    with machine.running() as launches:
        for case in (*TENSOR_CORES.values(), *map(random_tensor_core_case, range(architecture, architecture + 10))):
            check = Comparison(case)
            check(torch.bfloat16)
            check(torch.float16)
    compiled = {kernel for symbol, kernel in machine.kernels.items() if "tensor_cores" in symbol}
    assert len(compiled) == 26
    assert {launch.kernel for launch in launches} == compiled


@pytest.mark.parametrize("architecture", [90, 80])
def test_the_narrow_kernels_are_right(architecture, toolkit):
    machine = interpreter(architecture)
    with machine.running() as launches:
        for case in (*NARROW.values(), *map(random_narrow_case, range(architecture, architecture + 6))):
            compare(case, torch.float32)
        compare(NARROW["size 9"], torch.bfloat16)
        with choose.forcing("narrow"):
            for name, value in (("texture", 1e9), ("nodule", torch.nan), ("SSE", torch.inf), ("pieces", torch.nan)):
                narrow_checks.check_one_voxel(name, value, "cpu")
    compiled = {kernel for symbol, kernel in machine.kernels.items() if "narrow" in symbol}
    assert len(compiled) == 21
    assert compiled <= {launch.kernel for launch in launches}


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last_3d], ids=str)
def test_the_tensor_core_kernels_fill_a_multiprocessor_and_keep_their_banks_apart(stride, layout, machine):
    case = cases.Case("", (1, 32, 16 * stride, 64 * stride, 128 * stride), 32 * stride, 3, 2, 24, stride, True, True)
    with choose.forcing("tensor_cores"):
        counts = count(case, torch.bfloat16, layout, budget=600_000)
    kernels = counts["kernels"][1].values()
    assert counts["warps"] == pytest.approx([8, 8], abs=0.25)
    assert counts["launches"] == [1, 3 + stride]
    assert sum(row["conflicts"] for row in kernels) < 0.05 * sum(row["shared_traffic"] for row in kernels)


def test_a_real_ct_goes_through_every_pass(machine, data):
    """Each forward pass is followed by another family's backward pass, and last come the CPU's."""
    scan, layer = lesion(data)[..., 4:20, 4:24, 4:24], SLRIConv3d(1, 2, 5, padding="same", rotations=72)
    expected, names = (
        expected_on(scan, layer),
        [each.name for each in choose.PASSES["forward"] if each.backend == "cuda" and not each.checked_against],
    )
    with machine.running() as launches:
        for forward, backward in zip(names, names[1:] + names[:1], strict=True):
            with choose.forcing(f"{forward},{backward}"):
                expected.check(copy.deepcopy(layer), scan.detach().clone())
        with choose.forcing("narrow"):
            expected.check(copy.deepcopy(layer), scan.detach().clone(), frozen=("input",))
        for wide, frozen in (
            (SLRIConv3d(1, 8, 3), ()),
            (SLRIConv3d(1, 8, 3, 2), ()),
            (SLRIConv3d(1, 8, 3), ("input",)),
        ):
            rounded = Expected(wide, scan.detach(), rounded=lambda tensor: tensor.bfloat16().double())
            with choose.forcing("tensor_cores"):
                rounded.check(copy.deepcopy(rounded.layer).bfloat16(), rounded.x.detach().bfloat16(), frozen)
    assert {launch.kernel.name.split("<")[0] for launch in launches} == {
        kernel.name.split("<")[0] for kernel in machine.kernels.values()
    } - {"headroom", "find_sizes", "interpolation_backward"}  # which only float16 and upsampling need
    for each in choose.PASSES["forward"]:
        if each.backend == "cpu":
            with choose.forcing(each.name):
                expected.check(copy.deepcopy(layer), scan.detach().clone())


def test_the_interpreted_code_is_the_code_that_is_shipped(machine, toolkit):
    if "sm_90" not in extension.native.cuda_architectures.split():
        pytest.skip("the module was not built for sm_90")
    interpreted = binaries.cubins(toolkit, Path(machine.module.__file__))
    assert len(interpreted) > 10
    assert {*interpreted} <= {*binaries.cubins(toolkit, Path(extension.native.__file__))}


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
    with choose.forcing("direct"), machine.running() as whole:
        layer(x)
    with choose.forcing("direct"), machine.running(200_000) as sampled:
        layer(x)
    assert sampled[-1].blocks_run < whole[-1].blocks_run / 3
    assert sampled[-1].instructions == pytest.approx(whole[-1].instructions, rel=0.02)
    assert whole[-1].instructions > 2 * 4 * 24**3 * 125 * 16 / 8  # the folded multiply-adds, roughly


def test_a_small_budget_does_not_hide_the_weights_gradient_of_sse(machine):
    case = cases.Case("", (1, 1, 18, 30, 30), 2, 7, 2, 24, operator="SSE")
    with choose.forcing("narrow"):
        sampled, whole = (count(case, budget=budget)["instructions"][1] for budget in (20_000, 10**9))
    assert sampled == pytest.approx(whole, rel=0.1)


def test_the_commands_write_their_results(machine, tmp_path, monkeypatch):
    monkeypatch.setitem(cases.CASES, "texture", cases.Case("texture", (1, 1, 10, 10, 10), 2, 3, 2, 72))
    bench(["machine-code", "texture", "--dtype", "bfloat16", "--out", str(tmp_path)])
    counts = json.loads((tmp_path / "machine-code.json").read_text())["texture"]
    assert counts["launches"][0] == 2
    assert 100 < counts["instructions"][0] < counts["instructions"][1] <= counts["load"][1]


def test_with_no_case_the_command_lists_every_kernel(machine, tmp_path):
    bench(["machine-code", "--out", str(tmp_path)])
    assert len(json.loads((tmp_path / "kernels.json").read_text())) == len(machine.kernels)
