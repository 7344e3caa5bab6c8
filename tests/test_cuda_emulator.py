"""The real CUDA source, launchers and binding, run on the host against the reference."""

import ctypes
import re
import subprocess
import sys

import pytest
import torch

from lri_cuda import SLRIConv3d
from lri_cuda._backends import extension, kernels, paths
from tests import builds
from tests.cases import TOLERANCE, assert_near, compare, random_case
from tests.cuda_cases import SHAPED, VARIANTS, each_on_one_path, either

pytestmark = [
    pytest.mark.filterwarnings("ignore:lri-cuda. using the slower general"),
    pytest.mark.xdist_group("emulator"),
]


@pytest.fixture(autouse=True)
def emulator(monkeypatch):
    module = builds.emulated()
    monkeypatch.setattr(extension, "target", builds.emulated_target(module))
    return module


@pytest.fixture
def races(emulator):
    """A launch with a race in it fails."""
    builds.check_races(emulator)
    yield
    builds.check_races(emulator, False)


@pytest.mark.parametrize(("seed", "path"), each_on_one_path(range(72)), indirect=["path"])
def test_random_case(seed, path):
    compare(random_case(seed, largest=6, top_degree=7), either(seed, torch.float64, torch.float32))


@pytest.mark.parametrize(("seed", "path"), each_on_one_path(range(200, 230)), indirect=["path"])
def test_storage_types(seed, path):
    compare(random_case(seed, largest=6, top_degree=4), either(seed, torch.float16, torch.bfloat16))


@pytest.mark.parametrize("scratch_bytes", [64 << 20, 60_000], ids=["one slab", "many slabs"])
@pytest.mark.parametrize("name", SHAPED)
def test_work_that_is_split(name, scratch_bytes, monkeypatch, races):
    scratch_bytes *= {"depthwise": 12, "even": 3}.get(name, 1)  # or their slabs would be single voxels, by the hundred
    monkeypatch.setattr(kernels, "_SCRATCH_BYTES", dict.fromkeys(kernels._SCRATCH_BYTES, scratch_bytes))
    compare(SHAPED[name], torch.float32)


def test_every_kernel_variant_runs_and_is_right(emulator, monkeypatch, races):
    monkeypatch.setattr(extension, "target", builds.emulated_target(emulator, 1))  # the one with more shared memory
    for case in VARIANTS:
        for dtype in TOLERANCE if case.path == "mixed" else (torch.float32, torch.float64):
            compare(case, dtype)
    symbols = subprocess.run(["nm", "-C", emulator.__file__], capture_output=True, text=True, check=True).stdout
    compiled = set(
        re.findall(r" [tTW] (?:void )?(lri::cuda::[\w:]+_kernel(?:<[^()]*>)?)\([\w:]+\)$", symbols, re.MULTILINE)
    )
    assert len(compiled) > 50
    assert ctypes.CDLL(emulator.__file__).emulator_distinct_kernels() == len(compiled)


@pytest.mark.parametrize("name", ["halo", "ragged", "masked"])
def test_any_thread_order_gives_the_same_bits(name, monkeypatch):
    case = SHAPED[name]
    monkeypatch.setattr(paths, "_forced", case.path)
    layer, x = case.build().float(), torch.randn(case.shape, requires_grad=True)

    def run():
        output = layer.pooled(x, relu=True) if case.pooling else layer(x)
        return output, *torch.autograd.grad(output.square().sum(), [x, *layer.parameters()])

    assert all(map(torch.equal, run(), run()))


@pytest.mark.parametrize("scratch_bytes", [64 << 20, 60_000], ids=["one slab", "many slabs"])
@pytest.mark.parametrize("groups", [1, 2])
def test_channels_last_input_and_its_gradient(groups, scratch_bytes, monkeypatch):
    monkeypatch.setattr(paths, "_forced", "mixed")
    monkeypatch.setitem(kernels._SCRATCH_BYTES, "mixed", scratch_bytes * groups**2)
    layer, x = SLRIConv3d(4, 6, 3, padding=1, groups=groups).double(), torch.randn(2, 4, 5, 6, 7, dtype=torch.float64)
    plain, last = (
        torch.autograd.grad(layer(each.requires_grad_()).square().sum(), [each, *layer.parameters()])
        for each in (x, x.to(memory_format=torch.channels_last_3d))
    )
    assert last[0].is_contiguous(memory_format=torch.channels_last_3d)
    for a, b in zip(last, plain, strict=True):
        assert_near(a, b, 1e-12)


def test_the_general_path_says_why_once():
    case = next(case for case in VARIANTS if case.arguments.get("max_degree") == 7)
    with pytest.warns(UserWarning, match="degrees above 6") as caught:
        for batch in (1, 2):
            case.build()(torch.randn(batch, *case.shape[1:], dtype=torch.float64))
    assert len(caught) == 1


FAULTS = {
    "forward barrier removed": (
        "tiles/respond_direct.cu",
        "__syncthreads();  // this channel is complete",
        "",
        "a race",
    ),
    "warp barrier removed": (
        "tiles/input_gradient.cu",
        "__syncthreads() : __syncwarp()",
        "__syncthreads() : void()",
        "between lanes",
    ),
    "colouring removed": ("tiles/input_gradient.cu", "ceil_div(a.tiling.extent[axis], apart)", "1", "between blocks"),
    "slab's edge off by one": (
        "mixed/slabs.cu",
        "slab.in[axis].first, slab.out",
        "slab.in[axis].first + 1, slab.out",
        "is off by",
    ),
    "halo one short": (
        "tiles/passes.cu",
        ": respond_direct(plan, a, launch);",
        ": respond_direct([&] { Plan less = plan; return --less.fitted.extent[2], less; }(), a, launch);",
        "is off by",
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_caught(name, tmp_path):
    *edit, message = FAULTS[name]
    command = [sys.executable, "-m", "tests.cuda_cases", builds.mutant(tmp_path, *edit), "halo", "ragged"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=builds.ROOT)
    assert message in result.stderr, result.stderr
