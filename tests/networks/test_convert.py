"""`convert` swaps the spatial convolutions, and says what still breaks equivariance."""

import pytest
import torch
from monai.networks.nets import UNet
from torch import nn

from examples import unet
from lri_cuda import Ball, GLRIConv3d, SLRIConv3d, convert
from lri_cuda.testing import invariance_report
from tests.support.cases import CONVOLUTIONS

pytestmark = pytest.mark.filterwarnings("error:convert could not")


@pytest.mark.parametrize("kind", CONVOLUTIONS)
def test_a_copy_with_the_same_settings(kind):
    shared = nn.Conv3d(4, 4, 3, padding=2, dilation=2, groups=2, bias=False, padding_mode="reflect")
    model = nn.Sequential(nn.Conv3d(1, 4, 1), shared, nn.BatchNorm3d(4), shared, nn.MaxPool3d(2)).double().eval()
    new = convert(model, kind)
    assert model[1] is shared
    assert type(new[1]) is kind
    assert new[1] is new[3]
    assert not new[1].training
    assert (new[1].padding, new[1].dilation, new[1].groups, new[1].bias, new[1].padding_mode) == (
        (2, 2, 2),
        (2, 2, 2),
        2,
        None,
        "reflect",
    )
    assert type(new[0]) is nn.Conv3d
    assert new[0] is not model[0]
    assert torch.equal(new[0].weight, model[0].weight)
    assert invariance_report(new, torch.randn(1, 1, 8, 8, 8).double(), trials=1).right_angle < 1e-12
    assert type(convert(shared, kind)) is kind


def test_the_converted_unet_is_equivariant():
    x = torch.randn(1, 1, 32, 32, 32, dtype=torch.float64)
    model, turned = unet.build(converted=True).double(), x.rot90(1, (2, 3)).rot90(1, (3, 4))
    assert (model(turned) - model(x).rot90(1, (2, 3)).rot90(1, (3, 4))).abs().max() < 1e-9


def test_what_is_not_equivariant_is_reported():
    with pytest.warns(UserWarning, match="(?s)doesn't tile its input of.*transposed.*make_equivariant") as caught:
        convert(UNet(3, 1, 2, (4, 8), (2,)), example_input=torch.zeros(1, 1, 8, 8, 8))
    assert len(caught) == 1
    strided = nn.Conv3d(1, 2, 3, 2, 1)
    convert(strided, example_input=torch.zeros(1, 1, 9, 9, 9))
    with pytest.warns(UserWarning, match=r"tiles only inputs of 2·n \+ 1"):
        convert(strided)
    with pytest.warns(UserWarning, match="left as it is: kernel_size must be cubic"):
        assert type(convert(nn.Conv3d(1, 2, (1, 3, 3)), GLRIConv3d)) is nn.Conv3d
    with pytest.warns(UserWarning, match="rotations=4 is not closed"):
        convert(nn.Conv3d(1, 2, 3), rotations=4)


def test_bad_options_are_refused():
    with pytest.raises(ValueError, match="max_degree"):
        convert(nn.Conv3d(1, 2, 3), SLRIConv3d, max_degree=9)
    with pytest.raises(TypeError, match="layer must be"):
        convert(nn.Conv3d(1, 2, 3), nn.Conv3d)


def test_a_flat_kernel_is_said_to_get_degree_zero():
    with pytest.warns(UserWarning, match="gets degree 0"):
        assert convert(nn.Conv3d(1, 2, (1, 3, 3))).max_degree == 0


def test_a_ball_keeps_the_output_size():
    x = torch.randn(1, 1, 9, 9, 9)
    assert convert(nn.Conv3d(1, 2, 3), kernel_size=Ball(3.0))(x).shape == (1, 2, 7, 7, 7)


def test_a_2d_model_is_named():
    with pytest.warns(UserWarning, match="(?s)Conv2d is not a 3D convolution.*copy is unchanged"):
        convert(nn.Sequential(nn.Conv2d(1, 2, 3)))
