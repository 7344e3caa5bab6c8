"""With `centered=True`, a strided layer is equivariant on inputs of every size."""

import itertools
import warnings

import pytest
import torch

from lri_cuda import GLRIConv3d, SLRIConv3d, SRIPool3d, functional
from lri_cuda.testing import reference
from tests.support.cases import CONVOLUTIONS, assert_near

TURNS = (lambda x: x.rot90(1, (2, 3)), lambda x: x.rot90(1, (3, 4)))
WINDOWS = [(3, 2, 1, 1), (4, 3, 1, 1), (3, 4, 2, 1), (2, 3, 1, 2), (1, 2, 0, 1)]  # size, stride, padding and dilation


@pytest.mark.parametrize("mode", ["zeros", "reflect", "replicate", "circular", "symmetric"])
@pytest.mark.parametrize("kind", CONVOLUTIONS)
def test_every_size_that_conv3d_takes(kind, mode):
    checked = 0
    for window, side in itertools.product(WINDOWS, range(1, 6)):
        x = torch.randn(1, 2, side, side + 1, 7, dtype=torch.float64)
        conv = torch.nn.Conv3d(2, 5, *window, padding_mode=mode.replace("symmetric", "zeros")).double()
        try:
            shape = conv(x).shape
        except RuntimeError:
            continue
        layer = kind(2, 5, *window, padding_mode=mode, centered=True).double()
        output = layer(x)
        assert output.shape == shape
        assert_near(output, reference(layer, x), 1e-12)
        for turn in TURNS:
            assert_near(layer(turn(x)), turn(output), 1e-12)
        checked += 1
    assert checked >= 20


def test_neighbours_are_averaged():
    layer = GLRIConv3d(1, 1, 1, 3, bias=False, centered=True)
    layer.weight.data.fill_(1)
    assert layer(torch.tensor([3.0, 6, 0, 9, 3, 6]).view(1, 1, 1, 6)).flatten().tolist() == pytest.approx([3, 6])


def test_the_default_warns_once_and_only_where_voxels_are_left_over():
    layer, x = SLRIConv3d(1, 4, 3, 2, 1), torch.randn(1, 1, 8, 8, 8)
    with warnings.catch_warnings(record=True, action="always") as caught:
        layer(x[..., 1:, 1:, 1:])
        SLRIConv3d(1, 4, 4, 2, 1)(x)
        layer.centered = False
        expected = layer(x)
        assert not caught
        layer.centered = None
        assert torch.equal(layer(x), expected)
        layer(x[..., 1:])
    assert ["centered=True" in str(each.message) for each in caught] == [True]


def test_the_functions_take_it_too():
    layer, x = SLRIConv3d(1, 2, 3, 2, 1, centered=True), torch.randn(1, 1, 6, 7, 8)
    parameters = layer.radial, layer.coefficients, layer.bias
    assert torch.equal(functional.s_lri_conv3d(x, *parameters, 2, 1, kernel_size=3, centered=True), layer(x))
    assert "centered=True" in repr(layer)
    with pytest.raises(TypeError, match="centered must be"):
        functional.s_lri_conv3d(x, *parameters, kernel_size=3, centered="yes")


@pytest.mark.parametrize("window", [*WINDOWS, (4, 1, 0, 1), (5, 2, 0, 1)])
@pytest.mark.parametrize("way", ["pooled", "hooked", "global"])
@pytest.mark.filterwarnings("ignore:pooled")
def test_a_mask_on_the_inputs_grid_turns_with_the_scan(window, way):
    layer = (SRIPool3d if way == "global" else SLRIConv3d)(1, 2, *window, centered=True).double()
    if way == "hooked":
        layer.register_forward_hook(lambda *_: None)
    run = layer if way == "global" else layer.pooled
    x, mask = torch.randn(2, 1, 8, 9, 10, dtype=torch.float64), torch.rand(2, 1, 8, 9, 10) > 0.5
    for turn in TURNS:
        assert_near(run(turn(x), turn(mask)), run(x, mask), 1e-12)


def test_large_half_values_do_not_overflow():
    layer = GLRIConv3d(1, 1, 1, 3, bias=False, centered=True).half()
    layer.weight.data.fill_(1)
    for side in (5, 6):
        assert_near(layer(torch.full((1, side, side, side), 60_000.0).half()), torch.full((1, 2, 2, 2), 60_000.0), 2e-3)
