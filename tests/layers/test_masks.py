"""`pooled` gives the mean over space, or over a mask."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import python_ref as ref
from lri_cuda import SLRIConv3d, SSEConv3d
from tests.support.cases import LAYERS, POOLS, assert_near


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
