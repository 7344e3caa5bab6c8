"""Checks of the interpolation's gradient that run on a GPU, in the emulator and in the interpreter."""

import torch
import torch.nn.functional as F

from lri_cuda._operator.interpolation import Interpolate
from tests.support.cases import TOLERANCE, assert_near

SIZES = {
    "doubled": ((3, 4, 9), (6, 8, 18)),
    "thick slices": ((3, 5, 4), (3, 10, 8)),
    "odd": ((2, 3, 5), (5, 10, 9)),
    "from one voxel": ((1, 1, 2), (4, 1, 8)),
    "shrunk": ((7, 5, 9), (2, 4, 1)),
}


def check(name, dtype, where="cpu", layout=torch.contiguous_format):
    """Against PyTorch in float64. A half type's tolerance allows for one rounding."""
    generator, (small, large) = torch.Generator().manual_seed(0), SIZES[name]
    x, upstream = (torch.randn(2, 3, *size, generator=generator).to(dtype) for size in (small, large))
    exact = x.double().requires_grad_()
    expected = F.interpolate(exact, size=large, mode="trilinear")
    given = x.to(where, memory_format=layout).requires_grad_()
    output = Interpolate.apply(given, *large)
    (grad,) = torch.autograd.grad(output, given, upstream.to(where, memory_format=layout))
    assert output.dtype == dtype
    assert grad.is_contiguous(memory_format=layout)
    assert_near(output, expected, TOLERANCE[dtype], "output")
    assert_near(grad, torch.autograd.grad(expected, exact, upstream.double())[0], TOLERANCE[dtype] / 2, "gradient")


def check_every_type(where="cpu", dtypes=tuple(TOLERANCE)):
    for dtype in dtypes:
        check("doubled", dtype, where)
        check("odd", dtype, where, torch.channels_last_3d)
