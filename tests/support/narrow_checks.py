"""Checks of the narrow passes, for the emulator and for a GPU. They leave the choice of passes to the caller."""

import copy

import torch
from torch import nn

from lri_cuda import Ball, SLRIConv3d, SSBConv3d, SSEConv3d
from tests.support.cases import assert_near
from tests.support.comparison import NARROW_TOLERANCE, Expected
from tests.support.reference import reference

LAYERS = {
    "texture": lambda: SLRIConv3d(1, 2, 7, rotations=72),
    "nodule": lambda: SLRIConv3d(1, 4, 9, 2, max_degree=2, rotations=72),
    "SSE": lambda: SSEConv3d(2, 8, 7),
    "SSB": lambda: SSBConv3d(1, 20, 5, 2, max_degree=2, log=False),
    "ball": lambda: SLRIConv3d(1, 1, Ball(2.5), max_degree=2),
    "pieces": lambda: SLRIConv3d(1, 3, Ball(3.5), rotations=72),
    "strided pieces": lambda: SSEConv3d(1, 6, Ball(4.0), 2, max_degree=2),
}


def step(layer, x, upstream=None):
    output = layer(x)
    if upstream is None:
        upstream = torch.randn(output.shape, generator=torch.Generator().manual_seed(0))
    return output, *torch.autograd.grad(output, [*layer.parameters()], upstream.to(output))


def noise_for(layer, batch=1):
    return torch.randn(batch, layer.in_channels, 17, 15, 15)


def check_against_float64(layer, x, where, pooling=""):
    expected = Expected(layer, x, pooling)
    expected.check(copy.deepcopy(layer).to(where), x.to(where, copy=True), frozen=("input",))


def check_scale(name, factor, where):
    """Relative to the results themselves, however small or large those are."""
    layer = LAYERS[name]().to(where)
    layer.bias = None
    x = noise_for(layer).to(where)
    for actual, usual in zip(step(layer, x * factor), step(layer, x), strict=True):
        assert_near(actual.double() / factor, usual, NARROW_TOLERANCE)


def field_of(layer, x, voxel):
    """The outputs that read a voxel."""
    config = layer._config("none")
    support = config.record.filters.support(config.geometry)
    taps = torch.ones(config.size) if support is None else torch.from_numpy(support).float()
    marked = torch.zeros(1, 1, *x.shape[2:])
    marked[0, 0, *voxel] = 1
    return nn.functional.conv3d(marked, taps[None, None], stride=layer.stride) > 0


def check_one_voxel(name, value, where):
    """It spoils no output that doesn't read it, and no gradient that comes only from such outputs."""
    layer, voxel = LAYERS[name](), (3, 4, 2)
    x = noise_for(layer)
    outside = ~field_of(layer, x, voxel).expand(1, layer.out_channels, -1, -1, -1)
    assert 0.5 < outside.float().mean() < 1
    expected = reference(copy.deepcopy(layer).double(), x.double())
    layer, mask = layer.to(where), outside[:, :1].to(where)

    def gradients(x):
        return torch.autograd.grad(layer.pooled(x.to(where), mask).sum(), [*layer.parameters()])

    usual = gradients(x)
    x[0, 0, *voxel] = value
    output = layer(x.to(where)).cpu()
    assert_near(output[outside], expected[outside], NARROW_TOLERANCE)
    assert output[~outside].isnan().all() or torch.tensor(value).isfinite()
    for actual, right in zip(gradients(x), usual, strict=True):
        assert_near(actual, right, 2 * NARROW_TOLERANCE)


def check_right_angles(name, where):
    layer = LAYERS[name]().to(where)
    x = torch.randn(1, layer.in_channels, 13, 13, 13, device=where)
    for plane in ((2, 3), (2, 4), (3, 4)):
        assert_near(layer(x.rot90(1, plane)), layer(x).rot90(1, plane), NARROW_TOLERANCE)


def check_bits(name, where):
    """They depend on nothing but the sample."""
    layer = LAYERS[name]().to(where)
    x = noise_for(layer, batch=3).to(where)
    x[0] *= 1e9
    first = step(layer, x)
    assert all(map(torch.equal, first, step(layer, x)))
    with torch.no_grad():
        assert torch.equal(layer(x[1:2]), first[0][1:2])
