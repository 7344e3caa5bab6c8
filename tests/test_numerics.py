"""Results repeat, non-finite values are passed on, and hard inputs lose no more accuracy than in Conv3d."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import python_ref as ref
from lri_cuda import GLRIConv3d, SLRIConv3d, SSBConv3d, SSEConv3d
from lri_cuda._backends import extension
from tests import builds
from tests.cases import CONVOLUTIONS, LAYERS, POOLS, assert_near, reference


def with_gradients(layer, x, upstream=None):
    x = x.detach().requires_grad_()
    output = layer(x)
    return output, *torch.autograd.grad(
        output, [x, *layer.parameters()], output.detach().cos() if upstream is None else upstream
    )


@pytest.fixture(params=["cpu", pytest.param("emulated", marks=pytest.mark.xdist_group("emulator"))])
def backend(request, monkeypatch):
    if request.param == "emulated":
        monkeypatch.setattr(extension, "target", builds.emulated_target(builds.emulated()))


@pytest.mark.parametrize("kind", LAYERS)
def test_runs_repeat_bit_for_bit(kind, threads):
    threads(3)
    layer, x = kind(3, 8, 5, padding=2), torch.randn(2, 3, 25, 26, 27)
    first = with_gradients(layer, x)
    for _ in range(4):
        assert all(map(torch.equal, first, with_gradients(layer, x)))


@pytest.mark.parametrize("kind", CONVOLUTIONS)
def test_a_map_does_not_depend_on_threads_or_batch(kind, threads):
    layer, x = kind(2, 4, 5), torch.randn(3, 2, 20, 21, 22)
    together = layer(x)
    threads(1)
    assert torch.equal(layer(x[1]), together[1])


@pytest.mark.parametrize("value", [float("nan"), float("inf"), -float("inf")])
@pytest.mark.parametrize("kind", CONVOLUTIONS)
def test_non_finite_values_reach_exactly_their_receptive_field(kind, value, backend, path):
    layer, x = kind(2, 8, 5, padding=2), torch.randn(2, 2, 6, 4, 11)
    clean = layer(x)
    x[0, 1, 4, 2, 9] = value
    reached = F.max_pool3d((~x.isfinite()).any(1, keepdim=True).float(), 5, 1, 2).bool().expand_as(clean)
    output = layer(x)
    assert torch.equal(output.isnan() if value != value else ~output.isfinite(), reached)
    assert torch.equal(output[~reached], clean[~reached])
    if value != value:
        assert layer.pooled(x, relu=True).isnan().tolist() == [[True] * 8, [False] * 8]
        assert layer.pooled(x, ~reached[:, :1]).isfinite().all()


@pytest.mark.parametrize("kind", LAYERS)
def test_nan_parameters_and_pools_pass_nan_on(kind, backend):
    layer, x = kind(1, 4, 3), torch.randn(1, 1, 5, 5, 5)
    assert layer(x.index_fill(2, torch.tensor(2), torch.nan)).isnan().all()
    next(layer.parameters()).data[0, 0, 1, 1] = torch.nan
    assert layer(x)[0, int(kind in (SSEConv3d, SSBConv3d))].isnan().all()


@pytest.mark.parametrize("kind", LAYERS)
def test_gradients_on_all_zero_input_are_the_references(kind, backend):
    layer, x = kind(2, 4, 3, bias=True).double(), torch.zeros(1, 2, 5, 5, 5, dtype=torch.float64, requires_grad=True)
    expected = torch.autograd.grad(reference(layer, x).sum(), [x, *layer.parameters()])
    for actual, wanted in zip(torch.autograd.grad(layer(x).sum(), [x, *layer.parameters()]), expected, strict=True):
        assert_near(actual, wanted, 1e-12)


HARD = {
    "Hounsfield": lambda x: (x * 400 - 300).clamp(-1024, 3071).round(),
    "offset": lambda x: x + 1e4,
    "denormal": lambda x: x * 1e-39,
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("kind", CONVOLUTIONS)
def test_hard_inputs_are_as_accurate_as_through_conv3d(kind, name, path):
    layer, x = kind(2, 8, 7, bias=False), HARD[name](torch.randn(1, 2, 14, 14, 14))
    exact = reference(copy.deepcopy(layer).double(), x.double())
    basis, steering = (table.float() for table in ref.real_tables((7, 7, 7), 3, ref.rotation_set(24)))
    through_conv3d = {
        SLRIConv3d: lambda: ref.local_ri(ref.s_responses(x, layer.radial, layer.coefficients, basis, steering)),
        SSEConv3d: lambda: ref.sse(x, layer.radial, basis),
        SSBConv3d: lambda: ref.ssb(x, layer.radial, ref.basis((7, 7, 7), 3).to(torch.complex64)),
        GLRIConv3d: lambda: reference(layer, x),
    }[kind]()
    # Among denormals both round once for each tap, so their errors are two samples of one distribution.
    sampling = 3 / exact.numel() ** 0.5
    assert (layer(x) - exact).norm() <= (1 + sampling) * (through_conv3d - exact).norm()


@pytest.mark.parametrize("kind", LAYERS)
def test_any_memory_layout_gives_the_same_numbers(kind):
    layer = kind(2, 4, 3)
    layouts = [
        lambda t: t.permute(*range(t.dim())[::-1]).contiguous().permute(*range(t.dim())[::-1]),
        lambda t: t.movedim(1, -1).contiguous().movedim(-1, 1),
        lambda t: t.repeat_interleave(2, -1)[..., 1::2],
        lambda t: t[:1].expand_as(t),
        lambda t: torch.cat([t, t])[2:],
    ]
    x = torch.randn(2, 2, 6, 7, 8)
    upstream = torch.randn_like(layer(x))
    for layout in layouts:
        expected = with_gradients(layer, layout(x).contiguous(), layout(upstream).contiguous())
        other = copy.deepcopy(layer).to(memory_format=torch.channels_last_3d) if hasattr(layer, "weight") else layer
        for actual, wanted in zip(with_gradients(other, layout(x), layout(upstream)), expected, strict=True):
            assert_near(actual, wanted, 1e-6)


@pytest.mark.parametrize("kind", LAYERS)
def test_empty_and_unbatched_input(kind):
    layer = kind(2, 4, 3, bias=True)
    output, *gradients = with_gradients(layer, torch.zeros(0, 2, 5, 6, 7))
    assert output.shape == ((0, 4) if kind in POOLS else (0, 4, 3, 4, 5))
    assert not any(gradient.any() for gradient in gradients)
    x = torch.randn(2, 5, 6, 7)
    assert torch.equal(layer(x), layer(x[None])[0])


def test_a_sum_over_a_large_volume_stays_accurate():
    layer, x = SSEConv3d(1, 3, 3), torch.rand(1, 1, 200, 256, 256) + 1000
    with torch.no_grad():
        assert (layer.pooled(x) / layer(x).double().mean((2, 3, 4)) - 1).abs().max() < 1e-6


@pytest.mark.parametrize(("size", "stride", "padding"), [(3, 1, 0), (5, 2, 1), (4, 3, 0), (3, 2, 4)])
def test_a_mask_on_the_inputs_grid_is_read_at_kernel_centres(size, stride, padding):
    layer, x, mask = (
        SLRIConv3d(1, 2, size, stride, padding),
        torch.randn(2, 1, 12, 13, 14),
        torch.rand(2, 1, 12, 13, 14),
    )
    centre = torch.zeros(1, 1, size, size, size)
    centre[0, 0, (size - 1) // 2, (size - 1) // 2, (size - 1) // 2] = 1
    assert_near(layer.pooled(x, mask), ref.pooled(layer(x), F.conv3d(mask, centre, None, stride, padding)), 1e-5)
    assert torch.equal(layer.pooled(x, (mask > 0.5).to(torch.uint8)), layer.pooled(x, mask > 0.5))


@pytest.mark.parametrize("kind", LAYERS)
def test_an_empty_mask_gives_zero(kind, backend):
    layer, x = kind(1, 4, 3, bias=True), torch.randn(2, 1, 6, 6, 6, requires_grad=True)
    nn.init.ones_(layer.bias)
    output = (layer if kind in POOLS else layer.pooled)(x, torch.zeros(2, 1, 6, 6, 6, dtype=torch.bool))
    assert not any(t.any() for t in (output, *torch.autograd.grad(output.sum(), [x, *layer.parameters()])))


@pytest.mark.parametrize("channels", [1, 16])
def test_a_deep_sse_stack_shrinks_and_does_not_overflow(channels):
    """Each layer squares, so float32 soon underflows to zeros, which prove nothing. Rescaling follows the true size."""
    x, log_size = torch.randn(1, channels, 10, 10, 10), 0.0
    for depth in range(20):
        x = SSEConv3d(channels, channels, 3, padding=1)(x).detach()
        size = float(x.max())
        assert 0 < size < math.inf and x.std() > 1e-3 * size
        x, log_size = x / size, 2 * log_size + math.log(size)
        assert log_size < (3 if depth < 2 else 0)


def test_a_deep_sse_stack_with_norms_keeps_its_signal_and_its_gradients():
    stack = nn.Sequential(*(m for _ in range(12) for m in (SSEConv3d(6, 6, 3, padding=1), nn.InstanceNorm3d(6))))
    output = stack(torch.randn(1, 6, 10, 10, 10))
    assert 0.5 < output.std() < 1.01
    gradients = torch.autograd.grad(output, [layer.radial for layer in stack[::2]], torch.randn_like(output))
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)
