"""The layers are at home in eager PyTorch: transforms, autocast, copies, modes, workers and threads."""

import copy
import io
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

from lri_cuda import Ball, GLRIConv3d, SLRIConv3d, SSEConv3d, _caches, functional
from lri_cuda._paths import extension, plain
from tests.support.cases import LAYERS, UNSTEERED, assert_near, random_case, random_rotations
from tests.support.comparison import compare
from tests.support.reference import reference
from tools.native_build import ROOT

plain_path = pytest.mark.filterwarnings("ignore:lri-cuda. using the slower plain")


@pytest.fixture(params=LAYERS)
def layer(request):
    return request.param(2, 4, 3, padding=1, bias=True).double()


@pytest.fixture
def x():
    return torch.randn(2, 2, 5, 6, 7, dtype=torch.float64)


def gradients(output, *inputs, **options):
    return torch.autograd.grad(output.square().sum(), inputs, **options)


def assert_all_near(actual, expected):
    for a, b in zip(actual, expected, strict=True):
        assert_near(a, b, 1e-10)


def test_the_functions_are_the_layers(x):
    conv = {"stride": (1, 2, 1), "padding": 2, "dilation": (1, 1, 2), "groups": 2}
    s, e = (
        SLRIConv3d(2, 4, 3, rotations=72, absolute=False, **conv).double(),
        SSEConv3d(2, 8, 3, separable=True, **conv).double(),
    )
    g = GLRIConv3d(2, 4, 3, rotations=4, **conv).double()
    assert torch.equal(
        s(x),
        functional.s_lri_conv3d(
            x, s.radial, s.coefficients, s.bias, **conv, kernel_size=3, rotations=72, absolute=False
        ),
    )
    assert torch.equal(e(x), functional.sse_conv3d(x, e.radial, e.bias, **conv, kernel_size=3, out_channels=8))
    assert torch.equal(g(x), functional.g_lri_conv3d(x, g.weight, g.bias, **conv, rotations=4))


@pytest.mark.parametrize("seed", range(40))
def test_other_devices_take_plain_pytorch_in_chunks_with_one_warning(seed, monkeypatch):
    monkeypatch.setattr(extension, "why_not_native", lambda device: "this test says so")
    monkeypatch.setattr(plain, "_CHUNK_ELEMENTS", 20_000)
    with pytest.warns(UserWarning, match="plain PyTorch path, because this test says so") as caught:
        compare(random_case(seed))
    assert len(caught) == 1


def test_func_grad(layer, x):
    def loss(parameters, x):
        return torch.func.functional_call(layer, parameters, x).square().sum()

    with pytest.warns(UserWarning, match="torch.func"):
        by_name, by_input = torch.func.grad(loss, (0, 1))(dict(layer.named_parameters()), x)
    x.requires_grad_()
    assert_all_near([by_input, *by_name.values()], gradients(layer(x), x, *layer.parameters()))


@plain_path
def test_vmap_and_per_sample_gradients(layer, x):
    assert_near(torch.func.vmap(layer)(x), layer(x), 1e-12)
    each = torch.func.vmap(torch.func.grad(lambda sample: layer(sample).square().sum()))(x)
    x.requires_grad_()
    assert_near(each, gradients(layer(x), x)[0], 1e-10)


@plain_path
def test_forward_mode(layer, x):
    tangent = torch.randn_like(x)
    expected = (layer(x + 1e-7 * tangent) - layer(x - 1e-7 * tangent)) / 2e-7
    assert_near(torch.func.jvp(layer, (x,), (tangent,))[1], expected, 1e-6)
    with forward_ad.dual_level():
        assert_near(forward_ad.unpack_dual(layer(forward_ad.make_dual(x, tangent))).tangent, expected, 1e-6)
    # An exported program calls the registered operator directly.
    assert_near(torch.func.jvp(torch.export.export(layer, (x,)).module(), (x,), (tangent,))[1], expected, 1e-6)


def test_a_gradient_penalty(layer, x):
    def penalty_gradients(run):
        (slope,) = gradients(run(x.requires_grad_()), x, create_graph=True)
        return gradients(slope, x, *layer.parameters())

    with pytest.warns(UserWarning, match="second derivative"):
        actual = penalty_gradients(layer)
    assert_all_near(actual, penalty_gradients(lambda x: reference(layer, x)))


