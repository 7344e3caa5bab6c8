"""No call crashes, overruns or leaks."""

import copy
import gc
import os
import re
from pathlib import Path

import pytest
import torch

from lri_cuda import GLRIConv3d, SLRIConv3d, SSEConv3d
from tests import builds
from tests.cases import assert_near, reference

sanitized = pytest.mark.xdist_group("sanitized")


@sanitized
def test_fuzzed_calls_under_the_sanitizers():
    result = builds.run_sanitized("-m", "tests.fuzz", "1000", os.environ.get("LRI_CUDA_FUZZ", "60"))
    assert "all agree, on lanes16" in result.stdout, result.stdout[-50:] + result.stderr[-4000:]


@sanitized
def test_the_emulated_cuda_kernels_under_the_sanitizers():
    result = builds.run_sanitized(
        "-m",
        "tests.cuda_cases",
        "-",
        "halo",
        "ragged",
        "wide pool",
        "masked free pool",
        "general",
        "nodule",
        "energies",
        "strided",
        "even",
        "free",
        "mostly padding",
    )
    assert "all agree" in result.stdout, result.stderr[-4000:]


def _resident_bytes():
    return 1024 * int(re.findall(r"VmRSS:\s+(\d+)", Path("/proc/self/status").read_text())[0])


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
    assert after[0] - before[0] < 4 << 20 and after[1] - before[1] < 100


@pytest.mark.skipif(not os.environ.get("LRI_CUDA_HUGE"), reason="needs 20 GB of memory: set LRI_CUDA_HUGE=1")
@pytest.mark.parametrize("device", ["cpu", "cuda"][: 1 + torch.cuda.is_available()])
def test_the_far_end_of_more_than_2_to_the_31_elements(device):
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

    check(SLRIConv3d(1, 1, 3, stride=3, device=device), torch.zeros(1, 1, 1293, 1293, 1293, device=device))
    check(SSEConv3d(1, 9, 3, device=device).requires_grad_(False), torch.zeros(1, 1, 630, 630, 630, device=device))
