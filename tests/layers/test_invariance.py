"""Turning the input turns the output: exactly at right angles, and closely at any angle with a ball."""

import hashlib

import numpy as np
import pytest
import torch
from torch import nn

import python_ref as ref
from bench.scaling import largest_gap
from experiments import blobs
from lri_cuda import Ball, GLRIConv3d, GRIPool3d, SLRIConv3d, SRIPool3d, SSEConv3d
from lri_cuda.testing import invariance_report
from tests.support.cases import assert_near, random_rotations


def right_angle_turns():
    """All 24, from quarter turns alone."""
    tilts = [(0, (2, 3)), (1, (2, 3)), (2, (2, 3)), (3, (2, 3)), (1, (2, 4)), (3, (2, 4))]
    return [lambda x, k=k, tilt=tilt: x.rot90(*tilt).rot90(k, (3, 4)) for tilt in tilts for k in range(4)]


EXACT = {
    "24": lambda: SLRIConv3d(2, 3, 5, padding=2),
    "72": lambda: SLRIConv3d(2, 3, 7, padding="same", rotations=72, padding_mode="reflect"),
    "240": lambda: SLRIConv3d(2, 3, 6, max_degree=4, rotations=240, absolute=False),
    "strided": lambda: SLRIConv3d(2, 12, 3, stride=2),
    "ball": lambda: SLRIConv3d(2, 2, Ball(3.0), padding="same"),
    "energies": lambda: SSEConv3d(2, 9, 7, max_degree=5, padding=3),
    "ball energies": lambda: SSEConv3d(2, 5, Ball(4.0), max_degree=4, padding="same"),
    "free": lambda: GLRIConv3d(2, 3, 4),
    "steered pool": lambda: SRIPool3d(2, 3, 5, rotations=72),
    "free pool": lambda: GRIPool3d(2, 3, 3),
}


@pytest.mark.parametrize("name", EXACT)
def test_right_angles_before_and_after_training(name):
    layer, x = EXACT[name]().double(), torch.randn(2, 2, 9, 11, 13, dtype=torch.float64)
    assert len({turn(x).flatten()[:2].numpy().tobytes() for turn in right_angle_turns()}) == 24
    optimiser = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(3):
        output = layer(x)
        for turn in right_angle_turns():
            assert_near(layer(turn(x)), turn(output) if output.dim() == 5 else output, 1e-12)
        optimiser.zero_grad()
        (output - 1).square().mean().backward()
        optimiser.step()


@pytest.mark.parametrize("kernel", [7, 6, (5, 7, 9), Ball(5.0, (0.8, 1.0, 1.25))])
def test_a_flat_region_excites_degree_zero_alone(kernel):
    layer = SSEConv3d(1, 4, kernel, max_degree=3).double()
    energies = layer(torch.full((1, *layer.kernel_size), 1000.0, dtype=torch.float64)).flatten()
    assert energies[0] > 1
    assert energies[1:].max() < 1e-18


def _energies(spacing, state):
    ball = Ball(8.0, spacing)
    layer = SSEConv3d(1, 16, ball)
    layer.load_state_dict(state)
    return blobs.responses(layer, ball.size, spacing, blobs.uniform_rotations(24), patterns=2)


def test_a_ball_gives_the_same_energies_at_any_angle_on_any_grid():
    state = SSEConv3d(1, 16, Ball(8.0)).state_dict()
    fine, uneven = (_energies(spacing, state) for spacing in ((1, 1, 1), (0.7, 0.7, 1.25)))
    assert blobs.variation(fine).max() < 0.01
    assert blobs.variation(uneven).max() < 0.01
    assert (uneven.mean(1) / fine.mean(1) - 1).abs().max() < 0.02


@pytest.mark.filterwarnings("ignore:the grid is too coarse")
def test_on_thick_slices_low_degrees_vary_by_under_8_per_cent_on_average():
    """A single random filter can vary far more, where its knots nearly cancel on a pattern."""
    ball = Ball(8.0, (0.977, 0.977, 3.27))
    energies = blobs.responses(
        SSEConv3d(1, 3 * 32, ball, max_degree=2), ball.size, ball.spacing, blobs.uniform_rotations(24), 8
    )
    assert blobs.variation(energies).view(-1, 3).mean(0).max() < 0.08


def test_a_ball_integrates_its_filter():
    """Cubic interpolation reproduces a ramp, so the response is an integral that can be done by hand."""
    radius, knots = 6.0, 3
    ball = Ball(radius, (1.5, 1.0, 0.8), knots)
    layer = SLRIConv3d(1, 1, ball, bias=False, max_degree=1, rotations=1, absolute=False).double()
    layer.load_state_dict(
        {"radial": torch.tensor([[[[0, 0, 0], [0, 0, 1.0]]]]), "coefficients": torch.tensor([[0, 0, 0, 1.0]])}
    )
    ramp = (1.5 * torch.arange(ball.size[0], dtype=torch.float64)).view(1, -1, 1, 1).expand(1, *ball.size)
    # ∫ hat₂(ρ) ρ³ dρ = 9, and ∫ Y·x/ρ over the sphere is √(4π/3).
    expected = np.sqrt(3 / knots**3) * (radius / knots) * 9 * np.sqrt(4 * np.pi / 3)
    assert layer(ramp).item() == pytest.approx(expected, rel=1e-3)


