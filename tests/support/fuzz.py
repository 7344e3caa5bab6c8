"""Seeded fuzzing: `python -m tests.support.fuzz FIRST COUNT`. A call gives the reference's answer or a clear error."""

import inspect
import random
import sys
import warnings

import torch

from lri_cuda import Ball, functional
from lri_cuda._config import Config, Operands
from lri_cuda._paths import choose, extension, plain
from tests.support.cases import POOLS, UNSTEERED, assert_near, call, passes_of, random_case
from tests.support.comparison import compare
from tests.support.reference import reference

ODD = [
    -1,
    0,
    1,
    2,
    3,
    9,
    24,
    64,
    2**20 + 1,
    2**31,
    2**63,
    1.5,
    float("nan"),
    None,
    True,
    "",
    "same",
    "valid",
    "24",
    "sse",
    "argmax",
    "orientation",
    "1 0 0 0 1 0 0 0 1",
    "2.0 1.0 1.0 1.0 2",
    (),
    (2,),
    (1, 2),
    (1, 2, 3),
    (0, 0, 0),
    (3, -1, 3),
    (1, 0, 2, 0, 1, 3),
    (2**20,) * 3,
    [[1]],
    torch.eye(3)[None],
    torch.zeros(2, 3, 3),
    Ball(1.5),
]


def spoil(value, rng):
    if not isinstance(value, torch.Tensor) or rng.random() < 0.1:
        return rng.choice(ODD)
    value = value.detach()
    dim = rng.randrange(value.dim())
    changes = [
        lambda: value.narrow(dim, 0, max(0, value.shape[dim] - 1)),
        lambda: value.narrow(dim, 0, 0),
        lambda: torch.cat([value, value], dim),
        lambda: value.unsqueeze(dim),
        lambda: value.sum(dim),
        lambda: value.transpose(dim, -1),
        lambda: value.to(rng.choice([torch.int32, torch.bool, torch.complex64, torch.float32, torch.uint8])),
        lambda: value.to_sparse(),
        lambda: torch.randint(-(2**15), 2**15, value.shape).to(value.dtype),
        lambda: None,
    ]
    return rng.choice(changes)()


def attempt(run):
    """The result, or None after an error that a user can act on."""
    try:
        return run()
    except (ValueError, TypeError) as error:
        assert len(str(error)) > 15, error
    except RuntimeError as error:  # PyTorch's check of an operator's schema, or its allocator
        assert any(word in str(error) for word in ("lri_cuda::", "allocate", "cast Python", "unpacking")), error
    return None


def fuzz_layer(case, rng):
    name = rng.choice(list(case.arguments))
    case.arguments[name] = rng.choice(ODD)
    layer = attempt(case.build)
    if layer is not None:
        x = torch.randn(case.shape, dtype=torch.float64)
        output = attempt(lambda: call(layer, x, case.pooling))
        if output is not None:
            assert_near(output, reference(layer, x, case.pooling), 1e-10, floor=0.1)


def fuzz_function(case, rng):
    layer, x = case.build(), torch.randn(case.shape, dtype=torch.float64)
    if case.layer in POOLS or layer.padding_mode != "zeros":
        return
    arguments = {"input": x, **dict(layer.named_parameters())}
    function = getattr(functional, f"{layer._kind.removesuffix('_linear')}_conv3d")
    keywords = inspect.signature(function).parameters
    arguments |= {name: value for name, value in case.arguments.items() if name in keywords and name != "bias"}
    assert_near(function(**arguments), reference(layer, x), 1e-10, floor=0.1)
    name = rng.choice(list(arguments))
    attempt(lambda: function(**arguments | {name: spoil(arguments[name], rng)}))


def fuzz_operators(case, rng):
    layer, x, operators = case.build(), torch.randn(case.shape, dtype=torch.float64), torch.ops.lri_cuda
    config = layer._config(rng.choice(["none", "mean", "relu_mean"] + ["orientation"] * (case.layer not in UNSTEERED)))
    mask = torch.rand(len(x), 1, *config.window.output_grid(x.shape[2:])) > 0.5 if config.pooled else None
    good = [x, *layer._filters(), layer.bias, mask, *config]
    with torch.no_grad():
        for _ in range(6):
            bad = list(good)
            index = rng.randrange(len(bad))
            spoiled = spoil(bad[index], rng)
            bad[index] = 1 if spoiled is True else spoiled  # as the dispatcher would
            output = attempt(lambda bad=bad: operators.conv(*bad))
            if output is not None and output.is_floating_point():
                assert_near(output, plain.forward(Operands(*bad[:5]), Config.unpack(bad[5:])), 1e-10, floor=0.1)
        kept = [*operators._conv_keeping(*good), [True] * 4]
        for index in (0, 1, 1, 2, 3):
            attempt(lambda i=index: operators._conv_backward(*kept[:i], spoil(kept[i], rng), *kept[i + 1 :], *good))
        scrambled = torch.randint(-(2**15), 2**15, kept[1].shape).to(kept[1].dtype)
        attempt(lambda: operators._conv_backward(kept[0], scrambled, *kept[2:], *good))


def fuzz(first, count):
    variants = extension.native.simd_variants()
    for seed in range(first, first + count):
        print("seed", seed, flush=True)
        rng = random.Random(seed)
        simd, able = rng.choice(variants), passes_of(random_case(seed))
        extension.simd = lambda simd=simd: simd
        torch.set_num_threads(rng.randint(1, 3))
        choose.forced = choose.Forced(rng.choice(able), rng.choice(able))
        compare(random_case(seed), rng.choice([torch.float32, torch.float64]))
        for stage in (fuzz_layer, fuzz_function, fuzz_operators):
            stage(random_case(seed, largest=4), rng)
    print("all agree, on", *variants)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    fuzz(int(sys.argv[1]), int(sys.argv[2]))
