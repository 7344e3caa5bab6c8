"""Bad input gets a quick error that names the argument."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from lri_cuda import Ball, GLRIConv3d, SLRIConv3d, SSEConv3d, functional
from tests.support.cases import CONVOLUTIONS, LAYERS


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (SLRIConv3d, {"max_degree": 9}, "max_degree must be between 0 and 8"),
        (SSEConv3d, {"max_degree": 1.5}, "max_degree must be an integer"),
        (SSEConv3d, {"kernel_size": 64}, "kernel_size must be between 1 and 63"),
        (SSEConv3d, {"kernel_size": (3, 3)}, "kernel_size must be one integer or three"),
        (SLRIConv3d, {"rotations": 4632}, "rotations must be between 1 and 4608"),
        (SLRIConv3d, {"rotations": 25}, "multiple of 24"),
        (SLRIConv3d, {"rotations": -torch.eye(3)[None]}, r"rotations\[0\] is not a rotation"),
        (SLRIConv3d, {"rotations": torch.full((2, 3, 3), torch.nan)}, "not a rotation"),
        (SLRIConv3d, {"rotations": torch.eye(3)}, r"rotations must have shape \[M, 3, 3\]"),
        (GLRIConv3d, {"rotations": 72}, "1, 4 or 24"),
        (GLRIConv3d, {"kernel_size": (3, 3, 5)}, "must be cubic"),
        (GLRIConv3d, {"kernel_size": Ball(2.0)}, "can't be a Ball"),
        (SLRIConv3d, {"groups": 3}, "divisible by groups"),
        (SLRIConv3d, {"stride": 0}, "stride must be between"),
        (SLRIConv3d, {"padding": -1}, "padding must be between"),
        (SLRIConv3d, {"padding": "full"}, "padding must be"),
        (SLRIConv3d, {"padding": "same", "stride": 2}, "needs stride 1"),
        (SLRIConv3d, {"padding_mode": "wrap"}, "padding_mode must be"),
        (SLRIConv3d, {"dtype": torch.int32}, "dtype must be"),
        (SLRIConv3d, {"absolute": "no"}, "absolute must be True or False"),
    ],
)
def test_constructors(kind, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kind(**{"in_channels": 2, "out_channels": 4, "kernel_size": 3, **arguments})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0,), "radius"),
        ((31,), "63 taps"),
        ((3, (1, 1)), "spacing"),
        ((3, (1, 1, float("nan"))), "spacing"),
        ((3, 1, 0), "knots"),
    ],
)
def test_balls(arguments, message):
    with pytest.raises(ValueError, match=message):
        Ball(*arguments)


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize(
    ("x", "message"),
    [
        (torch.zeros(2, 5, 5), "input must have shape"),
        (torch.zeros(1, 3, 5, 5, 5), "input must have 2 channels"),
        (torch.zeros(1, 2, 5, 5, 5, dtype=torch.float64), "input has dtype torch.float64"),
        (torch.zeros(1, 2, 5, 5, 5, dtype=torch.int16), "input has dtype torch.int16"),
        (torch.zeros(1, 2, 5, 5, 5, device="meta"), "input is on device meta"),
        (torch.zeros(1, 2, 5, 2, 5), "smaller than the kernel: along H"),
        (torch.zeros(1, 2, 5, 5, 5).numpy(), "input must be a tensor"),
        (torch.zeros(1, 2, 1, 1, 1).expand(1, 2, 2**14, 2**14, 2**14), "too large"),
    ],
)
def test_inputs(kind, x, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kind(2, 4, 3)(x)


def test_masks_paddings_and_parameters():
    x, radial = torch.zeros(1, 1, 5, 5, 5), torch.zeros(2, 1, 3, 3)
    with pytest.raises(ValueError, match="mask must have shape"):
        SSEConv3d(1, 2, 3).pooled(x, torch.ones(1, 1, 4, 4, 4))
    with pytest.raises(ValueError, match="too large for padding_mode='reflect'"):
        SSEConv3d(1, 2, 3, padding=5, padding_mode="reflect")(x)
    with pytest.raises(ValueError, match=r"radial must have shape \[2, 1, 3, 5\]"):
        functional.sse_conv3d(x, radial, kernel_size=5)
    with pytest.raises(ValueError, match="coefficients must have"):
        functional.s_lri_conv3d(x, radial, torch.zeros(2, 8), kernel_size=3)
    with pytest.raises(ValueError, match="bias must have shape"):
        functional.s_lri_conv3d(x, radial, torch.zeros(2, 9), torch.zeros(3), kernel_size=3)


def test_an_output_too_large_for_memory_is_refused():
    with pytest.raises(RuntimeError, match="allocate"):
        SLRIConv3d(1, 8, 3, padding=2500)(torch.zeros(1, 1, 3, 3, 3))


@given(st.sampled_from(CONVOLUTIONS), *(st.integers(1, high) for high in (5, 3, 3, 12)), st.integers(0, 3))
def test_shapes_and_refusals_are_those_of_conv3d(kind, size, stride, dilation, side, padding):
    arguments, x = (2, 6, size, stride, padding, dilation, 2), torch.zeros(1, 2, side, 13, 14)
    try:
        expected = nn.Conv3d(*arguments)(x).shape
    except RuntimeError:
        with pytest.raises(ValueError, match="smaller than the kernel"):
            kind(*arguments)(x)
    else:
        assert kind(*arguments)(x).shape == expected


@pytest.mark.parametrize("mode", ["replicate", "symmetric"])
def test_a_huge_padding_is_refused_by_name(mode):
    with pytest.raises(ValueError, match=r"padding .* is too large"):
        SLRIConv3d(1, 1, 3, padding=2**20, padding_mode=mode)(torch.zeros(1, 4, 4, 4))


def test_a_ball_of_exactly_30_voxels():
    assert Ball(21, 0.7).size == Ball(30).size == (63, 63, 63)
    with pytest.raises(ValueError, match="radius"):
        Ball(21.001, 0.7)


def test_one_knot_says_that_it_has_one_degree():
    with pytest.warns(UserWarning, match="knots=1 leaves only degree 0"):
        SSEConv3d(1, 4, Ball(8, knots=1))


def test_a_balls_table_has_a_joint_limit():
    with pytest.raises(ValueError, match=r"Ball.* at max_degree=8 needs a table of 84,934,656 values"):
        SSEConv3d(1, 9, Ball(30, knots=32), max_degree=8)
