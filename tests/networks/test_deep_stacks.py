"""With their initial values, deep stacks of our layers neither die nor explode."""

import math

import pytest
import torch
from torch import nn

from lri_cuda import SSBConv3d, SSEConv3d


@pytest.mark.parametrize("channels", [1, 16])
def test_a_deep_sse_stack_shrinks_and_does_not_overflow(channels):
    """Each layer squares, so float32 soon underflows to zeros, which prove nothing. Rescaling follows the true size."""
    x, log_size = torch.randn(1, channels, 10, 10, 10), 0.0
    for depth in range(20):
        x = SSEConv3d(channels, channels, 3, padding=1)(x).detach()
        size = float(x.max())
        assert 0 < size < math.inf
        assert x.std() > 1e-3 * size
        x, log_size = x / size, 2 * log_size + math.log(size)
        assert log_size < (3 if depth < 2 else 0)


def test_a_deep_sse_stack_with_norms_keeps_its_signal_and_its_gradients():
    stack = nn.Sequential(*(m for _ in range(12) for m in (SSEConv3d(6, 6, 3, padding=1), nn.InstanceNorm3d(6))))
    output = stack(torch.randn(1, 6, 10, 10, 10))
    assert 0.5 < output.std() < 1.01
    gradients = torch.autograd.grad(output, [layer.radial for layer in stack[::2]], torch.randn_like(output))
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)


@pytest.mark.parametrize(("channels", "size"), [(10, 3), (32, 3), (16, 5)])
def test_a_stack_of_12_neither_dies_nor_explodes(channels, size):
    stack, x = (
        nn.Sequential(*(SSBConv3d(channels, channels, size, padding="same") for _ in range(12))),
        torch.randn(1, channels, 10, 10, 10),
    )
    for layer in stack:
        assert 0.3 < (x := layer(x)).std((2, 3, 4)).mean() < 30
    assert all(g.isfinite().all() and g.any() for g in torch.autograd.grad(x.mean(), [layer.radial for layer in stack]))