@plain_path
def test_batched_gradients_and_a_masks_gradient(x):
    layer = SLRIConv3d(2, 3, 3).double()
    jacobians = [
        torch.autograd.functional.jacobian(layer.pooled, x, vectorize=vectorize) for vectorize in (True, False)
    ]
    assert_near(*jacobians, 1e-12)
    mask = torch.rand(2, 1, 3, 4, 5, dtype=torch.float64, requires_grad=True)
    assert_all_near(gradients(layer.pooled(x, mask), mask), gradients(reference(layer, x, "mean", mask), mask))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_on_raw_hounsfield_values(layer, dtype):
    layer.float()
    x = torch.randint(-1024, 3072, (1, 2, 8, 8, 8)).float()
    with torch.autocast("cpu", dtype):
        output = layer(x)
    energies = isinstance(layer, UNSTEERED)
    assert output.dtype == (torch.float32 if energies else dtype)
    assert torch.equal(output, layer(x) if energies else layer(x.to(dtype).float()).to(dtype))
    output.float().mean().backward()
    assert all(p.grad.dtype == torch.float32 and p.grad.isfinite().all() and p.grad.any() for p in layer.parameters())


def test_copies_and_files(layer, x):
    extra = SLRIConv3d(2, 2, Ball(3.0), padding="same", rotations=random_rotations(3)).double()
    model, file = nn.Sequential(extra, layer), io.BytesIO()
    expected = model(x)
    torch.save(model, file)
    file.seek(0)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), torch.load(file, weights_only=False)):
        assert torch.equal(twin(x), expected)
        assert repr(twin) == repr(model)


def test_a_state_dict_holds_the_parameters_alone_in_any_mode(layer, x):
    expected = layer.eval()(x)
    assert list(layer.state_dict()) == [name for name, _ in layer.named_parameters()]
    other = type(layer)(2, 4, 3, padding=1, bias=True).half().double()
    other.load_state_dict(layer.state_dict())
    assert torch.equal(other.train()(x), expected)


@plain_path
def test_inference_mode_then_training(layer, x):
    layer = type(layer)(2, 4, 4, padding=1).double()
    with torch.inference_mode():
        expected = layer(x)
    output = layer(x)
    assert torch.equal(output, expected)
    assert all(g.any() for g in gradients(output, *layer.parameters(), create_graph=True))


def test_the_meta_device(layer, x):
    with torch.device("meta"):
        ghost = type(layer)(2, 4, 3, padding=1, bias=True).double()
    output = ghost(x.to("meta"))
    assert output.is_meta
    assert output.shape == layer(x).shape
    output.sum().backward()
    ghost.to_empty(device="cpu").load_state_dict(layer.state_dict())
    assert torch.equal(ghost(x), layer(x))


@pytest.mark.parametrize("reentrant", [True, False])
def test_checkpointing_with_an_in_place_relu(layer, x, reentrant):
    nn.init.constant_(layer.bias, -0.5)
    expected = gradients(reference(layer, x.requires_grad_()).relu(), x, *layer.parameters())
    checkpoint(nn.Sequential(layer, nn.ReLU(inplace=True)), x, use_reentrant=reentrant).square().sum().backward()
    assert_all_near([x.grad, *(p.grad for p in layer.parameters())], expected)


def test_no_filter_goes_stale(layer, x):
    def step():
        layer.train()(x).sum().backward()
        torch.optim.SGD(layer.parameters(), 0.01).step()

    def load():
        layer.load_state_dict({name: torch.randn_like(value) for name, value in layer.state_dict().items()})

    for change in (step, load, lambda: [p.data.normal_() for p in layer.parameters()]):
        with torch.no_grad():
            before = layer.eval()(x)
        change()
        with torch.no_grad():
            assert not torch.equal(layer.eval()(x), before)
            assert_near(layer(x), reference(layer, x), 1e-11)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_after_the_parent(layer, threads):
    threads(2)
    x = torch.randn(2, 2, 24, 24, 24, dtype=torch.float64)
    expected = layer.requires_grad_(False)(x)
    loader = DataLoader([x], None, num_workers=1, collate_fn=layer, multiprocessing_context="fork", timeout=60)
    assert_near(next(iter(loader)), expected, 1e-12)


def test_calls_from_several_threads(layer):
    inputs = [torch.randn(1, 2, 10 + i % 3, 12, 12, dtype=torch.float64, requires_grad=True) for i in range(24)]

    def run(x):
        return gradients(layer(x), x, *layer.parameters())

    with ThreadPoolExecutor(4) as pool:
        for actual, x in zip(list(pool.map(run, inputs)), inputs, strict=True):
            assert_all_near(actual, run(x))


def test_layers_share_their_tables():
    _caches.tables.clear()
    layers = [SLRIConv3d(1, 2, (7, 9, 5), rotations=72) for _ in range(50)]
    assert _caches.tables.used < 20_000  # the rotations, and no basis
    used = set()
    for layer in layers:
        layer(torch.zeros(1, 7, 9, 5))
        used.add(_caches.tables.used)
    assert len(used) == 1
    assert used.pop() > 50_000


@pytest.mark.slow
def test_two_processes_give_the_gradients_of_one():
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    ]
    result = subprocess.run(
        [*command, "-m", "examples.distributed"], cwd=ROOT, capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("2 processes gave the gradients of one") == len(LAYERS)
