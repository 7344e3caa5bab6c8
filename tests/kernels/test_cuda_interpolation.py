"""The gradient of the upsampling's interpolation, in the emulator."""

import itertools

import pytest
import torch
import torch.nn.functional as F

from lri_cuda._operator.interpolation import Interpolate, gather_gradient
from lri_cuda._paths import device
from tests.support import interpolation
from tests.support.cases import TOLERANCE, assert_near
from tools import emulator


@pytest.fixture
def emulated():
    with emulator.running(emulator.emulator()):
        yield emulator.emulator()


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last_3d], ids=str)
@pytest.mark.parametrize("dtype", TOLERANCE, ids=str)
@pytest.mark.parametrize("name", interpolation.SIZES)
def test_it_matches_pytorch(name, dtype, layout, emulated):
    interpolation.check(name, dtype, layout=layout)


def test_every_weight_between_all_small_sizes(emulated):
    for small, large in itertools.product(range(1, 10), range(1, 20)):
        impulses = torch.eye(small, dtype=torch.float64).view(small, 1, 1, 1, small)
        weights = F.interpolate(impulses, size=(1, 1, large), mode="trilinear").view(small, large)
        grad = gather_gradient(torch.eye(large, dtype=torch.float64).view(large, 1, 1, 1, large), (1, 1, small))
        assert_near(grad.view(large, small).T, weights, 1e-14, f"{small} to {large}")


def test_a_gradient_with_other_strides(emulated):
    """A concatenation hands back a slice, and a sum an expanded scalar."""
    for grad in (torch.randn(2, 5, 4, 6, 8)[:, :3], torch.ones(()).expand(2, 3, 4, 6, 8)):
        assert torch.equal(gather_gradient(grad, (2, 3, 4)), gather_gradient(grad.contiguous(), (2, 3, 4)))


def test_an_empty_batch(emulated):
    assert gather_gradient(torch.empty(0, 2, 4, 4, 4), (2, 2, 2)).shape == (0, 2, 2, 2, 2)


def test_it_has_a_second_derivative(emulated):
    x = torch.randn(1, 1, 2, 1, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda x: Interpolate.apply(x, 3, 2, 6), x)


def test_it_compiles_for_any_size(emulated):
    def doubled(x):
        return Interpolate.apply(x, *(2 * side for side in x.shape[2:]))

    compiled = torch.compile(doubled, backend="aot_eager", fullgraph=True, dynamic=True)
    for size in ((3, 4, 5), (6, 3, 4)):
        x = torch.randn(2, 2, *size, requires_grad=True)
        grads = [torch.autograd.grad(function(x).square().sum(), x)[0] for function in (compiled, doubled)]
        assert_near(*grads, TOLERANCE[torch.float32])


def test_without_the_kernel_pytorch_adds_in_float32():
    interpolation.check_every_type()


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (torch.empty(1, 3, 2, 2, 2), "samples or channels"),
        (torch.empty(1, 2, 2, 0, 2), "a side must be"),
        (torch.empty(1, 2, 2, 2, 2).half(), "grad_input must have dtype"),
        (torch.empty(1, 2, 2, 2, 4)[..., ::2], "grad_input must be contiguous"),
    ],
)
def test_the_binding_refuses_a_wrong_tensor(result, message, emulated):
    with pytest.raises(ValueError, match=message):
        emulated.interpolation_backward(torch.ones(1, 2, 4, 4, 4), result, "float32", False, device.gpu(emulated, 0), 0)
