"""The tensor-core kernels, on the emulator. test_machine_code.py and test_cuda_device.py repeat some of these."""

from dataclasses import replace

import pytest
import torch

from experiments.rounding import tensor_core_rounding
from lri_cuda import SLRIConv3d
from lri_cuda._config import Operands
from lri_cuda._paths import calls, choose, cuda_tensor_cores
from tests.support import tensor_core_checks as checks
from tests.support.cases import assert_near
from tests.support.comparison import Comparison, compare
from tests.support.tensor_core_cases import TENSOR_CORES, random_tensor_core_case
from tests.support.tensor_core_checks import HALF_TYPES, LAYOUTS, step
from tools import emulator

strides = pytest.mark.parametrize("stride", [1, 2])


@pytest.fixture(autouse=True)
def forced():
    with emulator.running(emulator.emulator(), emulator.SM_90), choose.forcing("tensor_cores"):
        yield


def half_layer(*arguments, **options):
    return SLRIConv3d(*arguments, dtype=torch.bfloat16, **options)


def half_input(*shape):
    return torch.randn(shape, dtype=torch.bfloat16, requires_grad=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", TENSOR_CORES)
def test_each_way_to_read_and_write_is_right_and_free_of_races(name, races):
    check = Comparison(TENSOR_CORES[name])
    check(torch.float16)
    with emulator.running(emulator.emulator(), emulator.SM_86):  # its 99 kB take smaller blocks
        check(torch.bfloat16)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 16))])
def test_random_case(seed):
    compare(random_tensor_core_case(seed), HALF_TYPES[seed % 2])


@pytest.mark.parametrize("passes", ["tensor_cores,mixed", "mixed,tensor_cores", "direct,tensor_cores"])
@pytest.mark.parametrize("name", ["odd channels last", "stride 2, other paddings"])
def test_it_shares_its_winners_with_the_other_passes(name, passes):
    Comparison(TENSOR_CORES[name])(torch.bfloat16, passes)


@pytest.mark.parametrize("frozen", [("input",), ("radial",), ("input", "radial"), ("radial", "coefficients")], ids=str)
@pytest.mark.parametrize("channels", [3, 9])
def test_only_some_gradients(frozen, channels):
    case = TENSOR_CORES["other paddings"]
    arguments = case.arguments | {"in_channels": channels}
    compare(replace(case, arguments=arguments, shape=(1, channels, 3, 2, 5), frozen=frozen), torch.bfloat16)


@strides
def test_the_bits_depend_on_nothing_but_the_sample(stride):
    """Not on the threads' order, the batch, the strides, the GPU's tiles, or whether gradients are wanted."""
    layer, x = half_layer(16, 8, 3, stride, 1), half_input(2, 16, 3, 5, 8)
    first = step(layer, x)
    assert all(map(torch.equal, first, step(layer, x)))
    wider = torch.zeros(2, 17, 3, 6, 17, dtype=x.dtype)
    views = [x.to(memory_format=torch.channels_last_3d), wider[:, 1:, :, 1:, 1::2].copy_(x)]
    for view in views:
        assert all(map(torch.equal, first, step(layer, view.detach().requires_grad_())))
    with torch.no_grad(), emulator.running(emulator.emulator(), emulator.SM_86):
        assert torch.equal(layer(x[1:]), first[0][1:])


def test_the_inputs_gradient_has_its_layout():
    x = half_input(1, 8, 2, 3, 4).to(memory_format=torch.channels_last_3d)
    output, gradient, *_ = step(half_layer(8, 8, 3, padding=1), x)
    assert output.is_contiguous()
    assert gradient.is_contiguous(memory_format=torch.channels_last_3d)


def test_strides_past_its_reach_get_a_copy(monkeypatch):
    layer, x = half_layer(2, 2, 3), half_input(1, 2, 3, 3, 6)[..., ::2]
    kernels = calls.prepare(operands := Operands(x, *layer._filters(), None, None), layer._config("none")).kernels
    assert kernels.converted(operands)[0] is x
    monkeypatch.setattr(cuda_tensor_cores, "_REACH", x.stride(1))
    assert kernels.converted(operands)[0].is_contiguous()


@strides
@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_float16_is_finite_where_conv3d_is(stride, layout):
    checks.check_large_values(stride, layout, "cpu")


@strides
@pytest.mark.parametrize("frozen", [(), ("input",)], ids=str)
@pytest.mark.parametrize("scale", [2.0**15, 2.0**-8])
def test_a_scaled_gradient_gives_scaled_gradients(scale, stride, frozen):
    checks.check_scaled_gradient(scale, stride, frozen, "cpu")


