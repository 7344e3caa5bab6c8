"""The narrow kernels on a real GPU."""

import math
from dataclasses import replace

import pytest
import torch

from lri_cuda._bench.cases import CASES
from lri_cuda._paths import choose, device, self_check
from tests.support import narrow_checks as checks
from tests.support.cases import assert_near
from tests.support.comparison import NARROW_TOLERANCE, Comparison, recorded_passes
from tests.support.narrow_cases import NARROW, random_narrow_case
from tests.support.narrow_checks import LAYERS, noise_for, step

pytestmark = pytest.mark.skipif(
    not torch.cuda.is_available() or getattr(device.describe(torch.device("cuda:0")), "capability", 0) < 80,
    reason="PyTorch sees no GPU of compute capability 8.0 or later",
)


@pytest.mark.parametrize("name", NARROW)
def test_each_narrow_kernel(name):
    check = Comparison(NARROW[name])
    for dtype in (torch.float32, torch.bfloat16):
        check(dtype, where="cuda")


@pytest.mark.parametrize("seed", range(60))
def test_random_narrow_layer(seed):
    Comparison(random_narrow_case(seed))(torch.float32, where="cuda")


@pytest.mark.parametrize("name", LAYERS)
def test_hard_inputs(name):
    with choose.forcing("narrow"):
        for value in (1e9, 1e30, math.nan, math.inf):
            checks.check_one_voxel(name, value, "cuda")
        checks.check_right_angles(name, "cuda")
        checks.check_bits(name, "cuda")
        if name in ("texture", "nodule"):
            layer = LAYERS[name]()
            checks.check_against_float64(layer, noise_for(layer) + 100, "cuda")
            checks.check_scale(name, 1e30, "cuda")
            checks.check_scale(name, 1e-30, "cuda")


@pytest.mark.parametrize("operator", ["S-LRI", "SSE", "SSB"])
@pytest.mark.parametrize("name", ["texture", "nodule", "memory", "ball"])
def test_a_large_narrow_layer_is_right_and_repeats(name, operator):
    case = replace(CASES[name], operator=operator)
    layer, x = case.layer().cuda(), case.input("cuda")
    first = step(layer, x)
    with recorded_passes() as passes:
        assert all(map(torch.equal, first, step(layer, x)))
    assert ([each.name for each in passes], self_check.failed) == (["narrow"] * 2, {})
    with choose.forcing("narrow,direct"):
        for actual, expected in zip(first[1:], step(layer, x)[1:], strict=True):
            assert_near(actual, expected, 4 * NARROW_TOLERANCE)  # each has its own error
    with choose.forcing("direct"):
        assert_near(first[0], layer(x), 4 * NARROW_TOLERANCE)


@pytest.mark.parametrize("options", [{"dynamic": True}, {"mode": "reduce-overhead"}], ids=str)
def test_compiled_narrow_layer(options):
    torch.compiler.reset()
    layer = LAYERS["texture"]().cuda()
    compiled, upstream = torch.compile(layer, fullgraph=True, **options), torch.randn(2, 2, 11, 9, 9)
    for _ in range(4):
        x = noise_for(layer, batch=2).cuda()
        actual = [tensor.clone() for tensor in step(compiled, x, upstream)]
        assert all(map(torch.equal, actual, step(layer, x, upstream)))
