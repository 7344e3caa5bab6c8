"""The layers work wherever Conv3d does."""

import copy
import io
import subprocess
import sys
import warnings

import onnxruntime
import pytest
import safetensors.torch
import torch
from monai.data import MetaTensor
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils.flop_counter import FlopCounterMode

from lri_cuda import Ball, GLRIConv3d, SLRIConv3d, SSEConv3d, functional, models
from tests.support.cases import CONVOLUTIONS, LAYERS, assert_near, random_rotations
from tests.support.lesion import expected_on, lesion
from tools.native_build import ROOT


class Tagged(torch.Tensor):
    pass


def step(run, layer, x):
    output = run(x.requires_grad_())
    return output, *torch.autograd.grad(output.square().sum(), [x, *layer.parameters()])


def test_a_lesion_from_monai(data):
    scan = lesion(data)
    layer = SLRIConv3d(1, 2, 5, padding="same", rotations=72)
    output = expected_on(scan, layer).check(layer, scan)
    assert type(output) is type(scan)
    assert torch.equal(output.affine, scan.affine)
    assert not torch.equal(scan.affine, torch.eye(4).double())


@pytest.mark.parametrize(
    "wrap", [lambda x: MetaTensor(x, torch.diag(torch.arange(1.0, 5))), lambda x: x.as_subclass(Tagged)]
)
@pytest.mark.parametrize("padding_mode", ["zeros", "reflect"])
@pytest.mark.parametrize("kind", LAYERS)
def test_tensor_subclasses(kind, padding_mode, wrap):
    layer, x = kind(2, 4, 3, padding=1, padding_mode=padding_mode), torch.randn(2, 2, 6, 7, 8)
    mask = torch.rand(2, 1, 6, 7, 8) > 0.5
    runs = [lambda x, mask: layer(x), lambda x, mask: getattr(layer, "pooled", layer)(x, mask)]
    for run in runs:
        actual = step(lambda x, run=run: run(x, wrap(mask)), layer, wrap(x.clone()))
        expected = step(lambda x, run=run: run(x, mask), layer, x.clone())
        assert all(map(torch.equal, actual, expected))
        with torch.no_grad():
            inferred = run(wrap(x), mask)
        assert torch.equal(inferred, expected[0])
        assert type(inferred) is type(actual[0]) is type(wrap(x))
        if isinstance(inferred, MetaTensor):
            assert torch.equal(inferred.affine, wrap(x).affine)


@pytest.mark.parametrize("kind", LAYERS)
def test_channels_last(kind):
    layer, x = kind(4, 6, 3), torch.randn(2, 4, 6, 7, 8)
    expected = step(layer, layer, x)
    last = nn.Sequential(copy.deepcopy(layer)).to(memory_format=torch.channels_last_3d)
    for a, b in zip(step(last, last, x.detach().to(memory_format=torch.channels_last_3d)), expected, strict=True):
        assert_near(a, b, 1e-6)
    assert all(
        p.dtype == torch.float64 for p in last.to(torch.float64, memory_format=torch.channels_last_3d).parameters()
    )


class ReadsShape(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x):
        y = self.layer(x)
        return y.sum((2, 3, 4)) / (y.shape[2] * y.shape[3] * y.shape[4]) + y.shape[0]


@pytest.mark.parametrize("kind", CONVOLUTIONS)
def test_traced_onnx_with_dynamic_axes(kind):
    model, file = ReadsShape(kind(2, 4, 3, stride=(1, 2, 1), padding=1)).eval(), io.BytesIO()
    axes = {"x": {0: "b", 2: "d", 3: "h", 4: "w"}}
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            model, (torch.randn(1, 2, 6, 6, 6),), file, dynamo=False, input_names=["x"], dynamic_axes=axes
        )
    x = torch.randn(3, 2, 7, 9, 8)
    (actual,) = onnxruntime.InferenceSession(file.getvalue()).run(None, {"x": x.numpy()})
    assert_near(torch.from_numpy(actual), model(x), 1e-5)


def network(name="s-lri", channels=1):
    return models.texture_network(name, in_channels=channels)


def first_layer(model):
    return next(module for module in model.modules() if isinstance(module, tuple(LAYERS)))


@pytest.mark.parametrize("masked", [False, True])
def test_grad_cam_sees_a_networks_maps(masked):
    model, x, seen = network(), torch.randn(2, 1, 12, 12, 12), []
    mask = torch.rand(2, 1, 12, 12, 12) > 0.5 if masked else None
    expected, layer = model(x, mask), first_layer(model)
    layer.register_forward_hook(lambda module, inputs, output: seen.append(output))
    with pytest.warns(UserWarning, match="hook"):
        actual = model(x, mask)
    assert_near(actual, expected, 1e-5)
    assert seen[0].dim() == 5
    assert torch.autograd.grad(actual[0, 0], seen[0])[0].any()


@pytest.mark.filterwarnings("ignore:.*weight_norm.*deprecated")
@pytest.mark.parametrize(
    "wrap", [nn.utils.weight_norm, parametrizations.weight_norm, lambda m, name: prune.l1_unstructured(m, name, 0.3)]
)
def test_reparametrised_weights_are_used_after_loading(wrap):
    saved, loaded, x = network(), network(), torch.randn(2, 1, 12, 12, 12)
    for model in (saved, loaded):
        wrap(first_layer(model), "radial")
    loaded.load_state_dict(saved.state_dict())
    assert_near(loaded(x), saved(x), 1e-6)


