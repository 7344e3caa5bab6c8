"""Checks of CUDA's mixed passes in reduced precision, for the emulator and for a GPU."""

import copy

import torch
from torch import nn

from lri_cuda import GLRIConv3d, SLRIConv3d
from lri_cuda._paths.choose import forcing
from tests.support.comparison import Expected

TF32_CASES = ["ragged", "energies", "strided", "slices", "free", "mixed mirrors"]
# The channels, size and groups of an S-LRI layer.
LARGE_VALUES = {"depthwise": (18, 3, 18), "wide": (18, 3, 1), "size 5, in groups": (18, 5, 2)}


def _half(tensor):
    return tensor.half().double()


def _check(expected, where):
    with forcing("mixed"):
        expected.check(
            copy.deepcopy(expected.layer).to(where, torch.float16), expected.x.detach().to(where, torch.float16)
        )


def check_large_values(name, where):
    """Raw MR values. A profile times such a value overflows float16, though the output doesn't."""
    channels, size, groups = LARGE_VALUES[name]
    x = 30_000 * torch.randn(1, channels, 4, 5, 6).clamp(-2, 2) / 2
    assert nn.Conv3d(channels, channels, size, padding="same", groups=groups)(x).half().isfinite().all()
    layer = SLRIConv3d(channels, channels, size, padding="same", groups=groups)
    with torch.no_grad():
        layer.radial *= 2
        layer.coefficients /= 16
    expected = Expected(layer, x, rounded=_half)
    expected.upstream = _half(expected.upstream / 2**7)  # as a GradScaler would, to keep the weights' gradient finite
    _check(expected, where)


def check_large_terms(where):
    """Each term of the weights' gradient is 256 · 512, which float16 can't hold. All but a few of them cancel."""
    layer = GLRIConv3d(2, 2, 1, groups=2, bias=False, rotations=1, absolute=False)
    x = torch.full((1, 2, 2, 2, 2), 256.0)
    x[..., 0, 0, 0] += 4
    expected = Expected(layer, x, rounded=_half)
    expected.upstream = 512 * torch.tensor([1.0, -1], dtype=torch.float64).expand(x.shape)
    _check(expected, where)
