"""Seeded random layers, and their comparison with the reference. Every backend runs the same cases."""

import copy
import math
import random
import warnings
from dataclasses import dataclass, field
from functools import lru_cache
from unittest import mock

import torch

import python_ref as ref
from lri_cuda import GLRIConv3d, GRIPool3d, SLRIConv3d, SRIPool3d, SSBConv3d, SSEConv3d
from lri_cuda._backends import calls, extension, paths

UNSTEERED = (SSEConv3d, SSBConv3d)
CONVOLUTIONS = [SLRIConv3d, SSEConv3d, GLRIConv3d, SSBConv3d]
POOLS = [SRIPool3d, GRIPool3d]
LAYERS = CONVOLUTIONS + POOLS
# Relative to the largest value. Half types round once, at the end, by at most half a unit in the last place.
TOLERANCE = {torch.float64: 1e-11, torch.float32: 2e-5, torch.float16: 2**-10, torch.bfloat16: 2**-7}


@dataclass
class Case:
    layer: type
    arguments: dict
    shape: tuple
    pooling: str = ""  # "", "mean" or "relu"
    mask: str = ""  # "", "bool" or "weights"
    frozen: tuple = field(default=())
    seed: int = 0
    path: str = ""  # that it must take

    def build(self):
        torch.manual_seed(self.seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "max_degree|the grid")
            layer = self.layer(**self.arguments).double()
        for parameter in layer.parameters():
            parameter.data.normal_()
        return layer


def random_rotations(count, seed=0):
    q, r = torch.linalg.qr(torch.randn(count, 3, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)))
    q = q * r.diagonal(dim1=1, dim2=2).sign()[:, None]
    return q * q.det()[:, None, None].sign()


def random_case(seed, largest=11, top_degree=8):
    rng = random.Random(seed)
    layer = LAYERS[seed % len(LAYERS)]
    free = layer in (GLRIConv3d, GRIPool3d)

    def three(*choices):
        return tuple(rng.choice(choices) for _ in range(3)) if rng.random() < 0.5 else (rng.choice(choices),) * 3

    size = (rng.choice([1, 2, 3, 3, 4, 5]),) * 3 if free else three(1, 2, 3, 3, 4, 5, 7)
    stride, dilation, groups = three(1, 1, 1, 2, 3), three(1, 1, 1, 2, 3), rng.choice([1, 1, 2, 3])
    wide = rng.random() < 0.25 and groups < 3
    arguments = {
        "in_channels": groups * (rng.randint(4, 9) if wide else rng.randint(1, 3)),
        "out_channels": groups * (rng.randint(8, 11) * (3 if layer in UNSTEERED else 1) if wide else rng.randint(1, 5)),
        "kernel_size": size,
        "stride": stride,
        "padding": "same" if stride == (1, 1, 1) and rng.random() < 0.5 else three(0, 0, 1, 2, 4),
        "dilation": dilation,
        "groups": groups,
        "bias": rng.random() < 0.7,
        "padding_mode": rng.choice(["zeros"] * 6 + ["reflect", "replicate", "circular", "symmetric"]),
    }
    if not free:
        arguments |= {
            "max_degree": rng.choice([0, 1, 2, 2, 3, 3, 4, min(rng.randint(5, 8), top_degree)]),
            "separable": rng.random() < 0.3,
        }
    if layer is SSBConv3d:  # its kernels end at degree 4
        arguments |= {"max_degree": min(arguments["max_degree"], 4), "log": rng.random() < 0.7}
    if layer not in UNSTEERED:
        sets = [1, 4, 24] if free else [1, 4, 24, 72, 144, random_rotations(5, seed), ref.rotation_set(24).flip(0)]
        arguments |= {"rotations": rng.choice(sets), "absolute": rng.random() < 0.7, "mirrors": rng.random() < 0.3}
    least = 5 if arguments["padding_mode"] in ("reflect", "circular") else 1
    grid = [
        max(least, d * (k - 1) + rng.choice([1, 2, rng.randint(1, largest)]))
        for k, d in zip(size, dilation, strict=True)
    ]
    pooling = "" if layer in POOLS else rng.choice(["", "", "mean", "relu"])
    mask = rng.choice(["", "bool", "weights"]) if pooling or layer in POOLS else ""
    frozen = rng.choice([(), (), (), ("input",), ("coefficients",), ("radial", "weight", "coefficients")])
    return Case(layer, arguments, (rng.randint(1, 3), arguments["in_channels"], *grid), pooling, mask, frozen, seed)


@lru_cache(maxsize=4)
def _ball_basis(ball, degree):
    return ref.ball_basis(ball.radius, ball.spacing, ball.knots, degree)


def reference_basis(layer):
    if layer.ball is None:
        return ref.basis(layer.kernel_size, layer.max_degree)
    return _ball_basis(layer.ball, layer.max_degree)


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
    named = isinstance(layer.rotations, int) and layer.rotations in (1, 4, 24, 72)
    rotations = ref.rotation_set(layer.rotations) if named else layer.rotation_matrices
    if named and layer.mirrors:
        rotations = torch.cat([rotations, -rotations])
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


