"""At the edge of a limit, a call works within bounds or is refused by name."""

import pytest
import torch
import torch.nn.functional as F

from lri_cuda import Ball, GLRIConv3d, SLRIConv3d, SSEConv3d, _caches
from lri_cuda._backends import calls, paths, plain


def test_new_shapes_do_not_grow_the_caches_past_their_limit(monkeypatch):
    monkeypatch.setattr(calls._calls, "limit", 1 << 20)
    monkeypatch.setattr(_caches.tables, "limit", 1 << 20)
    for side in range(3, 40):
        GLRIConv3d(8, 8, 3)(torch.zeros(8, 3, 3, side))
        SSEConv3d(1, 4, Ball(3 + side / 40), padding="same")(torch.zeros(1, 3, 3, side))
    for cache in (calls._calls, _caches.tables):
        assert 1 << 19 < cache.used <= 1 << 20 and len(cache._entries) < 74


@pytest.mark.filterwarnings("ignore:lri-cuda. using the slower plain")
def test_plain_chunks_count_taps_in_float64(monkeypatch):
    unfolded = []

    def conv3d(x, kernels, *_):
        grid = [side - taps + 1 for side, taps in zip(x.shape[2:], kernels.shape[2:], strict=True)]
        unfolded.append(kernels[0].numel() * torch.Size(grid).numel())
        return x.new_zeros(1, len(kernels), *grid)

    monkeypatch.setattr(paths, "_forced", "plain")
    monkeypatch.setattr(F, "conv3d", conv3d)
    SSEConv3d(1, 4, Ball(8.0), padding="same").double()(torch.zeros(1, 48, 48, 48, dtype=torch.float64))
    assert max(unfolded) <= plain._CHUNK_ELEMENTS < sum(unfolded)


@pytest.mark.parametrize("mode", ["replicate", "symmetric"])
def test_a_huge_padding_is_refused_by_name(mode):
    with pytest.raises(ValueError, match=r"padding .* is too large"):
        SLRIConv3d(1, 1, 3, padding=2**20, padding_mode=mode)(torch.zeros(1, 4, 4, 4))


def test_a_ball_of_exactly_30_voxels():
    assert Ball(21, 0.7).size == Ball(30).size == (63, 63, 63)
    with pytest.raises(ValueError, match="radius"):
        Ball(21.001, 0.7)


def test_one_knot_says_that_it_has_one_degree():
    with pytest.warns(UserWarning, match="knots=1 leaves only degree 0"):
        SSEConv3d(1, 4, Ball(8, knots=1))


@pytest.mark.parametrize("degree", range(4))
def test_inference_and_training_give_the_same_bits(degree, path, simd):
    layer, x = SLRIConv3d(3, 5, 5, max_degree=degree), torch.randn(2, 3, 12, 13, 14)
    with torch.no_grad():
        inferred = layer(x)
    assert torch.equal(inferred, layer(x))