@strides
@pytest.mark.parametrize(("dtype", "layout"), list(zip(HALF_TYPES, LAYOUTS, strict=True)), ids=str)
def test_a_nan_reaches_the_outputs_that_read_it_and_no_others(dtype, stride, layout):
    checks.check_nan(dtype, stride, layout, "cpu")


@pytest.mark.parametrize(("size", "stride"), [((1, 3, 3), 1), ((1, 3, 3), (1, 2, 2)), (3, (1, 2, 2))], ids=str)
def test_a_nan_in_a_thick_slice_reaches_the_same(size, stride):
    checks.check_nan(torch.float16, stride, torch.contiguous_format, "cpu", size)


@pytest.mark.parametrize("channels", [2, 9])
def test_a_nan_past_the_last_window_reaches_nothing(channels):
    layer, x = half_layer(channels, 8, 3, 2), half_input(1, channels, 4, 4, 8).detach()
    expected = torch.autograd.grad(layer(x).sum(), [*layer.parameters()])
    x[..., -1, :, :] = x[..., -1, :] = x[..., -1] = torch.nan
    assert all(map(torch.equal, torch.autograd.grad(layer(x).sum(), [*layer.parameters()]), expected))


@pytest.mark.parametrize("dtype", HALF_TYPES, ids=str)
def test_an_overflowed_gradient_reaches_the_scaler(dtype):
    layer, x = SLRIConv3d(9, 8, 3, dtype=dtype), torch.randn(1, 9, 3, 3, 4, dtype=dtype)
    output = layer(x)
    upstream = torch.ones_like(output)
    upstream[0, 0, 0, 0, 0] = torch.inf
    radial, coefficients, _ = torch.autograd.grad(output, [*layer.parameters()], upstream)
    assert not radial[0].isfinite().all()
    assert not coefficients[0].isfinite().all()
    assert radial[1:].isfinite().all()
    assert coefficients[1:].isfinite().all()


def test_no_gradient_flows_from_an_absolute_value_of_zero():
    layer, x = half_layer(9, 8, 3, padding=1), torch.zeros(1, 9, 2, 2, 4, dtype=torch.bfloat16, requires_grad=True)
    assert not step(layer, x)[1].any()


def test_coefficients_of_zero_still_get_their_gradient():
    case = TENSOR_CORES["other paddings"]
    layer = case.build()
    layer.coefficients.data[:, 4:] = 0
    case = replace(case)
    case.build = lambda: layer
    compare(case, torch.float16)


@pytest.mark.parametrize("dtype", HALF_TYPES, ids=str)
def test_right_angles_hold_to_the_types_rounding(dtype):
    assert not checks.check_right_angles(dtype, "cpu")
    with choose.forcing("mixed"):
        assert checks.check_right_angles(dtype, "cpu")


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"dtype": torch.float32}, "only float16 and bfloat16"),
        ({"kernel_size": (3, 3, 1), "max_degree": 2}, "only size 3"),
        ({"max_degree": 1}, "degree 2"),
        ({"rotations": 72}, "24 rotations"),
        ({"groups": 2}, "groups"),
        ({"dilation": 2}, "dilation"),
        ({"stride": (2, 2, 1)}, "stride"),
        ({"stride": 2, "kernel_size": (1, 3, 3), "max_degree": 2}, "stride"),
        ({"in_channels": 129}, "at most 128"),
    ],
)
def test_what_it_refuses(change, reason):
    layer = SLRIConv3d(**{"in_channels": 2, "out_channels": 2, "kernel_size": 3, "dtype": torch.float16} | change)
    with pytest.raises(choose.RefusedError, match=reason):
        layer(torch.zeros(1, layer.in_channels, 5, 5, 5, dtype=layer.radial.dtype))


@strides
def test_the_rounding_that_the_experiment_reproduces_is_the_kernels(stride):
    layer, x = SLRIConv3d(8, 8, 3, stride, 1, absolute=False), half_input(1, 8, 4, 6, 8).float()
    with tensor_core_rounding():
        reproduced = step(layer, x)
    with torch.autocast("cpu", torch.bfloat16):
        real = step(layer, x)
    assert (reproduced[0] == real[0]).float().mean() > 0.99
    for actual, expected in zip(reproduced[1:], real[1:], strict=True):
        assert_near(actual, expected, 2**-6)
