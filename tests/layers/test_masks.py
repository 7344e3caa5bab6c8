"""`pooled` gives the mean over space, or over a mask."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import python_ref as ref
from lri_cuda import GLRIConv3d, GRIPool3d, SLRIConv3d, SSBConv3d, SSEConv3d
from lri_cuda._paths import choose
from tests.support.cases import LAYERS, POOLS, assert_near, fast_passes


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


@pytest.mark.parametrize("hooked", [False, True])
@pytest.mark.filterwarnings("ignore:pooled")
def test_a_mask_between_the_centres_gives_nan_and_an_empty_one_zero(hooked):
    layer, x, mask = SLRIConv3d(1, 2, 3, 2, 1), torch.randn(3, 1, 9, 9, 9), torch.zeros(3, 1, 9, 9, 9, dtype=torch.bool)
    if hooked:
        layer.register_forward_hook(lambda *_: None)
    mask[0, :, 3] = mask[1, :, 4] = True
    missed, met, empty = layer.pooled(x, mask)
    assert missed.isnan().all()
    assert (met > 0).all()
    assert not empty.any()


def _gradients(layer, x, mask):
    x = x.clone().requires_grad_(x.shape[1] > 1)  # one channel without its gradient takes the narrow kernels
    result = layer(x, mask) if type(layer) in POOLS else layer.pooled(x, mask, relu=True)
    return result, *torch.autograd.grad(result.sum(), [each for each in (x, *layer.parameters()) if each.requires_grad])


@pytest.mark.parametrize("fault", [torch.nan, torch.inf])
@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.filterwarnings("ignore:lri-cuda.*_LRI_CUDA_PATH")
def test_a_nan_that_only_masked_out_outputs_see_leaves_the_gradients_alone(kind, fault, backend):
    names = [*fast_passes(kind, 2, backend="cpu" if backend == "cpu" else "cuda"), "plain"]
    names += ["narrow"] if backend != "cpu" and kind in (SLRIConv3d, SSEConv3d, SSBConv3d) else []
    names += [",winners"] if backend == "cpu" and kind in (SLRIConv3d, GLRIConv3d) else []
    for name in names:
        channels = 1 if name == "narrow" else 2
        layer = kind(channels, 3, 5, **({} if kind in (GLRIConv3d, GRIPool3d) else {"max_degree": 2}))
        x, mask = torch.randn(1, channels, 8, 7, 7), torch.zeros(1, 1, 4, 3, 3, dtype=torch.bool)
        mask[:, :, :2] = True
        spoiled, seen = x.clone(), x.clone()
        spoiled[0, 0, 6, 3, 3] = seen[0, 0, 5, 3, 3] = fault
        with choose.forcing(name):
            for actual, expected in zip(_gradients(layer, spoiled, mask), _gradients(layer, x, mask), strict=True):
                assert_near(actual, expected, 1e-5, name)
            if fault is torch.nan:
                result, *gradients = _gradients(layer, seen, mask)
                assert result.isnan().all()
                assert any(each.isnan().any() for each in gradients), name
