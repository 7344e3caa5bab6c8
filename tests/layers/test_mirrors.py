"""With `mirrors=True` the output follows every reflection of the grid."""

import pickle

import pytest
import torch

import python_ref as ref
from lri_cuda import GLRIConv3d, GRIPool3d, SLRIConv3d, SRIPool3d, functional
from tests.support.cases import assert_near, on_each_pass, random_rotations
from tests.support.reference import reference_maps


@pytest.mark.parametrize("absolute", [True, False])
@on_each_pass([SLRIConv3d, GLRIConv3d, SRIPool3d, GRIPool3d], mirrors=True)
def test_reflections(kind, absolute, path):
    x = torch.randn(1, 2, 7, 8, 9, dtype=torch.float64)
    layer, handed = (kind(2, 3, 5, absolute=absolute, mirrors=mirrors).double() for mirrors in (True, False))
    for mirror in (lambda x: x.flip(2), lambda x: x.transpose(3, 4), lambda x: x.flip(2, 3, 4)):
        expected = [mirror(y) if y.dim() == 5 else y for y in (layer(x), handed(x))]
        assert_near(layer(mirror(x)), expected[0], 1e-12)
        assert (handed(mirror(x)) - expected[1]).abs().max() > 1e-6


@pytest.mark.parametrize("rotations", [1, 48, random_rotations(3)])
def test_the_matrices_and_the_winner(rotations, path):
    layer, x = (
        SLRIConv3d(2, 3, 5, rotations=rotations, mirrors=True, absolute=False).double(),
        torch.randn(1, 2, 6, 7, 8).double(),
    )
    proper = SLRIConv3d(1, 1, 3, rotations=rotations).double().rotation_matrices
    assert torch.equal(layer.rotation_matrices, torch.cat([proper, -proper]))
    tables = ref.basis((5, 5, 5), 3), ref.steering(layer.rotation_matrices, 3)
    maps = ref.s_responses(x, layer.radial, layer.coefficients, *tables)
    assert torch.equal(layer.orientation(x), maps.argmax(2))
    assert reference_maps(layer, x).shape == maps.shape


def test_functions_exports_and_saved_settings():
    x, steered, free = torch.randn(1, 1, 6, 6, 6), SLRIConv3d(1, 2, 5, mirrors=True), GLRIConv3d(1, 2, 3, mirrors=True)
    assert torch.equal(steered(x), functional.s_lri_conv3d(x, *steered.parameters(), kernel_size=5, mirrors=True))
    assert torch.equal(free(x), functional.g_lri_conv3d(x, *free.parameters(), mirrors=True))
    assert torch.equal(torch.export.export(steered, (x,)).module()(x), steered(x))
    assert pickle.loads(pickle.dumps(steered)).mirrors
    assert "mirrors=True" in repr(steered)
    assert steered.rotations == 24
    with pytest.raises(RuntimeError, match="mirrors=True, which the weights were saved with"):
        SLRIConv3d(1, 2, 5).load_state_dict(steered.state_dict())
    with pytest.raises(TypeError, match="mirrors must be True or False"):
        SLRIConv3d(1, 2, 5, mirrors="yes")