@pytest.mark.parametrize("kind", LAYERS)
def test_fx(kind):
    model, x = nn.Sequential(kind(2, 4, 3, padding=1, padding_mode="reflect"), nn.ReLU()), torch.randn(2, 2, 6, 7, 8)
    traced = torch.fx.symbolic_trace(model)
    assert all(map(torch.equal, step(traced, model, x), step(model, model, x)))


def test_fx_of_a_function_and_of_a_network():
    x, weight, model = torch.randn(2, 1, 9, 9, 9), torch.randn(2, 1, 3, 3, 3), network()
    traced = torch.fx.symbolic_trace(lambda x, weight: functional.g_lri_conv3d(x, weight))
    assert torch.equal(traced(x, weight), functional.g_lri_conv3d(x, weight))
    assert torch.equal(torch.fx.symbolic_trace(model, {"mask": None})(x, None), model(x))


def test_flops_are_counted():
    layer, x = GLRIConv3d(2, 4, 3, rotations=1), torch.randn(3, 2, 6, 7, 8, requires_grad=True)
    counts = []
    for module in (layer, nn.Conv3d(2, 4, 3), SLRIConv3d(2, 4, 3)):
        with FlopCounterMode(display=False) as forward, torch.no_grad():
            module(x)
        with FlopCounterMode(display=False) as both:
            module(x).sum().backward()
        counts.append((forward.get_total_flops(), both.get_total_flops()))
    assert counts[0] == counts[1]
    assert 0 < counts[2][0] < counts[2][1]


@pytest.mark.parametrize("name", ["z3", "s-lri", "sse-lri", "g-lri"])
def test_safetensors(name):
    saved, loaded, x = network(name, 2), network(name, 2), torch.randn(2, 2, 9, 9, 9)
    loaded.load_state_dict(safetensors.torch.load(safetensors.torch.save(saved.state_dict())))
    assert torch.equal(loaded(x), saved(x))


@pytest.mark.parametrize(
    ("saved", "loading", "named"),
    [
        ({"kernel_size": Ball(4.0, knots=4)}, {"kernel_size": Ball(6.0, knots=4)}, "radius=4"),
        ({"rotations": 24}, {"rotations": 72}, "rotations=24"),
        ({"rotations": random_rotations(5)}, {"rotations": random_rotations(5, 1)}, "rotations=<5 given"),
        ({"kernel_size": 5, "max_degree": 2}, {"kernel_size": (5, 5, 4), "max_degree": 2}, r"kernel_size=\(5, 5, 5\)"),
        ({}, {"absolute": False}, "absolute=True"),
        ({"mirrors": True}, {}, "mirrors=True"),
        ({"kernel_size": Ball(4.0, 1.0, 4)}, {"kernel_size": Ball(4.0, 0.7, 4)}, ""),
    ],
)
def test_a_state_dict_from_other_settings_is_refused_or_warns_once(saved, loading, named):
    source, target = (
        nn.Sequential(*(SLRIConv3d(2, 2, **{"kernel_size": 5} | settings) for _ in range(3)))
        for settings in (saved, loading)
    )
    file = io.BytesIO()
    torch.save(source.state_dict(), file)
    file.seek(0)
    state = torch.load(file)
    assert list(state) == [name for name, _ in source.named_parameters()]
    refused = bool(named) and "rotations" not in named
    if refused:
        with pytest.raises(RuntimeError, match=f"0\\..*{named}"), warnings.catch_warnings(action="ignore"):
            target.load_state_dict(state)
    with pytest.warns(UserWarning, match=named) if named else warnings.catch_warnings(record=True) as caught:
        target.load_state_dict(state, strict=not refused)
    assert len(caught) == bool(named)
    assert torch.equal(target[2].radial, source[2].radial)
    with warnings.catch_warnings(action="error"):
        target.load_state_dict(dict(state))  # without the settings, as older releases saved it


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_scripting_names_what_works():
    with pytest.raises(TypeError, match=r"torch\.jit\.trace"):
        torch.jit.script(nn.Sequential(SSEConv3d(1, 2, 3)))


COMPILED = """
import sys, torch, lri_cuda
from lri_cuda._paths import calls, extension
if sys.argv[1] == "unbuilt":
    extension.why_not_native = lambda device: "it was not built"
layer = lri_cuda.SLRIConv3d(1, 2, 3)
torch.compile(layer, fullgraph=True)(torch.ones(1, 1, 5, 5, 5)).sum().backward()
hits = torch._dynamo.utils.counters["aot_autograd"]["autograd_cache_hit"]
print(hits, *sorted({type(entry.value).__name__ for entry in calls.plans._entries.values()}))
"""


@pytest.mark.slow
def test_the_compile_cache_keeps_no_path(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    slow, fast = (
        subprocess.run([sys.executable, "-c", COMPILED, build], cwd=ROOT, capture_output=True, text=True)
        for build in ("unbuilt", "built")
    )
    assert slow.stdout.split() == ["0", "PlainCall"], slow.stderr
    assert "because it was not built" in slow.stderr, slow.stderr
    assert fast.stdout.split() == ["1", "Kernels", "UsualCall"], fast.stderr
    assert "slower" not in fast.stderr, fast.stderr
