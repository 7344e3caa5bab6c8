"""Cases aimed at the narrow kernels. Together they reach each frame, stride, degree and pooling, and pieces."""

import random
from dataclasses import replace

from lri_cuda import Ball, SLRIConv3d, SSBConv3d, SSEConv3d
from tests.support.cases import Case, random_rotations


def _case(layer, inputs, outputs, size, degree, grid, batch=1, pooling="", mask="", frozen=(), **arguments):
    arguments |= {"in_channels": inputs, "out_channels": outputs, "kernel_size": size, "max_degree": degree}
    return Case(layer, arguments, (batch, inputs, *grid), pooling, mask, ("input", *frozen), path="narrow")


NARROW = {
    "size 7": _case(SLRIConv3d, 1, 2, 7, 3, (17, 9, 11), rotations=72),
    "size 9": _case(SLRIConv3d, 1, 4, 9, 2, (23, 11, 17), stride=2, rotations=72),
    "size 9, stride 1": _case(SLRIConv3d, 2, 1, 9, 3, (4, 3, 3), padding=4, absolute=False, mirrors=True),
    "size 8, SSE": _case(SSEConv3d, 1, 14, 8, 2, (10, 9, 12), batch=2),
    "even, stride 2, SSB": _case(SSBConv3d, 3, 11, (4, 6, 4), 3, (7, 9, 6), stride=2, padding=(2, 0, 3)),
    "size 5, stride 2, means": _case(
        SLRIConv3d, 4, 5, 5, 2, (9, 7, 13), 2, "relu", "weights", stride=2, separable=True
    ),
    "means of SSE": _case(SSEConv3d, 1, 6, (3, 9, 5), 2, (30, 9, 9), 1, "relu", "bool"),
    "own rotations": _case(SLRIConv3d, 1, 3, 5, 3, (6, 6, 7), 2, "mean", rotations=random_rotations(5), bias=False),
    "two-byte winners": _case(SLRIConv3d, 1, 2, 5, 2, (5, 6, 7), frozen=("radial",), rotations=144),
    "a small ball": _case(SLRIConv3d, 1, 2, Ball(2.5), 2, (3, 5, 4), padding="same", frozen=("coefficients",)),
    "degree 3, stride 2": _case(SLRIConv3d, 1, 3, 7, 3, (15, 7, 9), stride=2),
    "degree 3, SSE": _case(SSEConv3d, 1, 4, 5, 3, (6, 5, 7)),
    "degree 2, stride 2, SSB": _case(
        SSBConv3d, 1, 5, 3, 2, (5, 5, 7), pooling="mean", mask="weights", stride=2, log=False
    ),
    "pieces of a ball": _case(SLRIConv3d, 1, 3, Ball(4.0, (1, 0.7, 2)), 3, (7, 6, 5), padding="same", rotations=72),
    "pieces, stride 2": _case(SLRIConv3d, 2, 2, (16, 5, 10), 2, (21, 9, 15), 1, "relu", "bool", stride=2, padding=3),
    "pieces, SSE": _case(SSEConv3d, 1, 8, (9, 11, 4), 3, (12, 13, 9), batch=2),
    "pieces, SSB": _case(SSBConv3d, 1, 13, Ball(3.5), 2, (7, 5, 9), stride=2, padding=5),
}


def random_narrow_case(seed):
    rng = random.Random(seed)
    layer, sides = (
        rng.choice([SLRIConv3d, SLRIConv3d, SSEConv3d, SSBConv3d]),
        rng.choice([(1, 3, 5, 7, 9), (7, 9), (2, 4, 6, 8), (1, 2, 5, 8, 9, 10, 15, 18)]),
    )
    size, padding = tuple(rng.choice(sides) for _ in range(3)), tuple(rng.choice([0, 0, 1, 4, 11]) for _ in range(3))
    grid = [max(side - 2 * around, 0) + rng.randint(1, 9) for side, around in zip(size, padding, strict=True)]
    arguments = {name: rng.random() < 0.5 for name in ("separable", "bias")}
    if layer is SLRIConv3d:
        arguments |= {name: rng.random() < 0.5 for name in ("absolute", "mirrors")}
        arguments["rotations"] = rng.choice([1, 4, 24, 72, 144, random_rotations(3, seed)])
    pooling = rng.choice(["", "", "mean", "relu"])
    mask = rng.choice(["", "bool", "weights"]) if pooling else ""
    outputs = rng.randint(1, 6 if layer is SLRIConv3d else 20)
    shape = rng.randint(1, 4), outputs, size, rng.randint(2, 3), grid, rng.randint(1, 2)
    case = _case(layer, *shape, pooling, mask, stride=rng.randint(1, 2), padding=padding, **arguments)
    return replace(case, seed=seed)