def call(layer, x, pooling="", mask=None):
    if pooling:
        return layer.pooled(x, mask, relu=pooling == "relu")
    return layer(x) if mask is None else layer(x, mask)


def _tied(scores, gap=1e-5):
    """Where another orientation is within rounding of the best, so that either gradient is right."""
    if scores.shape[2] == 1:
        return torch.zeros_like(scores[:, :, 0], dtype=torch.bool)
    best = scores.topk(2, dim=2).values
    return best[:, :, 0] - best[:, :, 1] <= gap * scores.abs().max()


def assert_near(actual, expected, tolerance, name="result", floor=0.0):
    assert actual.shape == expected.shape, name
    if expected.numel():
        error = (actual.detach().cpu().double() - expected.detach().cpu().double()).abs().max().item()
        assert error <= tolerance * max(expected.abs().max().item(), floor), f"{name} is off by {error:.3g}"


def last_path():
    """That the latest call took."""
    return next(reversed(calls._calls._entries.values()))[0].path.name


def _rounds_its_maps(case, layer, x, device):
    """On CUDA the mixed path's products are in the half type itself."""
    if x.itemsize > 2 or extension.target(torch.device(device, 0)).device == extension.HOST:
        return False
    with torch.no_grad():
        call(copy.deepcopy(layer).to(device), x.to(device), case.pooling)
    return last_path() == "mixed"


def compare(case, dtype=torch.float64, device="cpu"):
    """The output and every gradient, against the reference in float64."""
    with mock.patch.object(paths, "_forced", case.path or paths._forced):
        _compare(case, dtype, device)
    assert not case.path or last_path() == case.path


def _compare(case, dtype, device):
    layer = case.build().to(dtype)
    exact = copy.deepcopy(layer).double()
    x = torch.randn(case.shape).to(dtype)
    x64 = x.double().clone().requires_grad_()
    maps = reference_maps(exact, x64)
    mask = None
    if case.mask:
        weights = torch.rand(len(x), 1, *maps.shape[-3:]) * (torch.rand(len(x), 1, *maps.shape[-3:]) < 0.6)
        weights[:, :, : weights.shape[2] // 2] = 0
        mask = weights > 0 if case.mask == "bool" else weights

    tolerance, gap, tied = TOLERANCE[dtype], 1e-5, torch.tensor(False)
    if _rounds_its_maps(case, layer, x, device):
        # The weights, the maps and their two gradients are rounded too: five roundings in place of one.
        tolerance, gap = math.sqrt(5) * tolerance, tolerance
        values = reference(exact, x64, maps=maps).detach()
        if case.layer not in UNSTEERED and layer.absolute:  # a response near 0 may change its sign
            tied = maps.detach().abs().amax(2) <= gap * maps.abs().max()
        if case.pooling == "relu":
            tied = tied | (values.abs() <= gap * values.abs().max())
        if case.pooling and mask is None:
            mask = torch.ones_like(values[:, :1], dtype=torch.bool)

    # Degree 0 and a single tap have the same response, and the same gradient, in every orientation.
    degenerate = getattr(layer, "max_degree", 1) == 0 or layer.kernel_size == (1, 1, 1)
    if case.layer not in UNSTEERED and not degenerate:
        scores = maps.detach().abs() if layer.absolute else maps.detach()
        if case.layer in POOLS:
            means = ref.pooled(scores.flatten(1, 2), None if mask is None else mask.double())
            tied = _tied(means.unflatten(1, scores.shape[1:3]))
        else:
            tied = tied | _tied(scores, gap)
    if case.pooling and tied.dim():
        mask = mask if mask is None else mask * ~tied.any(1, keepdim=True)
        tied = tied.flatten(2).any(2) if mask is None else torch.tensor(False)
    expected = reference(exact, x64, case.pooling, None if mask is None else mask.double(), maps)
    upstream = (torch.randn(expected.shape) * ~tied).to(dtype)
    expected.backward(upstream.double())

    layer, x = layer.to(device), x.to(device)
    mask = None if mask is None else mask.to(device)
    tensors = {"input": (x, x64), **{n: (p, getattr(exact, n)) for n, p in layer.named_parameters()}}
    for name, (tensor, _) in tensors.items():
        tensor.requires_grad_(name not in case.frozen)
    actual = call(layer, x, case.pooling, mask)
    assert actual.dtype == dtype
    assert_near(actual, expected, tolerance, floor=0.1)
    with torch.no_grad():
        assert_near(call(layer, x, case.pooling, mask), expected, tolerance, floor=0.1)
    actual.backward(upstream.to(device))
    for name, (tensor, twin) in tensors.items():
        if name in case.frozen:
            assert tensor.grad is None
        else:
            assert_near(tensor.grad, twin.grad, tolerance, f"the gradient of {name}", floor=0.1)
