"""The reference agrees with the paper's own code, with IBSI-2, and with the definitions."""

import json
import math

import nibabel
import numpy as np
import pytest
import torch

import lri_cuda
import python_ref as ref
from lri_cuda._operator import registered
from lri_cuda._reference import Reference
from lri_cuda.functional import g_lri_conv3d
from lri_cuda.testing import reference
from python_ref.tables import harmonic, indices
from tests.support.cases import assert_near, random_rotations


def test_the_authors_outputs_and_gradients(data):
    paths = sorted((data / "authors").glob("*.npz"))
    assert len(paths) == 11
    for path in paths:
        file = np.load(path)
        settings = json.loads(str(file["settings"]))
        arrays = {name: torch.tensor(file[name]).double() for name in file.files if name != "settings"}
        leaves = {
            name: arrays[name].requires_grad_()
            for name in ("input", "radial", "coefficients")
            if f"grad_{name}" in arrays
        }
        if settings["operator"] == "energy":
            output = ref.sse(leaves["input"], leaves["radial"], arrays["basis"], stride=settings["stride"])
        else:
            maps = ref.s_responses(*leaves.values(), arrays["basis"], arrays["steering"], stride=settings["stride"])
            output = ref.local_ri(maps, absolute=False)
        output.backward(arrays["grad_output"])
        assert_near(output, arrays["output"], 1e-5, path.name)
        for name, leaf in leaves.items():
            assert_near(leaf.grad, arrays[f"grad_{name}"], 1e-5, f"{path.name}: the gradient of {name}")


@pytest.mark.parametrize(("name", "rotations"), [("response_3_a_1", 1), ("response_3_a_2", 24)])
def test_the_ibsi_laws_maps(data, name, rotations):
    impulse, expected = (
        torch.tensor(nibabel.load(data / "ibsi2" / f"{n}.nii.gz").get_fdata()) for n in ("impulse", name)
    )
    laws = torch.tensor([[-1, -2, 0, 2, 1], [1, 4, 6, 4, 1], [-1, 0, 2, 0, -1]], dtype=torch.float64)
    weight = torch.einsum("d,h,w->dhw", *(laws / laws.norm(dim=1, keepdim=True))).flip(0, 1, 2)[None, None]
    x, taps = impulse[None, None], ref.turned_taps(5, ref.rotation_set(rotations))
    assert_near(g_lri_conv3d(x, weight, padding=2, rotations=rotations, absolute=False)[0, 0], expected, 1e-6)
    assert_near(ref.local_ri(ref.g_responses(x, weight, taps, padding=2), absolute=False)[0, 0], expected, 1e-6)


def test_wigner_matrices_turn_the_harmonics():
    points, rotations = torch.randn(50, 3, dtype=torch.float64), torch.cat([random_rotations(4), ref.rotation_set(72)])
    upright, turned = (
        torch.stack([harmonic(n, m, p) for n, m in indices(8)], -1) for p in (points, points @ rotations)
    )
    assert (upright @ ref.steering(rotations, 8) - turned).abs().max() < 1e-10


def test_the_real_basis_has_the_stated_values():
    basis = ref.real_basis(ref.basis((7, 7, 7), 2))
    assert basis.shape == (9, 7, 7, 7, 7)
    # The tap at (x, y, z) = (1, 2, 2) lies on knot 3.
    expected = (
        math.sqrt(4 * math.pi / 343) * math.sqrt(3 / (4 * math.pi)) * torch.tensor([2, 2, 1], dtype=torch.float64) / 3
    )
    assert_near(basis[1:4, 3, 4, 5, 5], expected, 1e-14)
    assert not basis[1:, :, 3, 3, 3].abs().gt(1e-15).any()


LAYERS = {
    "S-LRI": lambda: lri_cuda.SLRIConv3d(2, 4, 4, padding="same", groups=2, rotations=144, mirrors=True),
    "a ball": lambda: lri_cuda.SLRIConv3d(2, 2, lri_cuda.Ball(3.0), 2, 4, rotations=random_rotations(3)),
    "SSE": lambda: lri_cuda.SSEConv3d(2, 5, 3, padding=2, dilation=2, padding_mode="symmetric"),
    "SSB": lambda: lri_cuda.SSBConv3d(2, 7, 3, separable=True),
    "G-LRI": lambda: lri_cuda.GLRIConv3d(2, 2, 3, absolute=False, bias=False),
    "S-RI": lambda: lri_cuda.SRIPool3d(2, 2, 3),
    "G-RI": lambda: lri_cuda.GRIPool3d(2, 2, 3),
}


@pytest.mark.parametrize("name", LAYERS)
def test_users_get_the_references_answer_and_its_gradients(name, monkeypatch):
    layer, x = LAYERS[name]().double(), torch.randn(2, 2, 7, 7, 7, dtype=torch.float64, requires_grad=True)
    mask = [torch.rand(2, 1, 7, 7, 7) > 0.3] if name.endswith("-RI") else []
    leaves, ours = [x, *layer.parameters()], layer(x, *mask)
    upstream = torch.randn_like(ours)
    wanted = ours, *torch.autograd.grad(ours, leaves, upstream)
    monkeypatch.delattr(registered, "conv")
    answer = reference(layer, x, *mask)
    for actual, expected in zip((answer, *torch.autograd.grad(answer, leaves, upstream)), wanted, strict=True):
        assert_near(actual, expected, 1e-10)
    assert_near(reference(layer, x[1], *[each[1] for each in mask]), ours[1], 1e-10)
    assert reference(layer.bfloat16(), x.bfloat16(), *mask).dtype == torch.bfloat16


def test_the_reference_refuses_bad_input():
    layer, x = lri_cuda.SLRIConv3d(2, 2, 3), torch.zeros(1, 2, 4, 4, 4)
    with pytest.raises(TypeError, match="layer must be one of"):
        reference(torch.nn.Conv3d(2, 2, 3), x)
    with pytest.raises(ValueError, match="input must have 2 channels"):
        reference(layer, x[:, :1])
    with pytest.raises(ValueError, match="mask is for"):
        reference(layer, x, x[:, :1])


@pytest.mark.parametrize("name", ["S-LRI", "a ball", "G-LRI", "SSE"])
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_the_dense_kernel_gives_the_first_orientation_or_the_responses(name):
    layer, x = LAYERS[name]().double(), torch.randn(1, 2, 7, 7, 7, dtype=torch.float64)
    padded, conv = Reference(layer).padded(x)
    if name == "SSE":
        expected = ref.harmonic_responses(padded, layer.radial, Reference(layer).basis, **conv).flatten(1, 2)
    else:
        expected = Reference(layer).maps(x)[:, :, 0]
    actual = torch.nn.functional.conv3d(padded, layer.kernel(), **conv)
    assert_near(actual, expected, 1e-10)
    filters = [each for each in layer._filters() if each is not None]
    for pair in zip(*(torch.autograd.grad(maps.sin().sum(), filters) for maps in (actual, expected)), strict=True):
        assert_near(*pair, 1e-10)
