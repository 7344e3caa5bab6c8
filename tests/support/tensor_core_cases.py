"""Cases aimed at the tensor-core kernels. Together they reach each way in which those read and write memory."""

import random
from dataclasses import replace

from lri_cuda import SLRIConv3d
from tests.support.cases import Case


def _case(inputs, outputs, grid, batch=1, channels_last=False, frozen=(), **arguments):
    arguments = {"padding": 1, "absolute": False, "max_degree": 2, "rotations": 24, "kernel_size": 3} | arguments
    arguments |= {"in_channels": inputs, "out_channels": outputs}
    shape = batch, inputs, *grid
    return Case(SLRIConv3d, arguments, shape, frozen=frozen, path="tensor_cores", channels_last=channels_last)


FLAT, IN_PLANE = {"kernel_size": (1, 3, 3), "padding": (0, 1, 1)}, (1, 2, 2)
TENSOR_CORES = {
    "whole cells": _case(32, 32, (3, 5, 16)),
    "whole cells, channels last": _case(16, 8, (4, 9, 20), channels_last=True, absolute=True),
    "nothing aligned": _case(11, 35, (2, 3, 19), mirrors=True),
    "odd channels last": _case(3, 5, (5, 2, 7), batch=2, channels_last=True, absolute=True, mirrors=True),
    "two teams, 64 channels": _case(48, 64, (2, 2, 8), separable=True),
    "two launches, channels last": _case(40, 40, (1, 2, 4), channels_last=True, bias=False),
    "first layer": _case(1, 16, (6, 3, 24), frozen=("input",)),
    "stride 2, first layer": _case(4, 40, (5, 5, 9), stride=2, frozen=("input",), absolute=True),
    "other paddings": _case(8, 8, (3, 4, 8), padding=(0, 2, 3)),
    "stride 2": _case(32, 64, (3, 9, 16), stride=2),
    "stride 2, channels last": _case(8, 24, (4, 3, 40), stride=2, channels_last=True, absolute=True, mirrors=True),
    "stride 2, nothing aligned": _case(35, 5, (6, 4, 9), stride=2, padding=0, batch=2),
    "stride 2, other paddings": _case(2, 8, (4, 5, 8), stride=2, padding=(3, 2, 1), frozen=("coefficients",)),
    "flat": _case(8, 33, (3, 9, 8), **FLAT),
    "flat, 64 channels": _case(40, 8, (2, 3, 5), channels_last=True, absolute=True, kernel_size=(1, 3, 3)),
    "flat, first layer": _case(2, 8, (3, 4, 16), frozen=("input",), mirrors=True, **FLAT),
    "flat, stride 2": _case(8, 24, (3, 9, 16), stride=IN_PLANE, **FLAT),
    "stride 2 in the plane": _case(8, 40, (4, 5, 8), stride=IN_PLANE, channels_last=True),
}
ONE_FOR_EACH_KERNEL = [
    "other paddings",
    "two teams, 64 channels",
    "first layer",
    "stride 2, first layer",
    "stride 2, channels last",
    "flat",
    "flat, 64 channels",
    "flat, stride 2",
]


def random_tensor_core_case(seed):
    rng = random.Random(seed)
    size, stride = rng.choice([(3, 1), (3, 1), (3, 2), (3, IN_PLANE), ((1, 3, 3), 1), ((1, 3, 3), IN_PLANE)])
    padding = rng.choice([1, 1, tuple(rng.randrange(4) for _ in range(3))])
    grid = rng.randint(3, 6), rng.randint(3, 10), rng.choice([8, 16, 24, rng.randint(3, 35)])
    channels, filters = (rng.choice([1, 8, 16, rng.randint(2, 40)]) for _ in range(2))
    flags = {name: rng.random() < 0.4 for name in ("absolute", "mirrors", "separable", "bias", "channels_last")}
    frozen = rng.choice([(), (), (), ("input",), ("coefficients",)])
    window = {"kernel_size": size, "stride": stride, "padding": padding}
    case = _case(channels, filters, grid, rng.randint(1, 2), frozen=frozen, **window, **flags)
    return replace(case, seed=seed)
