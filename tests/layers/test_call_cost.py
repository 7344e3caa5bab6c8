"""An eager call does little beside its kernels, and what it remembers never outlives a change."""

import copy
import pickle

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from bench import calls as bench_calls
from lri_cuda import Ball, GLRIConv3d, SLRIConv3d, SSEConv3d, allow_fused_half
from lri_cuda._caches import Cache
from lri_cuda._paths import calls
from lri_cuda._paths.kernels import Kernels
from lri_cuda.testing import reference
from tests.support.cases import assert_near
from tests.support.steps import with_gradients
from tools import emulator

CPU = torch.device("cpu")
OPERATORS = {"CPU": 6, "CUDA tensor_cores": 6, "CUDA narrow": 5, "CUDA direct": 6, "CUDA moments": 6, "CUDA mixed": 26}


@pytest.mark.parametrize("name", bench_calls.PATHS)
def test_the_operators_that_a_step_dispatches(name):
    path = bench_calls.PATHS[name]
    with bench_calls.taking(path, CPU):
        found = bench_calls.operators(bench_calls.bare_step(*bench_calls.tiny(path, CPU)))
    assert len(found) == OPERATORS[name], found


def assert_as_the_reference(layer, x, tolerance=1e-5):
    actual, output = with_gradients(layer, x), layer(x)
    exact = copy.deepcopy(layer).double()
    leaves = [x.detach().double().requires_grad_(), *exact.parameters()]
    expected = reference(exact, leaves[0])
    gradients = torch.autograd.grad(expected, leaves, output.detach().cos().double())
    for one, other in zip(actual, (expected, *gradients), strict=True):
        assert_near(one, other, tolerance)


INPUTS = {
    "shape": lambda x: x[:1, :, 1:].contiguous(),
    "the same size in another shape": lambda x: x.transpose(2, 4).contiguous(),
    "strides": lambda x: x.transpose(2, 4).contiguous().transpose(2, 4),
    "channels-last": lambda x: x.contiguous(memory_format=torch.channels_last_3d),
    "no batch": lambda x: x[0],
    "a negated view": lambda x: torch.complex(x, x).conj().imag,
}


@pytest.mark.parametrize("change", INPUTS)
def test_another_input_is_noticed(change, backend):
    layer, x = SLRIConv3d(2, 2, 3, padding=1), torch.randn(2, 2, 4, 5, 6)
    for each in (x, INPUTS[change](x), x):
        assert_as_the_reference(layer, each)


EDITS = {
    "stride": 2,
    "padding": "valid",
    "dilation": [1, 2, 1],
    "padding_mode": "circular",
    "absolute": False,
    "bias": None,
    "kernel_size": (3, 3, 2),
}


@pytest.mark.parametrize("name", EDITS)
def test_an_edited_attribute_is_taken_as_the_constructor_takes_it(name):
    layer, x = SLRIConv3d(2, 2, 3, padding=1, max_degree=1), torch.randn(1, 2, 5, 5, 5)
    torch.nn.init.normal_(layer.bias)
    before = layer(x)
    setattr(layer, name, EDITS[name])
    options = {"kernel_size": 3, "padding": 1, "max_degree": 1, name: EDITS[name] or False}
    built = SLRIConv3d(2, 2, **options)
    built.load_state_dict(dict(layer.state_dict()))
    assert repr(layer) == repr(built)
    assert torch.equal(layer(x), built(x))
    assert not torch.equal(layer(x), before)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("padding_mode", "zero", "padding_mode must be one of"),
        ("padding", "SAME", "padding must be 'same'"),
        ("stride", 2, "padding='same' needs stride 1"),
        ("stride", 0, "stride must be between"),
        ("dilation", (1, 2), "dilation must be one integer or three"),
        ("absolute", "no", "absolute must be True or False"),
        ("groups", 1.5, "groups must be an integer"),
        ("ball", 3.0, "ball must be a Ball"),
    ],
)
def test_a_bad_attribute_is_refused_and_changes_nothing(name, value, message):
    layer = SLRIConv3d(2, 2, 3, padding="same")
    before = repr(layer)
    with pytest.raises((TypeError, ValueError), match=message):
        setattr(layer, name, value)
    assert repr(layer) == before


@pytest.mark.parametrize("name", ["kernel_size", "ball"])
def test_a_layer_can_be_given_another_ball(name):
    layer, other = SSEConv3d(1, 4, Ball(3.0), padding="same"), SSEConv3d(1, 4, Ball(3.0, 0.8), padding="same")
    other.load_state_dict(layer.state_dict())
    layer(x := torch.randn(1, 1, 6, 6, 6))
    setattr(layer, name, other.ball)
    assert torch.equal(layer(x), other(x))


