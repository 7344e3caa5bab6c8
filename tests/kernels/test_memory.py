"""Caches, tables and scratch memory stay within their bounds, and nothing leaks."""

import copy
import gc
import itertools
import os
import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

from lri_cuda import Ball, GLRIConv3d, SLRIConv3d, SSEConv3d, _caches
from lri_cuda._config import Operands
from lri_cuda._paths import calls, choose, device, plain
from lri_cuda._paths.kernels import Kernels
from lri_cuda._paths.problem import Problem, Wanted
from tests.support.cases import assert_near, random_rotations
from tests.support.reference import reference
from tools.native_build import ROOT


def test_new_shapes_do_not_grow_the_caches_past_their_limit(monkeypatch):
    monkeypatch.setattr(calls.plans, "limit", 1 << 20)
    monkeypatch.setattr(_caches.tables, "limit", 1 << 20)
    for side in range(3, 40):
        GLRIConv3d(8, 8, 3)(torch.zeros(8, 3, 3, side))
        SSEConv3d(1, 4, Ball(3 + side / 40), padding="same")(torch.zeros(1, 3, 3, side))
    for cache in (calls.plans, _caches.tables):
        assert 1 << 19 < cache.used <= 1 << 20
        assert len(cache._entries) < 74


@pytest.mark.filterwarnings("ignore:lri-cuda. using the slower plain")
def test_plain_chunks_count_taps_in_float64(monkeypatch):
    unfolded = []

    def conv3d(x, kernels, *_):
        grid = [side - taps + 1 for side, taps in zip(x.shape[2:], kernels.shape[2:], strict=True)]
        unfolded.append(kernels[0].numel() * torch.Size(grid).numel())
        return x.new_zeros(1, len(kernels), *grid)

    monkeypatch.setattr(choose, "forced", choose.Forced.parse("plain"))
    monkeypatch.setattr(F, "conv3d", conv3d)
    SSEConv3d(1, 4, Ball(8.0), padding="same").double()(torch.zeros(1, 48, 48, 48, dtype=torch.float64))
    assert max(unfolded) <= plain._CHUNK_ELEMENTS < sum(unfolded)


@pytest.mark.parametrize(
    ("build", "megabytes"),
    [
        (lambda: SSEConv3d(1, 9, 63, max_degree=8), 400),
        (lambda: SSEConv3d(1, 4, Ball(30)), 100),
        (lambda: SLRIConv3d(1, 1, 11, max_degree=8, rotations=random_rotations(4608)), 300),
    ],
    ids=["size 63", "ball of 30", "4608 rotations"],
)
def test_the_largest_tables_are_built_without_larger_arrays(build, megabytes):
    layer = build()
    tracemalloc.start()
    try:
        assert layer(torch.ones(1, *layer.kernel_size)).isfinite().all()
        assert tracemalloc.get_traced_memory()[1] < megabytes << 20
    finally:
        tracemalloc.stop()


def _resident_bytes():
    return 1024 * int(re.findall(r"VmRSS:\s+(\d+)", Path("/proc/self/status").read_text())[0])


@pytest.mark.slow
def test_a_thousand_steps_leak_nothing():
    layers, x = (
        [kind(2, 4, 3) for kind in (SLRIConv3d, SSEConv3d, GLRIConv3d)],
        torch.randn(1, 2, 12, 12, 12, requires_grad=True),
    )

    def run(steps):
        for _ in range(steps):
            sum(layer(x).sum() + layer.pooled(x).sum() for layer in layers).backward()
        gc.collect()
        return _resident_bytes(), len(gc.get_objects())

    before, after = run(100), run(1000)
    # One leaked output a step would be 16 MB.
    assert after[0] - before[0] < 4 << 20
    assert after[1] - before[1] < 100


@pytest.mark.skipif(not os.environ.get("LRI_CUDA_HUGE"), reason="needs 20 GB of memory: set LRI_CUDA_HUGE=1")
@pytest.mark.parametrize("where", ["cpu", "cuda"][: 1 + torch.cuda.is_available()])
def test_the_far_end_of_more_than_2_to_the_31_elements(where):
    def check(layer, x):
        corner = torch.randn(1, 1, 9, 9, 9, requires_grad=True)
        x[..., -9:, -9:, -9:] = corner.detach()
        expected = reference(copy.deepcopy(layer).cpu().double(), corner.double())
        output = layer(x.requires_grad_(layer.stride[0] > 1))
        far = output[..., -expected.shape[2] :, -expected.shape[3] :, -expected.shape[4] :]
        assert max(x.numel(), output.numel()) > 2**31
        assert_near(far, expected, 1e-5)
        if x.requires_grad:
            far.sum().backward()
            assert_near(x.grad[..., -9:, -9:, -9:], torch.autograd.grad(expected.sum(), corner)[0], 1e-5)

    check(SLRIConv3d(1, 1, 3, stride=3, device=where), torch.zeros(1, 1, 1293, 1293, 1293, device=where))
    check(SSEConv3d(1, 9, 3, device=where).requires_grad_(False), torch.zeros(1, 1, 630, 630, 630, device=where))


