"""The CUDA kernels on a real GPU."""

import gc
import itertools
from contextlib import contextmanager

import pytest
import torch

from lri_cuda import SLRIConv3d, SSEConv3d, allow_fused_half, make_equivariant
from lri_cuda._paths import calls, choose, extension
from tests.support import interpolation, precision
from tests.support.cases import (
    CONVOLUTIONS,
    LAYERS,
    TOLERANCE,
    UNSTEERED,
    assert_near,
    every_cuda_pass,
    fast_passes,
    on_each_pass,
    random_case,
    random_rotations,
)
from tests.support.comparison import Comparison, compare, recorded_passes
from tests.support.cuda_cases import SHAPED, VARIANTS
from tests.support.mixed_cases import MIXED

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="PyTorch sees no GPU"),
    pytest.mark.filterwarnings("ignore:lri-cuda. using the slower general"),
]


@contextmanager
def skipped_for_want_of_memory():
    """Which cases fit in shared memory depends on the GPU. Any other refusal is a failure."""
    try:
        yield
    except choose.RefusedError as error:
        if "shared memory" not in str(error):
            raise
        pytest.skip(str(error))


def step(layer, x):
    output = layer(x)
    return output, *torch.autograd.grad(output, [x, *layer.parameters()], output.detach())


@pytest.fixture(params=[(kind, name) for kind in LAYERS for name in fast_passes(kind, backend="cuda")], ids=str)
def call(request, monkeypatch):
    kind, name = request.param
    monkeypatch.setattr(choose, "forced", choose.Forced.parse(name))
    return kind(8, 16, 3, padding=1, device="cuda"), torch.randn(2, 8, 20, 21, 22, device="cuda", requires_grad=True)


def test_tensors_on_two_devices_are_refused(call):
    layer, x = call
    with pytest.raises(ValueError, match="input is on device cpu"):
        layer(x.cpu())


def test_the_kernels_are_built_for_this_gpu():
    assert extension.why_not_native(torch.device("cuda:0")) == ""


@pytest.mark.parametrize("seed", range(120))
def test_random_case(seed):
    case = random_case(seed)
    check = Comparison(case)
    if "general" in every_cuda_pass(case):
        check(torch.float64, "general", "cuda")
    for forward, backward in itertools.product(every_cuda_pass(case), repeat=2):
        with skipped_for_want_of_memory():
            check(torch.float32, f"{forward},{backward}", "cuda")


@pytest.mark.parametrize("case", [*VARIANTS, *SHAPED.values()])
def test_every_variant_and_type(case):
    check = Comparison(case)
    if "general" in every_cuda_pass(case):
        check(torch.float64, "general", "cuda")
    with skipped_for_want_of_memory():
        for dtype in (torch.float32, torch.float16, torch.bfloat16):
            check(dtype, where="cuda")


@pytest.mark.parametrize("name", precision.TF32_CASES)
def test_tf32_stays_within_its_rounding(name, matmul_precision):
    matmul_precision("tf32")
    compare(MIXED[name], torch.float32, "cuda")


@pytest.mark.parametrize("name", precision.LARGE_VALUES)
def test_float16_is_finite_where_conv3d_is(name):
    precision.check_large_values(name, "cuda")


def test_a_depthwise_gradient_whose_terms_overflow_float16():
    precision.check_large_terms("cuda")


@pytest.mark.parametrize("kind", CONVOLUTIONS)
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last_3d], ids=str)
def test_a_large_wide_layer_has_bounded_scratch_memory(kind, layout):
    layer = kind(32, 32, 3, padding=1, device="cuda")
    x = torch.randn(1, 32, 150, 161, 140, device="cuda").to(memory_format=layout).requires_grad_()
    step(layer, x[..., :8, :8, :8])  # cuBLAS takes its own memory
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    output, grad_x, *_ = step(layer, x)
    assert torch.cuda.max_memory_allocated() - before - 1.25 * output.nbytes - grad_x.nbytes < 256 << 20
    corner = x[..., -40:, -90:, -9:].detach().double()
    assert_near(output[..., -39:, -89:, -8:], layer.double()(corner)[..., 1:, 1:, 1:], 1e-5)


@pytest.mark.parametrize("kind", CONVOLUTIONS)
@pytest.mark.parametrize(("mode", "error"), [("highest", 2e-6), ("high", 2e-6), ("bfloat16", 2**-7)])
def test_right_angles_are_exact_at_any_precision(kind, mode, error, matmul_precision):
    matmul_precision("tf32" if mode == "high" else "ieee")
    layer, x = kind(64, 64, 3, padding=1, device="cuda"), torch.randn(2, 64, 16, 16, 16, device="cuda")
    with (
        torch.autocast("cuda", torch.bfloat16, enabled=mode == "bfloat16"),
        allow_fused_half(False),
        recorded_passes() as passes,
    ):
        assert_near(layer(x.rot90(1, (2, 4))), layer(x).rot90(1, (2, 4)), error)
    assert {each.name for each in passes} == {"mixed"}


