"""The CPU's backward pass from the winners alone."""

import copy

import pytest
import torch

from lri_cuda import SLRIConv3d, SSEConv3d
from lri_cuda._bench.cases import CASES
from lri_cuda._config import Operands
from lri_cuda._paths import choose, device, extension
from lri_cuda._paths.problem import Problem, Wanted
from tests.support.cases import assert_near
from tests.support.comparison import Comparison
from tests.support.winners_cases import WINNERS, random_winners_case

methods = pytest.mark.parametrize("filters", [1, 4], ids=["sorting", "gathering"])


@pytest.fixture
def forced():
    with choose.forcing(",winners"):
        yield


def gradients(layer, x, loss=torch.sum):
    return torch.autograd.grad(loss(layer(x)), [each for each in (x, *layer.parameters()) if each.requires_grad])


@pytest.mark.parametrize("seed", range(45))
def test_random_case(seed, monkeypatch):
    check = Comparison(random_winners_case(seed))
    check(torch.float64)
    check(torch.bfloat16)
    for simd in extension.native.simd_variants():
        monkeypatch.setattr(extension, "simd", lambda simd=simd: simd)
        check(torch.float32)


@pytest.mark.parametrize("name", WINNERS)
def test_any_number_of_threads(name, threads):
    check = Comparison(WINNERS[name])
    for count, dtype in ((1, torch.float32), (3, torch.float64), (16, torch.float32)):
        threads(count)
        check(dtype)


@methods
def test_the_bits_repeat(filters, threads, forced):
    threads(3)
    layer, x = SLRIConv3d(2, filters, 3), torch.randn(2, 2, 24, 24, 24, requires_grad=True)
    first = gradients(layer, x)
    for _ in range(3):
        assert all(map(torch.equal, first, gradients(layer, x)))


@methods
def test_a_flat_scan_loses_no_accuracy(filters, forced):
    """One orientation then wins everywhere, and gets the same term each time."""
    layer, x = SLRIConv3d(1, filters, 3), torch.full((1, 1, 64, 64, 64), -1000.1)
    actual, expected = gradients(layer, x, torch.mean), gradients(copy.deepcopy(layer).double(), x.double(), torch.mean)
    assert_near(actual[0], expected[0], 2e-5)


@methods
def test_a_nan_that_no_output_with_a_gradient_reads_reaches_nothing(filters, forced):
    layer, x = SLRIConv3d(1, filters, 3), torch.randn(1, 1, 6, 6, 12)
    mask = torch.arange(10).expand(1, 1, 4, 4, 10) < 3
    expected = torch.autograd.grad(layer.pooled(x, mask).sum(), [*layer.parameters()])
    x[..., 5:] = torch.nan
    assert all(map(torch.equal, torch.autograd.grad(layer.pooled(x, mask).sum(), [*layer.parameters()]), expected))


def test_an_infinite_gradient_reaches_only_its_window(forced):
    layer, x = SLRIConv3d(1, 1, 3), torch.randn(1, 1, 3, 3, 12, requires_grad=True)
    upstream = torch.ones(10).index_fill(0, torch.tensor(2), torch.inf)
    spoiled = ~gradients(layer, x, lambda output: (output * upstream).sum())[0].isfinite()
    assert spoiled.flatten(0, 3).any(0).nonzero().flatten().tolist() == [2, 3, 4]


@pytest.mark.parametrize(
    ("layer", "reason"),
    [
        (SSEConv3d(1, 3, 3), "only S-LRI and G-LRI"),
        (SLRIConv3d(1, 1, 9), "at most 8"),
        (SLRIConv3d(1, 1, 3, dilation=2), "no dilation"),
        (SLRIConv3d(1, 1, 3, 2), "doesn't give these gradients"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_it_refuses(layer, reason, forced):
    with pytest.raises(choose.RefusedError, match=reason):
        gradients(layer, torch.zeros(1, 1, 9, 9, 9, requires_grad=True))


@pytest.mark.parametrize("name", ["texture", "stem", "depthwise", "patch", "nodule", "wide3", "wide5"])
def test_it_is_chosen_for_small_kernels_on_few_channels(name):
    case = CASES[name]
    layer, x = case.layer(), torch.empty(1).expand(case.shape)
    problem = Problem(Operands(x, *layer._filters(), None, None), layer._config("none"))
    choice = choose.choose("backward", problem, device.describe(x.device), Wanted(case.input_gradient, True, True))
    assert (choice.chosen.name == "winners") == (name in ("texture", "stem", "depthwise", "patch"))
