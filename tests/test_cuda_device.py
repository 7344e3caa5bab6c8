"""The CUDA kernels on a real GPU."""

import pytest
import torch

from lri_cuda import _extension
from tests.cases import LAYERS, TOLERANCE, assert_near, compare, random_case
from tests.cuda_cases import SHAPED, VARIANTS

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="PyTorch sees no GPU"),
    pytest.mark.filterwarnings("ignore:lri-cuda. using the slower general"),
]


def step(layer, x):
    output = layer(x)
    return output, *torch.autograd.grad(output, [x, *layer.parameters()], output.detach())


@pytest.fixture(params=LAYERS)
def call(request):
    return request.param(8, 16, 3, padding=1, device="cuda"), torch.randn(
        2, 8, 20, 21, 22, device="cuda", requires_grad=True
    )


def test_the_kernels_are_built_for_this_gpu():
    assert _extension.why_not_native(torch.device("cuda:0")) == ""


@pytest.mark.parametrize("seed", range(120))
def test_random_case(seed):
    compare(random_case(seed), device="cuda")


@pytest.mark.parametrize("dtype", TOLERANCE, ids=str)
@pytest.mark.parametrize("case", [*VARIANTS, *SHAPED.values()])
def test_every_variant_and_type(case, dtype):
    compare(case, dtype, "cuda")


def test_runs_repeat_bit_for_bit(call):
    assert all(map(torch.equal, step(*call), step(*call)))


def test_the_current_stream_is_used(call):
    layer, source = call
    expected, stream, x = step(layer, source), torch.cuda.Stream(), torch.zeros_like(source)
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        torch.cuda._sleep(200_000_000)  # a launch on any other stream would still see zeros
        actual = step(layer, x.copy_(source.detach()).requires_grad_())
    stream.synchronize()
    assert all(map(torch.equal, actual, expected))


def test_graph_capture(call):
    layer, x = call
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        step(layer, x)  # the first call uploads the constant tables
    stream.synchronize()
    with torch.cuda.graph(graph, stream=stream):
        captured = step(layer, x)
    for tensor in (x, *layer.parameters()):
        tensor.data.normal_()
    graph.replay()
    torch.cuda.synchronize()
    assert all(map(torch.equal, captured, step(layer, x)))


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs a second GPU")
def test_a_second_device(call):
    layer, x = call
    expected = step(layer, x)
    actual = step(layer.to("cuda:1"), x.detach().to("cuda:1").requires_grad_())
    assert torch.cuda.current_device() == 0 and actual[0].device.index == 1
    for a, b in zip(actual, expected, strict=True):
        assert_near(a, b, 1e-5)