WIDE_AND_LARGE = {
    "G-LRI with mirrors": (lambda: GLRIConv3d(128, 128, 3, mirrors=True), (1, 128, 12, 12, 12)),
    "G-LRI of size 5": (lambda: GLRIConv3d(64, 320, 5), (2, 64, 24, 24, 24)),
    "a ball": (lambda: SSEConv3d(8, 8, Ball(8.0)), (2, 8, 64, 64, 64)),
    "a stride": (lambda: SLRIConv3d(320, 320, 3, 2), (2, 320, 32, 32, 32)),
    "many rotations": (lambda: SLRIConv3d(2, 256, 7, rotations=1152, mirrors=True), (2, 2, 40, 40, 40)),
    "depthwise": (lambda: SLRIConv3d(768, 768, 7, groups=768, rotations=72), (1, 768, 24, 24, 24)),
    "a first layer": (lambda: SLRIConv3d(1, 64, 4, rotations=144), (4, 1, 64, 64, 64)),
}


@pytest.mark.parametrize("name", WIDE_AND_LARGE)
def test_every_pass_has_bounded_scratch_memory_on_any_number_of_threads(name):
    build, shape = WIDE_AND_LARGE[name]
    layer = build().requires_grad_(False)
    operands = Operands(torch.empty(shape), *layer._filters(), None, None)
    problem, sizes = Problem(operands, layer._config("none")), []
    winner = torch.empty(problem.winner_layout[0], dtype=problem.winner_layout[1])
    wanted = Wanted(True, True, problem.kind.steered)
    for threads, each in itertools.product((1, 16, 256), (*choose.PASSES["forward"], *choose.PASSES["backward"])):
        where = device.describe(torch.device("cpu"))._replace(threads=threads)
        if each.backend != "cpu" or not each.gives(problem, wanted) or each.assess(problem, where).refusal:
            continue
        kernels = Kernels(each, problem, where)
        kernels._runner = lambda call, *_: sizes.append(call.workspace.nbytes)  # nothing needs to be computed
        if each.direction == "forward":
            kernels.forward(operands, winner)
        else:
            kernels.backward(operands, torch.empty(problem.result_shape), winner, wanted, False)
        assert sizes[-1] <= 64e6, f"{each}, on {threads} threads"
    assert len(sizes) >= 6


PLAIN_PEAK = """
import torch
from lri_cuda._bench import memory, timing
from lri_cuda import SSBConv3d
torch.set_num_threads(16)
layer = SSBConv3d(1, 40, 7, padding=3, max_degree=5)
timing.step(layer, torch.randn(1, 1, 4, 4, 4))()
print(memory.growth(timing.step(layer, torch.randn(1, 1, 32, 32, 32)), torch.device("cpu")) / 1e6)
"""


@pytest.mark.slow
def test_plain_pytorch_has_bounded_scratch_memory():
    result = subprocess.run([sys.executable, "-c", PLAIN_PEAK], cwd=ROOT, capture_output=True, text=True)
    assert float(result.stdout or "nan") < 64 + 11, result.stderr  # beside the output, and its copy in pieces


PEAK = """
import torch
from lri_cuda._bench.cases import Case
from lri_cuda._bench.contenders import CONTENDERS
from lri_cuda._bench.layers import _peak_here
torch.set_num_threads(16)
Case.input = lambda case, device: torch.randn(case.shape).to(memory_format=torch.channels_last_3d).requires_grad_()
case = Case("", {shape}, {shape}[1], 3, 2, 24, same=True, operator="{operator}")
print(_peak_here(case, CONTENDERS["ours"], torch.device("cpu"), True))
"""


# Beside 64 MB of scratch memory: the weights' gradient, and the winners.
@pytest.mark.parametrize(
    ("operator", "shape", "megabytes"), [("G-LRI", (2, 320, 4, 4, 4), 67 + 12), ("S-LRI", (1, 32, 96, 96, 96), 67 + 29)]
)
@pytest.mark.slow
def test_a_step_has_bounded_scratch_memory(operator, shape, megabytes):
    code = PEAK.format(shape=shape, operator=operator)
    result = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert float(result.stdout or "nan") < megabytes, result.stderr
