"""A result doesn't depend on the run, the threads, the rest of the batch or the memory layout."""

import copy

import pytest
import torch

from lri_cuda import SLRIConv3d
from tests.support.cases import CONVOLUTIONS, LAYERS, assert_near
from tests.support.steps import with_gradients


@pytest.mark.parametrize("kind", LAYERS)
def test_runs_repeat_bit_for_bit(kind, threads):
    threads(3)
    layer, x = kind(3, 8, 5, padding=2), torch.randn(2, 3, 25, 26, 27)
    first = with_gradients(layer, x)
    for _ in range(4):
        assert all(map(torch.equal, first, with_gradients(layer, x)))


@pytest.mark.parametrize("kind", CONVOLUTIONS)
def test_a_map_does_not_depend_on_threads_or_batch(kind, threads):
    layer, x = kind(2, 4, 5), torch.randn(3, 2, 20, 21, 22)
    together = layer(x)
    threads(1)
    assert torch.equal(layer(x[1]), together[1])


@pytest.mark.parametrize("kind", LAYERS)
def test_any_memory_layout_gives_the_same_numbers(kind):
    layer = kind(2, 4, 3)
    layouts = [
        lambda t: t.permute(*range(t.dim())[::-1]).contiguous().permute(*range(t.dim())[::-1]),
        lambda t: t.movedim(1, -1).contiguous().movedim(-1, 1),
        lambda t: t.repeat_interleave(2, -1)[..., 1::2],
        lambda t: t[:1].expand_as(t),
        lambda t: torch.cat([t, t])[2:],
    ]
    x = torch.randn(2, 2, 6, 7, 8)
    upstream = torch.randn_like(layer(x))
    for layout in layouts:
        expected = with_gradients(layer, layout(x).contiguous(), layout(upstream).contiguous())
        other = copy.deepcopy(layer).to(memory_format=torch.channels_last_3d) if hasattr(layer, "weight") else layer
        for actual, wanted in zip(with_gradients(other, layout(x), layout(upstream)), expected, strict=True):
            assert_near(actual, wanted, 1e-6)


@pytest.mark.parametrize("mirrors", [False, True])
@pytest.mark.parametrize("degree", range(4))
def test_inference_and_training_give_the_same_bits(degree, mirrors, path, simd):
    layer, x = SLRIConv3d(3, 5, 5, max_degree=degree, mirrors=mirrors), torch.randn(2, 3, 12, 13, 14)
    with torch.no_grad():
        inferred = layer(x)
    assert torch.equal(inferred, layer(x))
