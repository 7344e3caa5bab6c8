"""Wide layers on the CPU: the passes that mix first."""

from dataclasses import replace

import pytest
import torch

from lri_cuda import SLRIConv3d
from lri_cuda._bench.cases import CASES, OPERATORS
from lri_cuda._paths import choose, extension
from tests.support.cases import CONVOLUTIONS, assert_near
from tests.support.comparison import Comparison, recorded_passes
from tests.support.mixed_cases import MIXED, STENCILS, _case


@pytest.fixture
def mixed(monkeypatch):
    monkeypatch.setattr(choose, "forced", choose.Forced.parse("mixed"))


@pytest.mark.parametrize("case", [*STENCILS, *MIXED.values()])
def test_every_stencil(case, monkeypatch):
    check = Comparison(case)
    check(torch.float64)
    for simd in extension.native.simd_variants():
        monkeypatch.setattr(extension, "simd", lambda simd=simd: simd)
        for dtype in (torch.float32, torch.float16, torch.bfloat16):
            check(dtype)


@pytest.mark.parametrize("kind", CONVOLUTIONS)
def test_slabs_that_threads_share(kind, threads):
    strided = Comparison(_case(kind, 5, 19, 3, (9, 70, 13), padding=(3, 1, 0), stride=(1, 1, 2)))
    masked = Comparison(_case(kind, 3, 4, 4, (14, 15, 27), "relu", "bool", padding=2, dilation=(2, 1, 1)))
    for count in (1, 3, 16):
        threads(count)
        strided(torch.float32)
        masked(torch.float64)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("name", ["wide3", "wide5-64", "deep128", "deep320"])
def test_wide_layers_take_it(name, operator):
    case = replace(CASES[name], operator=operator)
    with recorded_passes() as passes:
        case.layer()(torch.zeros(1, case.shape[1], 8, 8, 8, requires_grad=True)).sum().backward()
    assert list(map(str, passes)) == ["mixed forward", "mixed backward"]


@pytest.mark.parametrize("kind", CONVOLUTIONS)
def test_any_layout_gives_the_same_bits(kind, mixed):
    layer, x = kind(18, 20, 3, padding=1, groups=2), torch.randn(2, 18, 6, 7, 11)
    layouts = [x, x.to(memory_format=torch.channels_last_3d), x.repeat_interleave(2, 4)[..., ::2], x.mT.contiguous().mT]
    results = [
        (
            output := layer(each.requires_grad_()),
            *torch.autograd.grad(output.square().sum(), [each, *layer.parameters()]),
        )
        for each in layouts
    ]
    assert all(all(map(torch.equal, results[0], other)) for other in results[1:])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_types_are_converted_as_pytorch_does(dtype, mixed):
    x = torch.arange(-(2**15), 2**15).short().view(dtype).view(1, 1, 1, 256, 256)  # every value
    layer = SLRIConv3d(1, 1, 1, bias=False, absolute=False, rotations=1).requires_grad_(False)
    for factor in (1.0, 0.7, 1.3, 1e-3):
        layer.radial.fill_(1), layer.coefficients.fill_(factor)
        expected = layer(x.float()).to(dtype)
        with torch.autocast("cpu", dtype):
            torch.testing.assert_close(layer(x), expected, rtol=0, atol=0, equal_nan=True)


def test_a_map_does_not_depend_on_threads_or_batch(threads, mixed):
    layer, x = SLRIConv3d(20, 12, 3, padding=1), torch.randn(3, 20, 12, 13, 14)
    threads(5)
    together = layer(x)
    threads(1)
    with torch.no_grad():
        assert torch.equal(layer(x[1]), together[1])


@pytest.mark.parametrize("size", [3, 4, 5])
@pytest.mark.parametrize("kind", CONVOLUTIONS)
def test_right_angles(kind, size, mixed):
    layer, x = kind(16, 16, size, padding=2), torch.randn(1, 16, 6, 7, 8)
    for axes in ((2, 3), (3, 4)):
        assert_near(layer(x.rot90(1, axes)), layer(x).rot90(1, axes), 2e-6)
