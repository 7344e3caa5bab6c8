"""The picture of orientations shows where a structure points."""

import numpy as np
import pytest
import torch

from lri_cuda import GLRIConv3d, SLRIConv3d, SSEConv3d, plot


def line_detector(kind):
    if kind is GLRIConv3d:
        layer = GLRIConv3d(1, 1, 5, padding=2, absolute=False)
        layer.weight.data.zero_()[0, 0, 2, :, 2] = 1
    else:
        layer = SLRIConv3d(1, 1, 5, padding=2, max_degree=2, absolute=False, rotations=kind)
        layer.radial.data[:], layer.coefficients.data[:] = torch.tensor([0, 1, 1, 0, 0]), torch.eye(9)[6]
    layer.bias.data[:] = -100
    return layer


@pytest.mark.parametrize("kind", [GLRIConv3d, 72, SLRIConv3d(1, 1, 3).rotation_matrices.flip(0)])
@pytest.mark.parametrize("axis", range(3))
def test_a_line_gets_the_colour_of_its_axis(kind, axis):
    x = torch.zeros(1, 9, 9, 9)
    x.movedim(1 + axis, 1)[0, :, 4, 4] = 1
    colours = plot.orientations(line_detector(kind), x).axes[1].images[0].get_array()
    assert np.allclose(colours[4, 4], np.eye(3)[axis], atol=1e-5)
    assert np.allclose(colours[0, 0], 0, atol=1e-4)


def test_bad_input_is_refused():
    x = torch.zeros(1, 9, 9, 9)
    with pytest.raises(TypeError, match="SLRIConv3d or a GLRIConv3d"):
        plot.orientations(SSEConv3d(1, 2, 3), x)
    for options in ({"filter": 1}, {"depth": 9}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be between"):
            plot.orientations(line_detector(24), x, **options)
