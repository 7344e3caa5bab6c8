"""Seeded random layers, and the passes that can run them. Every back end runs the same cases."""

import random
import warnings
from dataclasses import dataclass, field

import pytest
import torch

import python_ref as ref
from lri_cuda import GLRIConv3d, GRIPool3d, SLRIConv3d, SRIPool3d, SSBConv3d, SSEConv3d

UNSTEERED = (SSEConv3d, SSBConv3d)
CONVOLUTIONS = [SLRIConv3d, SSEConv3d, GLRIConv3d, SSBConv3d]
POOLS = [SRIPool3d, GRIPool3d]
LAYERS = CONVOLUTIONS + POOLS
FAST = ("direct", "moments", "mixed")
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
    path: str = ""  # the passes that must run it, in the form of _LRI_CUDA_PATH
    channels_last: bool = False

    def build(self):
        torch.manual_seed(self.seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "max_degree|the grid")
            layer = self.layer(**self.arguments).double()
        for parameter in layer.parameters():
            parameter.data.normal_()
        return layer


def fast_passes(kind, degree=0, mirrors=False, backend="cpu"):
    """The names of the fast passes that must take such a layer in float32, as the manual gives their limits."""
    free, most = kind in (GLRIConv3d, GRIPool3d), 8 if backend == "cpu" else 6
    able = {
        "direct": degree <= most,
        "moments": not free and degree <= (8 if backend == "cpu" else 4),
        "mixed": kind not in POOLS and degree <= 4 and not (free and mirrors),
    }
    return [name for name in FAST if able[name]]


def passes_of(case, backend="cpu"):
    return fast_passes(case.layer, case.arguments.get("max_degree", 0), case.arguments.get("mirrors"), backend)


def every_cuda_pass(case):
    """With the general one, which takes all but the bispectrum."""
    return passes_of(case, "cuda") if case.layer is SSBConv3d else [*passes_of(case, "cuda"), "general"]


def on_each_pass(kinds, **settings):
    """Runs a test for each of these layers on each fast pass that takes it, as the arguments `kind` and `path`."""
    pairs = [(kind, name) for kind in kinds for name in fast_passes(kind, **settings)]
    return pytest.mark.parametrize(("kind", "path"), pairs, indirect=["path"])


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
    shape = rng.randint(1, 3), arguments["in_channels"], *grid
    return Case(layer, arguments | {"centered": rng.random() < 0.3}, shape, pooling, mask, frozen, seed)


def call(layer, x, pooling="", mask=None):
    if pooling:
        return layer.pooled(x, mask, relu=pooling == "relu")
    return layer(x) if mask is None else layer(x, mask)


def assert_near(actual, expected, tolerance, name="result", floor=0.0):
    assert actual.shape == expected.shape, name
    if expected.numel():
        error = (actual.detach().cpu().double() - expected.detach().cpu().double()).abs().max().item()
        assert error <= tolerance * max(expected.abs().max().item(), floor), f"{name} is off by {error:.3g}"