def test_a_list_that_an_older_release_pickled_still_works():
    layer, x = SLRIConv3d(1, 2, 3, 2), torch.randn(1, 1, 5, 5, 5)
    expected = layer(x)
    vars(layer)["stride"] = [2, 2, 2]
    assert torch.equal(pickle.loads(pickle.dumps(layer))(x), expected)


def test_other_types_layouts_and_devices_of_the_parameters_are_noticed():
    layer, x = GLRIConv3d(2, 2, 3), torch.randn(1, 2, 4, 4, 4)
    assert_as_the_reference(layer, x)
    assert_as_the_reference(layer.to(memory_format=torch.channels_last_3d), x)
    assert_as_the_reference(layer.double(), x.double(), 1e-12)
    with pytest.raises(TypeError, match="input has dtype"):
        layer(x)
    layer.float()(x)
    layer.bias.data = layer.bias.data.double()
    with pytest.raises(TypeError, match=r"bias has torch\.float64"):
        layer(x)
    with pytest.raises(ValueError, match="is on meta"):
        layer.float().to("meta")(x)


def test_autocast_is_noticed():
    layer, x = SLRIConv3d(2, 2, 3), torch.randn(1, 2, 4, 4, 4)
    first = layer(x)
    for dtype in (torch.bfloat16, torch.float16):
        with torch.autocast("cpu", dtype):
            assert layer(x).dtype == dtype
    assert torch.equal(layer(x), first)


def planned_for(layer, x):
    return layer(x).grad_fn.call._where


def test_threads_are_noticed(threads):
    layer, x = SLRIConv3d(2, 2, 3), torch.randn(1, 2, 4, 4, 4)
    for count in (1, 3, 1):
        threads(count)
        assert planned_for(layer, x).threads == count


def test_the_flags_of_a_gpu_are_noticed(matmul_precision, monkeypatch):
    layer, x = SLRIConv3d(2, 2, 3), torch.randn(1, 2, 3, 3, 3)
    with emulator.running(emulator.emulator()):
        usual = planned_for(layer, x)
        matmul_precision("tf32")
        assert planned_for(layer, x) == usual._replace(tf32=True)
        with allow_fused_half(False):
            assert planned_for(layer, x) == usual._replace(tf32=True, fused_half=False)
        monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
        assert planned_for(layer, x) == usual._replace(tf32=True, timed=True)


def test_a_step_plans_once_and_converts_nothing(monkeypatch):
    layer, x = SLRIConv3d(2, 2, 3), torch.randn(1, 2, 4, 4, 4)
    first = with_gradients(layer, x)
    monkeypatch.delattr(calls, "_plan")
    monkeypatch.delattr(Kernels, "converted")
    assert all(map(torch.equal, with_gradients(layer, x), first))


def test_saved_tensors_may_come_back_in_another_layout():
    layer, x = GLRIConv3d(2, 2, 3), torch.randn(1, 2, 4, 5, 6)
    expected = with_gradients(layer, x)

    def permuted(tensor):
        return tensor.transpose(0, -1).contiguous().transpose(0, -1)

    with torch.autograd.graph.saved_tensors_hooks(permuted, lambda tensor: tensor):
        assert all(map(torch.equal, with_gradients(layer, x), expected))


@pytest.mark.parametrize("profiled", ["forward", "backward"])
@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("kind", [SLRIConv3d, SSEConv3d])
def test_checkpointing_with_a_profiler_on_one_pass(kind, pooled, profiled):
    layer, x = kind(2, 3, 3), torch.randn(1, 2, 4, 4, 4, requires_grad=True)
    run = layer.pooled if pooled else layer
    (expected,) = torch.autograd.grad(run(x).sum(), x)

    def during(name, work):
        if name != profiled:
            return work()
        with torch.profiler.profile():
            return work()

    loss = during("forward", lambda: checkpoint(run, x, use_reentrant=False).sum())
    assert torch.equal(during("backward", lambda: torch.autograd.grad(loss, x))[0], expected)


def test_a_full_cache_keeps_what_is_in_use():
    cache = Cache(5 * 12_048, lambda value: 10_000)
    for key in range(5):
        cache.put(key, key)
    cache.put(5, 5)
    for key in range(6, 30):
        assert cache.find(5) == 5
        cache.put(key, key)
        assert cache.used <= cache.limit
    assert cache.find(6) is None