def test_a_ball_with_576_orientations_varies_by_under_3_per_cent():
    ball = Ball(8.0)
    values = blobs.responses(
        SLRIConv3d(1, 8, ball, rotations=576), ball.size, ball.spacing, blobs.uniform_rotations(32), 2
    )
    assert blobs.variation(values).mean() < 0.03


def test_coarse_grids_and_high_degrees_warn():
    with pytest.warns(UserWarning, match="too coarse") as caught:
        SSEConv3d(1, 4, Ball(8.0, (0.977, 0.977, 3.27)))
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="Nyquist"):
        SLRIConv3d(1, 1, 7, max_degree=6)


def _members(matrices):
    return {tuple(row) for row in (np.round(np.asarray(matrices).reshape(-1, 9) * 1e4 + 0.123)).tolist()}


def _matrices(rotations):
    return SLRIConv3d(1, 1, 3, rotations=rotations, dtype=torch.float64).rotation_matrices


@pytest.mark.parametrize("count", [1, 4, 24, 72])
def test_the_named_sets_are_the_papers(count):
    assert _members(_matrices(count)) == _members(ref.rotation_set(count))
    assert torch.equal(_matrices(count)[0], torch.eye(3, dtype=torch.float64))


@pytest.mark.parametrize("count", [48, 96, 216, 576, 4608])
@pytest.mark.slow
def test_fine_sets_are_closed_and_even(count):
    matrices = _matrices(count)
    assert len(_members(matrices)) == count
    assert torch.equal(matrices[0], torch.eye(3, dtype=torch.float64))
    for turn in ref.rotation_set(24)[[1, 9]]:  # these two generate the group
        assert _members(turn @ matrices) == _members(matrices)
    # Balls of this radius have, together, the volume of all rotations. No set can do better.
    bound = np.degrees((6 * np.pi / count) ** (1 / 3))
    assert bound < largest_gap(matrices.numpy(), 20_000) < 1.55 * bound


@pytest.mark.slow
def test_fine_sets_never_change():
    """Saved weights depend on them."""
    digest = hashlib.sha256()
    for count in (48, 96, 144, 288, 576, 1152, 4608):
        digest.update(np.round(_matrices(count).numpy() * 1e4).astype("<i4").tobytes())
    assert digest.hexdigest()[:16] == "861ddf0b2dc407ec"


@pytest.mark.parametrize("rotations", [72, 240, random_rotations(7), ref.rotation_set(24).flip(0)])
@pytest.mark.parametrize("absolute", [True, False])
def test_the_orientation_is_the_winner(rotations, absolute):
    layer, x = SLRIConv3d(2, 3, 5, rotations=rotations, absolute=absolute).double(), torch.randn(2, 2, 7, 8, 9).double()
    tables = ref.basis((5, 5, 5), 3), ref.steering(layer.rotation_matrices, 3)
    maps = ref.s_responses(x, layer.radial, layer.coefficients, *tables)
    assert torch.equal(layer.orientation(x), (maps.abs() if absolute else maps).argmax(2))
    if not isinstance(rotations, int):
        assert_near(layer.rotation_matrices, rotations, 1e-14)


def _tube(direction, side):
    axis = torch.arange(side) - (side - 1) / 2
    points = torch.cartesian_prod(axis, axis, axis)
    return torch.exp(-(points.square().sum(1) - (points @ direction) ** 2) / 4).view(1, side, side, side)


def test_the_orientation_recovers_a_tube():
    layer = SLRIConv3d(1, 1, Ball(5.0), max_degree=2, rotations=2304, absolute=False)
    layer.radial.data.fill_(1)
    layer.coefficients.data = torch.eye(9)[6:7]  # Y₂₀: a lobe along W
    for direction in random_rotations(6)[:, 0].float():
        found = layer.rotation_matrices[layer.orientation(_tube(direction, layer.kernel_size[0])).item()][:, 2]
        assert (found @ direction).abs() > np.cos(np.radians(10))
    free = GLRIConv3d(1, 1, 5)
    free.weight.data = _tube(torch.eye(3)[2], 5)[None]
    for direction in torch.eye(3):
        assert (free.rotation_matrices[free.orientation(_tube(direction, 5)).item()][:, 2] @ direction).abs() == 1


def test_the_report_tells_invariant_models_from_others():
    x = blobs.pattern(0, np.eye(3)[None], (33, 33, 33), (1, 1, 1))
    ball = SSEConv3d(1, 4, Ball(4.0), stride=2)
    good = invariance_report(nn.Sequential(ball, nn.BatchNorm3d(4)).train(), x, trials=2)
    assert good.right_angle < 1e-5
    assert good.arbitrary < 0.02
    assert 0 < good.interpolation < 0.02
    assert ball.training
    conv = nn.Conv3d(1, 4, 5, bias=False)
    conv.weight.data -= conv.weight.data.mean((2, 3, 4), keepdim=True)
    bad = invariance_report(conv, x, trials=2)
    assert bad.right_angle > 0.5
    assert bad.arbitrary > 0.5
    assert bad.interpolation < 0.01
    assert invariance_report(conv, x, trials=2, angle=3).arbitrary < 0.15
    assert invariance_report(ball.pooled, x, trials=1).right_angle < 1e-5
    assert "interpolation alone" in str(bad)
