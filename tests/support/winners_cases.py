"""Cases aimed at the CPU's backward pass from the winners alone."""

import random

import torch

from lri_cuda import Ball, GLRIConv3d, SLRIConv3d
from lri_cuda._paths import extension
from tests.support.cases import Case, random_rotations
from tests.support.comparison import compare


def _case(layer, inputs, outputs, size, shape, pooling="", mask="", frozen=(), seed=0, **arguments):
    arguments |= {"in_channels": inputs, "out_channels": outputs, "kernel_size": size}
    frozen = (*frozen, "input") if arguments.get("stride", 1) != 1 else frozen
    return Case(layer, arguments, (shape[0], inputs, *shape[1:]), pooling, mask, frozen, seed, ",winners")


WINNERS = {
    "many boxes": _case(SLRIConv3d, 1, 2, 7, (1, 22, 41, 40), rotations=72),
    "depthwise": _case(SLRIConv3d, 3, 3, 5, (2, 6, 7, 35), padding=2, groups=3, max_degree=2, mirrors=True),
    "two blocks of gathered filters": _case(SLRIConv3d, 2, 35, 3, (1, 11, 14, 13), padding=1, absolute=False),
    "patches": _case(SLRIConv3d, 1, 5, 4, (2, 8, 12, 16), stride=4),
    "long rows": _case(SLRIConv3d, 1, 3, (1, 1, 3), (1, 2, 2, 600), max_degree=2),
    "size 8": _case(GLRIConv3d, 1, 1, 8, (1, 9, 10, 20), mirrors=True),
    "ball": _case(SLRIConv3d, 2, 1, Ball(2.0), (1, 5, 6, 7), "relu", "weights", padding="same", rotations=144),
    "a compact mask": _case(GLRIConv3d, 1, 4, 3, (2, 40, 9, 9), "mean", "bool"),
}


def random_winners_case(seed):
    rng = random.Random(seed)
    free, groups = seed % 3 == 0, rng.choice([1, 1, 2])
    size = (rng.randint(1, 6),) * 3 if free else tuple(rng.choice([1, 2, 3, 3, 4, 5, 7, 8]) for _ in range(3))
    stride = rng.choice([1, 1, 1, 2, tuple(rng.choice([1, 2, 3, 8]) for _ in range(3))])
    sets = [1, 4, 24] if free else [1, 4, 24, 72, 144, random_rotations(5, seed)]
    arguments = {name: rng.random() < 0.5 for name in ("absolute", "mirrors", "bias")} | {
        "rotations": rng.choice(sets),
        "padding": tuple(rng.choice([0, 0, 1, 2, 9]) for _ in range(3)),
    }
    if not free:
        arguments |= {"max_degree": rng.randint(0, 5), "separable": rng.random() < 0.3}
    pooling = rng.choice(["", "", "mean", "relu"])
    mask = rng.choice(["", "bool", "weights"]) if pooling else ""
    frozen = rng.choice([(), (), ("input",), ("coefficients",), ("radial",), ("radial", "weight", "coefficients")])
    frozen = frozen if stride == 1 else ()
    shape = rng.randint(1, 2), *(side + rng.randint(0, 11) for side in size)
    channels = groups * rng.randint(1, 2), groups * rng.randint(1, 5)
    layer = GLRIConv3d if free else SLRIConv3d
    return _case(layer, *channels, size, shape, pooling, mask, frozen, seed, stride=stride, groups=groups, **arguments)


if __name__ == "__main__":
    for case in (*list(WINNERS.values())[1:], *map(random_winners_case, range(12))):
        compare(case, torch.float32)
    print(f"all agree, on {extension.simd()}")
