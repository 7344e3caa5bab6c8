"""The tensor-core kernels on a real GPU."""

import itertools

import pytest
import torch
from torch import nn

from lri_cuda import SLRIConv3d, allow_fused_half
from lri_cuda._paths import choose, device, self_check, timing
from tests.support import tensor_core_checks as checks
from tests.support.cases import TOLERANCE, assert_near
from tests.support.comparison import Comparison, recorded_passes
from tests.support.tensor_core_cases import TENSOR_CORES, random_tensor_core_case
from tests.support.tensor_core_checks import HALF_TYPES, LAYOUTS

pytestmark = pytest.mark.skipif(
    not torch.cuda.is_available() or getattr(device.describe(torch.device("cuda:0")), "capability", 0) < 80,
    reason="PyTorch sees no GPU of compute capability 8.0 or later",
)
strides = pytest.mark.parametrize("stride", [1, 2])


@pytest.fixture
def forced():
    with choose.forcing("tensor_cores"):
        yield


@pytest.fixture
def unchecked(monkeypatch):
    """A layer's first call checks its kernels again. They must pass."""
    monkeypatch.setattr(self_check, "passed", set())
    yield
    assert self_check.passed
    assert not self_check.failed


def step(model, x):
    output = model(x)
    return output, *torch.autograd.grad(output, [x, *model.parameters()], output.detach())


def usual_call(dtype=torch.bfloat16):
    layer = SLRIConv3d(32, 32, 3, padding=1, absolute=False, device="cuda", dtype=dtype)
    return layer, torch.randn(2, 32, 16, 24, 32, device="cuda", dtype=dtype, requires_grad=True)


@pytest.mark.parametrize("name", TENSOR_CORES)
def test_each_way_to_read_and_write(name):
    check = Comparison(TENSOR_CORES[name])
    for dtype, passes in itertools.product(HALF_TYPES, ("tensor_cores", "tensor_cores,mixed", "mixed,tensor_cores")):
        check(dtype, passes, "cuda")


@pytest.mark.parametrize("seed", range(100))
def test_random_layer(seed):
    Comparison(random_tensor_core_case(seed))(HALF_TYPES[seed % 2], where="cuda")


@strides
@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_extreme_values(stride, layout, forced):
    checks.check_large_values(stride, layout, "cuda")
    for dtype in HALF_TYPES:
        checks.check_nan(dtype, stride, layout, "cuda")
    for scale, frozen in itertools.product((2.0**15, 2.0**-8), ((), ("input",))):
        checks.check_scaled_gradient(scale, stride, frozen, "cuda")


@pytest.mark.parametrize("dtype", HALF_TYPES, ids=str)
def test_right_angles(dtype, forced):
    checks.check_right_angles(dtype, "cuda")


@pytest.mark.parametrize("shape", [(1, 32, 1), (32, 32, 1), (64, 32, 1), (64, 64, 1), (32, 64, 2)], ids=str)
@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_a_large_layer_is_right_repeats_and_has_bounded_scratch_memory(shape, layout, unchecked):
    """Every multiprocessor is busy, so a race has its chance."""
    layer = SLRIConv3d(shape[0], shape[1], 3, shape[2], 1, absolute=False, device="cuda", dtype=torch.bfloat16)
    x = torch.randn(2, shape[0], 72, 96, 112, device="cuda").to(torch.bfloat16, memory_format=layout).requires_grad_()
    first = step(layer, x)
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    with recorded_passes() as passes:
        second = step(layer, x)
    assert torch.cuda.max_memory_allocated() - before - 1.5 * first[0].nbytes - x.nbytes < 256 << 20
    assert [each.name for each in passes] == ["tensor_cores"] * 2
    assert all(map(torch.equal, first, second))
    with choose.forcing("tensor_cores,mixed"):
        for actual, expected in zip(first, step(layer, x), strict=True):
            assert_near(actual, expected, 4 * TOLERANCE[torch.bfloat16])  # each has its own error
    with allow_fused_half(False):
        assert_near(first[0], layer(x), 4 * TOLERANCE[torch.bfloat16])


def test_the_check_leaves_the_random_state_alone(unchecked):
    layer, x = usual_call()
    states = torch.get_rng_state(), torch.cuda.get_rng_state()
    step(layer, x)
    assert all(map(torch.equal, states, (torch.get_rng_state(), torch.cuda.get_rng_state())))


@pytest.mark.parametrize("benchmark", [False, True])
def test_graph_capture(benchmark, unchecked, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", benchmark)
    monkeypatch.setattr(timing, "fastest", {})
    (layer, x), stream, graph = usual_call(torch.float16), torch.cuda.Stream(), torch.cuda.CUDAGraph()
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        step(layer, x)
    stream.synchronize()
    assert len(timing.fastest) == 2 * benchmark
    with torch.cuda.graph(graph, stream=stream):
        captured = step(layer, x)
    x.data.normal_(std=0.1)
    graph.replay()
    torch.cuda.synchronize()
    assert all(map(torch.equal, captured, step(layer, x)))


@pytest.mark.parametrize("mode", ["default", "reduce-overhead"])
def test_compile(mode, unchecked):
    torch.compiler.reset()
    model = nn.Sequential(usual_call()[0], usual_call()[0])
    compiled = torch.compile(model, mode=mode, fullgraph=True)
    for _ in range(4):  # the first call checks the kernels, and later ones replay a graph
        x = usual_call()[1]
        actual = [tensor.clone() for tensor in step(compiled, x)]
        assert all(map(torch.equal, actual, step(model, x)))