@pytest.mark.parametrize("groups", [1, 2])
def test_channels_last(groups, path):
    layer = SLRIConv3d(8, 16, 3, padding=1, groups=groups, device="cuda")
    x = torch.randn(2, 8, 9, 10, 11, device="cuda")
    last = x.to(memory_format=torch.channels_last_3d)
    for a, b in zip(step(layer, last.requires_grad_()), step(layer, x.requires_grad_()), strict=True):
        assert_near(a, b, TOLERANCE[torch.float32])


def test_runs_repeat_bit_for_bit(call):
    assert all(map(torch.equal, step(*call), step(*call)))


@pytest.mark.parametrize("name", interpolation.SIZES)
def test_the_interpolation_matches_pytorch(name):
    for dtype, layout in itertools.product(TOLERANCE, (torch.contiguous_format, torch.channels_last_3d)):
        interpolation.check(name, dtype, "cuda", layout)


def test_upsampling_keeps_the_type_of_autocast_and_its_gradient_repeats():
    up = make_equivariant(torch.nn.Sequential(torch.nn.ConvTranspose3d(4, 4, 2, 2))).cuda()
    x = torch.randn(2, 4, 9, 10, 11, device="cuda", requires_grad=True)
    with torch.autocast("cuda", torch.bfloat16):
        output = up(x)
    assert output.dtype == torch.bfloat16
    assert output.grad_fn.name() == "InterpolateBackward"
    upstream = torch.randn_like(output)
    first, second = (torch.autograd.grad(output, x, upstream, retain_graph=True)[0] for _ in range(2))
    assert torch.equal(first, second)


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


def test_the_orientation_among_given_rotations_can_be_captured():
    layer = SLRIConv3d(2, 3, 3, rotations=random_rotations(7), device="cuda")
    x, graph = torch.randn(1, 2, 9, 9, 9, device="cuda"), torch.cuda.CUDAGraph()
    layer.orientation(x)
    with torch.cuda.graph(graph):
        captured = layer.orientation(x)
    x.normal_()
    graph.replay()
    assert torch.equal(captured, layer.orientation(x))
    assert len(captured.unique()) == 7


def test_tables_are_freed_with_the_calls_that_use_them():
    layer, x = SLRIConv3d(1, 2, 9, rotations=288, device="cuda"), torch.randn(1, 1, 9, 9, 9, device="cuda")
    gc.collect()
    before = torch.cuda.memory_allocated()
    layer(x)
    assert torch.cuda.memory_allocated() > before
    calls.plans.clear()
    gc.collect()
    assert torch.cuda.memory_allocated() == before


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_autocast(call, dtype):
    layer, x = call
    expected = layer(x)
    with torch.autocast("cuda", dtype):
        output, *gradients = step(layer, x)
    assert output.dtype == (torch.float32 if isinstance(layer, UNSTEERED) else dtype)
    assert_near(output, expected, 2 * TOLERANCE[dtype])  # the input is rounded too
    assert all(gradient.dtype == torch.float32 and gradient.isfinite().all() for gradient in gradients)


@on_each_pass(CONVOLUTIONS)
def test_a_nan_reaches_the_outputs_that_read_it_and_no_others(kind, path):
    x = torch.randn(1, 8, 11, 12, 13, device="cuda")
    x[0, 3, 4, 0, 7] = torch.nan
    expected = torch.zeros(1, 18, 11, 12, 13, dtype=torch.bool, device="cuda")
    expected[:, :, 3:6, :2, 6:9] = True
    assert torch.equal(kind(8, 18, 3, padding=1, device="cuda")(x).isnan(), expected)


@pytest.mark.parametrize("mode", ["default", "reduce-overhead"])
def test_compile(mode):
    torch.compiler.reset()
    layers = [SLRIConv3d(2, 16, 5, padding=2), SSEConv3d(16, 48, 3), SLRIConv3d(48, 32, 3, padding=1)]
    model = torch.nn.Sequential(*layers).cuda()
    compiled = torch.compile(model, mode=mode, fullgraph=True)
    for _ in range(4):  # the first call has no tables yet, and later ones replay a graph
        x = torch.randn(2, 2, 12, 13, 14, device="cuda", requires_grad=True)
        actual = [tensor.clone() for tensor in step(compiled, x)]
        assert all(map(torch.equal, actual, step(model, x)))


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs a second GPU")
def test_a_second_device(call):
    layer, x = call
    expected = step(layer, x)
    actual = step(layer.to("cuda:1"), x.detach().to("cuda:1").requires_grad_())
    assert torch.cuda.current_device() == 0
    assert actual[0].device.index == 1
    for a, b in zip(actual, expected, strict=True):
        assert_near(a, b, 1e-5)
