"""At the edge of a limit, a call works within bounds or is refused by name."""

import signal
import tracemalloc

import pytest
import torch
import torch.nn.functional as F

from bench import sweep
from lri_cuda import Ball, GLRIConv3d, SLRIConv3d, SSBConv3d, SSEConv3d, _caches
from lri_cuda._backends import calls, paths, plain
from lri_cuda._config import Operands
from tests.cases import assert_near, random_rotations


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


@pytest.mark.parametrize("mirrors", [False, True])
@pytest.mark.parametrize("degree", range(4))
def test_inference_and_training_give_the_same_bits(degree, mirrors, path, simd):
    layer, x = SLRIConv3d(3, 5, 5, max_degree=degree, mirrors=mirrors), torch.randn(2, 3, 12, 13, 14)
    with torch.no_grad():
        inferred = layer(x)
    assert torch.equal(inferred, layer(x))


def test_a_balls_table_has_a_joint_limit():
    with pytest.raises(ValueError, match=r"Ball.* at max_degree=8 needs a table of 84,934,656 values"):
        SSEConv3d(1, 9, Ball(30, knots=32), max_degree=8)


@pytest.mark.parametrize(
    ("build", "megabytes"),
    [
        (lambda: SSEConv3d(1, 9, 63, max_degree=8), 400),
        (lambda: SSEConv3d(1, 4, Ball(30)), 100),
        (lambda: SLRIConv3d(1, 1, 11, max_degree=8, rotations=random_rotations(4608)), 300),
    ],
    ids=["size 63", "ball of 30", "4608 rotations"],
)
def test_the_largest_tables_are_built_without_larger_arrays(build, megabytes):
    layer = build()
    tracemalloc.start()
    try:
        assert layer(torch.ones(1, *layer.kernel_size)).isfinite().all()
        assert tracemalloc.get_traced_memory()[1] < megabytes << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("backward", [False, True])
def test_a_signal_ends_a_long_pass(backward, path):
    """Its last plane is never written."""
    layer, x = SLRIConv3d(1, 16, 7, padding=3, rotations=576), torch.randn(1, 1, 128, 128, 128)
    operands = Operands(x, *layer._filters(), None, None)
    kernels = calls.prepare(operands, layer._config("none")).kernels
    buffers, output = kernels.buffers(operands, 0), torch.zeros(1, 16, 128, 128, 128)
    winner, grad = torch.ones(output.shape, dtype=torch.int16), torch.zeros_like(x)

    def interrupt(*_):
        raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            arguments = (winner, output + 1, grad, None, None) if backward else (output, None)
            signal.setitimer(signal.ITIMER_REAL, 0.02)
            (kernels.kernel.backward if backward else kernels.kernel.forward)(*buffers, *arguments, 0)
    finally:
        signal.signal(signal.SIGALRM, before)
    assert not (grad if backward else output)[0, 0, -1].any()


@pytest.mark.filterwarnings("ignore:lri-cuda. using the slower plain")
@pytest.mark.parametrize("kind", [SLRIConv3d, SSEConv3d, SSBConv3d])
def test_a_nan_spoils_the_same_outputs_of_a_ball_on_every_path(kind, path):
    layer, x = kind(4, 8, Ball(4.0), padding="same", groups=2), torch.randn(1, 4, 13, 13, 13)
    x[0, 1, 6, 6, 6] = torch.nan
    fused, unfused = layer(x), torch.vmap(layer)(x)
    assert torch.equal(fused.isnan(), unfused.isnan())
    assert (
        fused[0, :4, 6, 6, 2].isnan().all() and fused[0, :, 1, 1, 1].isfinite().all() and fused[0, 4:].isfinite().all()
    )
    assert_near(unfused.nan_to_num(), fused.nan_to_num(), 1e-4)


def test_the_sweep_lists_a_shape_that_costs_over_three_times_a_neighbour():
    assert sweep.cliffs([1, 2.9, 1, 4, 5, 15.5]) == [(3, 4), (5, 3.1)]
