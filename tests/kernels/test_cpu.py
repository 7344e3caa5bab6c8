"""The CPU kernels give the reference's outputs and gradients."""

import itertools
from collections import Counter

import pytest
import torch

import lri_cuda
from lri_cuda import Ball, GLRIConv3d, SLRIConv3d, SRIPool3d, SSEConv3d
from lri_cuda._paths import extension
from lri_cuda._paths.choose import RefusedError
from tests.support.cases import FAST, LAYERS, Case, fast_passes, passes_of, random_case
from tests.support.comparison import Comparison, compare

SEEDS = range(120)
PAIRED_SEEDS = range(36)  # with these, every forward pass also goes with every other backward pass


@pytest.mark.parametrize("seed", SEEDS)
def test_random_case(seed, monkeypatch):
    """In float64, and in float32 with each SIMD variant, on each pass that can run it."""
    case = random_case(seed)
    check, able = Comparison(case), passes_of(case)
    check(torch.float32)
    for name in able:
        check(torch.float64, name)
        for simd in extension.native.simd_variants():
            monkeypatch.setattr(extension, "simd", lambda simd=simd: simd)
            check(torch.float32, name)
    for forward, backward in itertools.permutations(able, 2) if seed in PAIRED_SEEDS else ():
        check(torch.float64, f"{forward},{backward}")
    for name in {*FAST} - {*able}:
        with pytest.raises(RefusedError, match=f"asks for the {name} forward pass, but"):
            check(torch.float64, name)


def test_the_random_cases_give_each_pass_its_share():
    assert Counter(name for seed in SEEDS for name in passes_of(random_case(seed))) == {
        "direct": 120,
        "moments": 80,
        "mixed": 70,
    }
    assert sum(len(passes_of(random_case(seed))) == len(FAST) for seed in PAIRED_SEEDS) == 18


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("layer", LAYERS)
def test_half_types_sum_in_float32(layer, dtype):
    compare(Case(layer, {"in_channels": 8, "out_channels": 4, "kernel_size": 5}, (2, 8, 9, 8, 10)), dtype)


@pytest.mark.parametrize(("seed", "degree"), list(enumerate([2, 8, 3, 5, 4, 0])))
def test_balls(seed, degree):
    ball, kind = Ball(3.0 + seed / 3, (1.0, 0.8, 1.4), 2 + seed % 3), (SLRIConv3d, SSEConv3d, SRIPool3d)[seed % 3]
    arguments = {"in_channels": 2, "out_channels": 9, "kernel_size": ball, "stride": 1 + seed % 2, "padding": 4}
    check = Comparison(Case(kind, arguments | {"max_degree": degree}, (1, 2, 9, 10, 8)))
    for name, dtype in itertools.product(fast_passes(kind, degree), (torch.float64, torch.float32)):
        check(dtype, name)


def test_the_random_cases_reach_every_public_layer():
    public = [getattr(lri_cuda, name) for name in lri_cuda.__all__]
    layers = {value for value in public if isinstance(value, type) and issubclass(value, torch.nn.Module)}
    assert {random_case(seed).layer for seed in range(15)} == layers


LARGE = {
    "many tasks": Case(
        SLRIConv3d, {"in_channels": 1, "out_channels": 2, "kernel_size": 7, "padding": 3}, (1, 1, 37, 29, 43)
    ),
    "many chunks": Case(
        SLRIConv3d, {"in_channels": 50, "out_channels": 7, "kernel_size": 5, "padding": 2}, (1, 50, 5, 6, 19)
    ),
    "many passes": Case(SSEConv3d, {"in_channels": 2, "out_channels": 7, "kernel_size": 13}, (1, 2, 15, 16, 21)),
    "wide G-LRI": Case(GLRIConv3d, {"in_channels": 17, "out_channels": 5, "kernel_size": 3}, (2, 17, 9, 12, 11)),
    "longest side": Case(
        SSEConv3d, {"in_channels": 1, "out_channels": 2, "kernel_size": (63, 2, 3), "max_degree": 1}, (1, 1, 66, 4, 5)
    ),
    "wide dilation": Case(
        GLRIConv3d,
        {"in_channels": 1, "out_channels": 1, "kernel_size": 3, "dilation": 18, "padding": 18},
        (1, 1, 20, 21, 22),
    ),
    "masked": Case(
        SSEConv3d,
        {"in_channels": 2, "out_channels": 6, "kernel_size": 3, "groups": 2},
        (2, 2, 40, 21, 33),
        "relu",
        "bool",
    ),
}


@pytest.mark.parametrize("name", LARGE)
def test_work_that_is_split(name, threads):
    check = Comparison(LARGE[name])
    for count, passes, dtype in itertools.product((1, 3), passes_of(LARGE[name]), (torch.float64, torch.float32)):
        threads(count)
        check(dtype, passes)


IN_BLOCKS = {
    "filters": Case(
        GLRIConv3d, {"in_channels": 64, "out_channels": 31, "kernel_size": 3, "mirrors": True}, (2, 64, 3, 4, 5)
    ),
    "filters of each group, pooled": Case(
        SSEConv3d,
        {"in_channels": 16, "out_channels": 2 * 58, "kernel_size": 13, "max_degree": 8, "groups": 2},
        (2, 16, 13, 14, 15),
        "relu",
        "weights",
    ),
    "groups": Case(
        SRIPool3d,
        {
            "in_channels": 25,
            "out_channels": 25,
            "kernel_size": 3,
            "groups": 25,
            "max_degree": 8,
            "rotations": 1152,
            "mirrors": True,
        },
        (2, 25, 3, 3, 4),
    ),
}


@pytest.mark.parametrize("name", IN_BLOCKS)
def test_a_layer_whose_tables_are_made_in_blocks(name):
    Comparison(IN_BLOCKS[name])(torch.float64, "direct")


@pytest.mark.parametrize("layer", LAYERS)
def test_gradcheck(layer):
    module = Case(
        layer,
        {"in_channels": 2, "out_channels": 2, "kernel_size": 3, "padding": 1, "stride": (1, 2, 1), "bias": True},
        (),
    ).build()
    x = torch.randn(1, 2, 3, 4, 3, dtype=torch.float64, requires_grad=True)
    # gradcheck perturbs the parameters in place.
    assert torch.autograd.gradcheck(lambda x, *_: module(x), (x, *module.parameters()))
