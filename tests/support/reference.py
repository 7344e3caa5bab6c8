"""A layer's result according to `python_ref`, from its settings and parameters alone."""

from functools import lru_cache

import torch

import python_ref as ref
from lri_cuda import SSBConv3d, SSEConv3d
from tests.support.cases import POOLS, UNSTEERED


@lru_cache(maxsize=4)
def _ball_basis(ball, degree):
    return ref.ball_basis(ball.radius, ball.spacing, ball.knots, degree)


_box_basis = lru_cache(maxsize=16)(ref.basis)


def reference_basis(layer):
    if layer.ball is None:
        return _box_basis(layer.kernel_size, layer.max_degree)
    return _ball_basis(layer.ball, layer.max_degree)


def reference_rotations(layer):
    """The reference's own version of a named set, in the order of the layer's, so that a winner means the same."""
    own = layer.rotation_matrices
    if not (isinstance(layer.rotations, int) and layer.rotations in (1, 4, 24, 72)):
        return own
    rotations = ref.rotation_set(layer.rotations)
    if layer.mirrors:
        rotations = torch.cat([rotations, -rotations])
    order = torch.cdist(own.double().flatten(1), rotations.flatten(1)).argmin(1)
    assert sorted(order.tolist()) == list(range(len(rotations)))
    return rotations[order]


def reference_maps(layer, x):
    """The output of SSE or SSB, or each orientation's response, from the layer's settings and parameters alone."""
    size = layer.kernel_size
    if layer.padding == "same":
        widths = [(d * (k - 1) // 2, (d * (k - 1) + 1) // 2) for k, d in zip(size, layer.dilation, strict=True)]
    else:
        widths = [(0, 0)] * 3 if layer.padding == "valid" else [(p, p) for p in layer.padding]
    if layer.padding_mode == "zeros":
        x = torch.nn.functional.pad(x, [side for width in reversed(widths) for side in width])
    else:
        x = ref.pad(x, widths, layer.padding_mode)
    conv = {"stride": layer.stride, "dilation": layer.dilation, "groups": layer.groups}
    if isinstance(layer, SSEConv3d):
        return ref.sse(x, layer.radial, reference_basis(layer), layer.bias, layer.out_channels, **conv)
    if isinstance(layer, SSBConv3d):
        return ref.ssb(x, layer.radial, reference_basis(layer), layer.bias, layer.out_channels, layer.log, **conv)
    rotations = reference_rotations(layer)
    if hasattr(layer, "weight"):
        return ref.g_responses(x, layer.weight, ref.turned_taps(size[0], rotations), **conv)
    tables = reference_basis(layer), ref.steering(rotations, layer.max_degree)
    return ref.s_responses(x, layer.radial, layer.coefficients, *tables, **conv)


def reference(layer, x, pooling="", mask=None, maps=None):
    maps = reference_maps(layer, x) if maps is None else maps
    if isinstance(layer, tuple(POOLS)):
        return ref.global_ri(maps, layer.bias, layer.absolute, mask)
    if not isinstance(layer, UNSTEERED):
        maps = ref.local_ri(maps, layer.bias, layer.absolute)
    return ref.pooled(maps.relu() if pooling == "relu" else maps, mask) if pooling else maps
