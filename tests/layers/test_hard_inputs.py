"""Values that are not finite are passed on, and hard inputs lose no more accuracy than in Conv3d."""

import copy

import pytest
import torch
import torch.nn.functional as F

import python_ref as ref
from lri_cuda import Ball, GLRIConv3d, SLRIConv3d, SSBConv3d, SSEConv3d
from tests.support.cases import CONVOLUTIONS, LAYERS, POOLS, assert_near, on_each_pass
from tests.support.reference import reference
from tests.support.steps import with_gradients


@pytest.mark.parametrize("value", [float("nan"), float("inf"), -float("inf")])
@on_each_pass(CONVOLUTIONS)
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


@pytest.mark.filterwarnings("ignore:lri-cuda.* because float64")
@pytest.mark.parametrize("kind", LAYERS)
def test_gradients_on_all_zero_input_are_the_references(kind, backend):
    layer, x = kind(2, 4, 3, bias=True).double(), torch.zeros(1, 2, 5, 5, 5, dtype=torch.float64, requires_grad=True)
    expected = torch.autograd.grad(reference(layer, x).sum(), [x, *layer.parameters()])
    for actual, wanted in zip(torch.autograd.grad(layer(x).sum(), [x, *layer.parameters()]), expected, strict=True):
        assert_near(actual, wanted, 1e-12)


# Each gets noise, and the power of the input that the output grows with.
HARD = {
    "Hounsfield": lambda x, power: (x * 400 - 300).clamp(-1024, 3071).round(),
    "offset": lambda x, power: x + 1e4,
    "denormal outputs": lambda x, power: x * 1e-39 ** (1 / power),
}


@pytest.mark.parametrize("name", HARD)
@on_each_pass(CONVOLUTIONS)
def test_hard_inputs_are_as_accurate_as_through_conv3d(kind, name, path):
    layer, x = (
        kind(2, 8, 7, bias=False),
        HARD[name](torch.randn(1, 2, 14, 14, 14), {SSEConv3d: 2, SSBConv3d: 3}.get(kind, 1)),
    )
    exact = reference(copy.deepcopy(layer).double(), x.double())
    basis, steering = (
        ref.real_basis(ref.basis((7, 7, 7), 3)).float(),
        ref.real_steering(ref.rotation_set(24), 3).float(),
    )
    through_conv3d = {
        SLRIConv3d: lambda: ref.local_ri(ref.s_responses(x, layer.radial, layer.coefficients, basis, steering)),
        SSEConv3d: lambda: ref.sse(x, layer.radial, basis),
        SSBConv3d: lambda: ref.ssb(x, layer.radial, ref.basis((7, 7, 7), 3).to(torch.complex64)),
        GLRIConv3d: lambda: reference(layer, x),
    }[kind]()
    assert (through_conv3d - exact).norm() < 0.01 * exact.norm()  # or a layer that gives zeros would pass
    # Among denormals both round once for each tap, so their errors are two samples of one distribution.
    sampling = 3 / exact.numel() ** 0.5
    assert (layer(x) - exact).norm() <= (1 + sampling) * (through_conv3d - exact).norm()


@pytest.mark.parametrize("kind", LAYERS)
def test_empty_and_unbatched_input(kind):
    layer = kind(2, 4, 3, bias=True)
    output, *gradients = with_gradients(layer, torch.zeros(0, 2, 5, 6, 7))
    assert output.shape == ((0, 4) if kind in POOLS else (0, 4, 3, 4, 5))
    assert not any(gradient.any() for gradient in gradients)
    x = torch.randn(2, 5, 6, 7)
    assert torch.equal(layer(x), layer(x[None])[0])


@pytest.mark.filterwarnings("ignore:lri-cuda. using the slower plain")
@pytest.mark.parametrize("kind", [SLRIConv3d, SSEConv3d, SSBConv3d])
def test_a_nan_spoils_the_same_outputs_of_a_ball_on_every_path(kind, path):
    layer, x = kind(4, 8, Ball(4.0), padding="same", groups=2), torch.randn(1, 4, 13, 13, 13)
    x[0, 1, 6, 6, 6] = torch.nan
    fused, unfused = layer(x), torch.vmap(layer)(x)
    assert torch.equal(fused.isnan(), unfused.isnan())
    assert fused[0, :4, 6, 6, 2].isnan().all()
    assert fused[0, :, 1, 1, 1].isfinite().all()
    assert fused[0, 4:].isfinite().all()
    assert_near(unfused.nan_to_num(), fused.nan_to_num(), 1e-4)
