"""Checks of the tensor-core passes, for the emulator and for a GPU. They leave the choice of passes to the caller."""

import copy

import torch
from torch import nn

from lri_cuda import SLRIConv3d
from tests.support.cases import TOLERANCE, assert_near
from tests.support.comparison import Expected

HALF_TYPES = [torch.bfloat16, torch.float16]
LAYOUTS = [torch.contiguous_format, torch.channels_last_3d]


def step(layer, x):
    output = layer(x)
    upstream = torch.randn(output.shape, generator=torch.Generator().manual_seed(0)).to(output)
    return output, *torch.autograd.grad(output, [x, *layer.parameters()], upstream)


def _half(tensor):
    return tensor.half().double()


def _check_float16(expected, where, layout=torch.contiguous_format, frozen=()):
    x = expected.x.detach().to(where, torch.float16, memory_format=layout)
    expected.check(copy.deepcopy(expected.layer).to(where, torch.float16), x, frozen)


def check_large_values(stride, layout, where):
    """Raw MR values, of both signs. Twelve of them overflow float16, and so does a profile times one."""
    x = 30_000 * torch.randn(1, 8, 4, 5, 8).sign()
    x[..., :3, :3, :3] = 30_000
    assert nn.Conv3d(8, 8, 3, stride, 1)(x).half().isfinite().all()
    layer = SLRIConv3d(8, 8, 3, stride, 1)
    with torch.no_grad():
        layer.radial *= 8
        layer.coefficients /= 256
    expected = Expected(layer, x, rounded=_half)
    expected.upstream = _half(expected.upstream / 2**12)  # as a GradScaler would, to keep the gradients finite
    _check_float16(expected, where, layout)


def check_scaled_gradient(scale, stride, frozen, where):
    """A GradScaler may leave the gradient anywhere in float16's range. The parameters stay in float32."""
    layer = SLRIConv3d(8, 8, 3, stride, 1)
    with torch.no_grad():
        layer.radial /= 32 if scale > 1 else 1
    x = torch.randn(1, 8, 4, 5, 8, device=where).half().requires_grad_("input" not in frozen)
    leaves = [each for each in (x, *layer.to(where).parameters()) if each.requires_grad]
    with torch.autocast(torch.device(where).type, torch.float16):
        output = layer(x)
    upstream = torch.randint(1, 8, output.shape).to(output) / 4  # of one sign, so that the maps add up
    usual, scaled = (torch.autograd.grad(output, leaves, upstream * each, retain_graph=True) for each in (1, scale))
    for actual, expected in zip(scaled, usual, strict=True):
        # The input's gradient is in float16, so its smallest values round differently.
        assert_near(actual.float() / scale, expected, TOLERANCE[torch.float16] if actual.itemsize == 2 else 0)


def check_nan(dtype, stride, layout, where, size=3):
    x = torch.randn(1, 8, 5, 6, 20)
    x[0, 3, 3, 0, 15] = torch.nan
    expected = nn.Conv3d(8, 1, size, stride, 1)(x).isnan()
    for absolute in (False, True):
        layer = SLRIConv3d(8, 12, size, stride, 1, max_degree=2, absolute=absolute).to(where, dtype)
        output = layer(x.to(where, dtype, memory_format=layout))
        assert torch.equal(output.isnan().cpu(), expected.expand(output.shape))


def check_right_angles(dtype, where):
    layer, x = SLRIConv3d(8, 8, 3, padding=1).to(where, dtype), torch.randn(1, 8, 5, 5, 5).to(where, dtype)
    turned, expected = layer(x.rot90(1, (2, 4))), layer(x).rot90(1, (2, 4))
    assert_near(turned, expected, 2 * TOLERANCE[dtype])
    return torch.equal(turned, expected)
