"""The real CUDA source, launchers and binding, run on the host against the reference."""

import ctypes
import itertools
import re
import subprocess
from collections import Counter
from dataclasses import replace
from functools import partial

import pytest
import torch

from lri_cuda import GLRIConv3d, SLRIConv3d, SRIPool3d, SSBConv3d, SSEConv3d
from lri_cuda._paths import calls, choose, cuda_mixed, cuda_tiles
from tests.support import interpolation
from tests.support.cases import Case, assert_near, every_cuda_pass, random_case
from tests.support.comparison import Comparison, compare
from tests.support.cuda_cases import SHAPED, VARIANTS, compare_named, either, on_one_pass
from tests.support.narrow_cases import NARROW
from tests.support.tensor_core_cases import ONE_FOR_EACH_KERNEL, TENSOR_CORES
from tools import emulator, instrumented
from tools.native_build import build, load

pytestmark = pytest.mark.filterwarnings("ignore:lri-cuda. using the slower general")
RANDOM = [on_one_pass(random_case(seed, largest=6, top_degree=7)) for seed in range(72)]
HALF = [on_one_pass(random_case(seed, largest=6, top_degree=4)) for seed in range(200, 230)]
FLOAT64 = [case for case in map(partial(random_case, largest=3), range(18)) if case.layer is not SSBConv3d]
NEED_MORE_SHARED_MEMORY = {6, 15, 27, 33, 51, 202, 210}


@pytest.fixture(autouse=True)
def module():
    with emulator.running(emulator.emulator()):
        yield emulator.emulator()


def check_where_it_fits(case, dtype):
    """On the GPU with less shared memory, which has the smaller tiles, unless that must refuse the case."""
    if case.seed not in NEED_MORE_SHARED_MEMORY:
        return compare(case, dtype)
    check = Comparison(replace(case, shape=(1, *case.shape[1:])))  # these are the costliest, so one sample must do
    with pytest.raises(choose.RefusedError, match="shared memory"):
        check(dtype)
    with emulator.running(emulator.emulator(), emulator.SM_90):
        check(dtype)


def limit_scratch(monkeypatch, size):
    for family in (cuda_tiles, cuda_mixed):
        monkeypatch.setattr(family, "SCRATCH_BYTES", size)


def few_are_quick(cases, count):
    marks = [() if index < count else pytest.mark.slow for index in range(len(cases))]
    return [pytest.param(case, id=str(case.seed), marks=mark) for case, mark in zip(cases, marks, strict=True)]


@pytest.mark.parametrize("case", few_are_quick(RANDOM, 13))
def test_random_case(case):
    check_where_it_fits(case, torch.float32)


@pytest.mark.parametrize("case", few_are_quick(FLOAT64, 3))
def test_float64(case):
    compare(replace(case, path="general"))


@pytest.mark.parametrize("case", few_are_quick(HALF, 6))
def test_storage_types(case):
    check_where_it_fits(case, either(case.seed, torch.float16, torch.bfloat16))


def test_the_random_cases_give_each_pass_its_share():
    assert Counter(case.path for case in RANDOM) == {"direct": 39, "moments": 17, "mixed": 15, "general": 1}
    assert Counter(case.path for case in HALF) == {"direct": 15, "moments": 9, "mixed": 6}
    assert len(FLOAT64) == 15


PAIRED = {
    "steered": Case(SLRIConv3d, {"rotations": 72, "mirrors": True}, (2, 3, 4, 5, 6)),
    "two bytes, masked": Case(SLRIConv3d, {"rotations": 144}, (1, 3, 5, 5, 9), "relu", "weights"),
    "free": Case(GLRIConv3d, {"stride": (1, 2, 1), "absolute": False}, (1, 3, 4, 5, 6)),
    "energies": Case(SSEConv3d, {}, (1, 3, 4, 5, 6), "mean"),
    "bispectrum": Case(SSBConv3d, {}, (1, 3, 3, 4, 5)),
    "global": Case(SRIPool3d, {}, (1, 3, 4, 5, 6)),
}


