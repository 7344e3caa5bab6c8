"""What SSB is for. The random cases compare it with the reference on every path."""

import math

import pytest
import torch

from experiments import blobs, concepts
from lri_cuda import Ball, SSBConv3d, SSEConv3d, functional
from lri_cuda._kinds.bispectrum import triples
from tests.support.cases import Case, assert_near
from tests.support.comparison import compare


def test_the_triples_and_their_order():
    assert ["".join(map(str, t)) for t in triples(3)] == ["000", "011", "112", "022", "222", "123", "033", "233"]
    assert [SSBConv3d(1, 40, 7, max_degree=n).radial.shape[0] for n in range(5)] == [40, 20, 8, 5, 3]


def test_a_triple_with_degree_0_is_an_energy_times_a_response():
    x, radial = torch.rand(1, 1, 7, 7, 7).double(), torch.rand(1, 1, 4, 7).double()
    energies = functional.sse_conv3d(x, radial, kernel_size=7).flatten()
    raw, logarithm = (functional.ssb_conv3d(x, radial, kernel_size=7, log=log).flatten() for log in (False, True))
    assert_near(raw[[0, 1, 3, 6]], energies * energies[0].sqrt() / math.sqrt(4 * math.pi), 1e-12)
    assert_near(logarithm, raw.sign() * raw.abs().log1p(), 1e-14)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_logarithm_is_right_at_every_size(dtype, simd):
    x = torch.logspace(-12, 12, 999, dtype=dtype)[None, None, None] * torch.tensor([[1], [-1]])
    raw, logarithm = (
        functional.ssb_conv3d(x, torch.ones(1, 1, 1, 1, dtype=dtype), kernel_size=1, log=log).double()
        for log in (False, True)
    )
    assert (logarithm / (raw.sign() * raw.abs().log1p()) - 1).abs().max() < 4 * torch.finfo(dtype).eps


def test_it_tells_a_rod_from_a_disc_of_the_same_energies():
    ball, radial = Ball(6.0), torch.randn(5, 1, 3, 4)
    x = concepts.rod_and_disc(ball.size[0])
    energies, shapes = (
        f(x, radial, kernel_size=ball).flatten(1) for f in (functional.sse_conv3d, functional.ssb_conv3d)
    )
    assert_near(energies[0], energies[1], 2e-3)
    assert (shapes[0, 4::5] * shapes[1, 4::5] < 0).all()
    assert shapes[:, 4::5].abs().max() > 1e-3


@pytest.mark.parametrize("log", [False, True])
def test_a_ball_varies_by_under_half_a_per_cent_of_each_channels_size(log):
    ball = Ball(8.0)
    values = blobs.responses(
        SSBConv3d(1, 32, ball, log=log), ball.size, ball.spacing, blobs.uniform_rotations(24), patterns=8
    )
    assert (values.std(1) / values.square().mean((0, 1)).sqrt()).max() < 0.005


def test_higher_degrees_take_the_plain_path_and_say_so():
    arguments = {"in_channels": 1, "out_channels": 21, "kernel_size": 7, "max_degree": 5}
    with pytest.warns(UserWarning, match="no kernels for degree 5"):
        compare(Case(SSBConv3d, arguments, (1, 1, 8, 8, 9)))


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("scale", [0, 3000])
def test_hounsfield_values_and_zeros_stay_finite(scale, log, path):
    layer, x = SSBConv3d(1, 14, 9, max_degree=4, log=log), (scale * torch.rand(1, 1, 10, 10, 10)).requires_grad_()
    output = layer(x)
    assert all(t.isfinite().all() for t in (output, *torch.autograd.grad(output.sum(), [x, layer.radial])))


def test_its_settings_are_shown_and_saved():
    layer = SSBConv3d(1, 5, 3, log=False)
    assert "log=False" in repr(layer)
    assert not layer.log
    assert layer.state_dict().keys() == SSEConv3d(1, 3, 3).state_dict().keys()
    with pytest.raises(RuntimeError, match="log=False, which the weights were saved with"):
        SSBConv3d(1, 5, 3).load_state_dict(layer.state_dict())