@pytest.mark.parametrize("name", PAIRED)
@pytest.mark.slow
def test_any_forward_pass_goes_with_any_backward_pass(name):
    case = PAIRED[name]
    case = replace(
        case, arguments={"in_channels": 3, "out_channels": 5, "kernel_size": 3, "padding": 1, **case.arguments}
    )
    check = Comparison(case)
    for forward, backward in itertools.product(every_cuda_pass(case), repeat=2):
        check(torch.float32, f"{forward},{backward}")


@pytest.mark.slow
@pytest.mark.parametrize("name", SHAPED)
def test_work_that_is_split(name, monkeypatch, races):
    check = Comparison(SHAPED[name])
    check(torch.float32)
    # With less for these two, their slabs would be single voxels, by the hundred.
    limit_scratch(monkeypatch, 60_000 * {"depthwise": 12, "even": 3}.get(name, 1))
    calls.plans.clear()
    check(torch.float32)


@pytest.mark.slow
def test_every_kernel_variant_runs_and_is_right(module, races):
    other_types = {"mixed": [torch.float16, torch.bfloat16], "general": [torch.float64]}
    with emulator.running(module, emulator.SM_90):
        for case in VARIANTS:
            check = Comparison(case)
            for dtype in (torch.float32, *other_types.get(case.path, ())):
                check(dtype)
        for name, dtype in itertools.product(ONE_FOR_EACH_KERNEL, (torch.float16, torch.bfloat16)):
            compare(TENSOR_CORES[name], dtype)
        for case in NARROW.values():
            compare(case, torch.float32)
        interpolation.check_every_type()
    symbols = subprocess.run(["nm", "-C", module.__file__], capture_output=True, text=True, check=True).stdout
    compiled = set(
        re.findall(r" [tTW] (?:void )?(lri::cuda::[\w:]+_kernel(?:<[^()]*>)?)\([\w:]+\)$", symbols, re.MULTILINE)
    )
    assert len(compiled) > 50
    assert ctypes.CDLL(module.__file__).emulator_distinct_kernels() == len(compiled)


@pytest.mark.parametrize("name", ["halo", "ragged", "masked"])
@pytest.mark.slow
def test_any_thread_order_gives_the_same_bits(name, monkeypatch):
    case = SHAPED[name]
    monkeypatch.setattr(choose, "forced", choose.Forced.parse(case.path))
    layer, x = case.build().float(), torch.randn(case.shape, requires_grad=True)

    def run():
        output = layer.pooled(x, relu=True) if case.pooling else layer(x)
        return output, *torch.autograd.grad(output.square().sum(), [x, *layer.parameters()])

    assert all(map(torch.equal, run(), run()))


@pytest.mark.parametrize("scratch_bytes", [64 << 20, 30_000], ids=["one slab", "many slabs"])
@pytest.mark.parametrize("groups", [1, 2])
def test_channels_last_input_and_its_gradient(groups, scratch_bytes, monkeypatch):
    monkeypatch.setattr(choose, "forced", choose.Forced.parse("mixed"))
    limit_scratch(monkeypatch, scratch_bytes * groups**2)
    layer, x = SLRIConv3d(4, 6, 3, padding=1, groups=groups), torch.randn(2, 4, 5, 6, 7)
    plain, last = (
        torch.autograd.grad(layer(each.requires_grad_()).square().sum(), [each, *layer.parameters()])
        for each in (x, x.to(memory_format=torch.channels_last_3d))
    )
    assert last[0].is_contiguous(memory_format=torch.channels_last_3d)
    for a, b in zip(last, plain, strict=True):
        assert_near(a, b, 1e-6)


def test_the_general_path_says_why_once():
    case = next(case for case in VARIANTS if case.arguments.get("max_degree") == 7)
    with pytest.warns(UserWarning, match="degrees above 6") as caught:
        for batch in (1, 2):
            case.build().float()(torch.randn(batch, *case.shape[1:]))
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", instrumented.FAULTS)
def test_a_planted_fault_is_caught(name):
    (path,) = build([instrumented.mutant(name)])
    mutant = load(path)
    emulator.check_races(mutant)
    with (
        emulator.running(mutant, emulator.SM_75 if instrumented.FAULTS[name].cases[0] in SHAPED else emulator.SM_86),
        pytest.raises((AssertionError, RuntimeError), match=instrumented.FAULTS[name].symptom),
    ):
        for case in instrumented.FAULTS[name].cases:
            compare_named(case)
