"""torch.compile, opcheck, torch.export and ONNX."""

import io

import onnx
import onnxruntime
import pytest
import torch
from torch import nn

from lri_cuda import Ball, SLRIConv3d, SSEConv3d, functional
from tests.support.cases import LAYERS, POOLS, assert_near, random_rotations


class Model(nn.Module):
    """A layer's map and its masked pooling."""

    def __init__(self, kind):
        super().__init__()
        self.layer = kind(2, 4, 3, stride=(1, 2, 1), padding=1, bias=True, padding_mode="reflect")

    def forward(self, x):
        mask = x[:, :1] > 0
        return self.layer(x), self.layer(x, mask) if type(self.layer) in POOLS else self.layer.pooled(
            x, mask, relu=True
        )


def results(model, run, x):
    outputs = run(x.requires_grad_())
    return *outputs, *torch.autograd.grad(sum(y.square().sum() for y in outputs), [x, *model.parameters()])


def assert_same(actual, expected):
    for a, b in zip(actual, expected, strict=True):
        assert_near(torch.as_tensor(a), b, 1e-5)


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


# Inductor only calls our operators, whatever the layer. So it gets two cases, and the others stop before it.
@pytest.mark.parametrize(
    ("kind", "dynamic", "compiler"),
    [
        *[(kind, dynamic, "aot_eager") for kind in LAYERS for dynamic in (False, True)],
        pytest.param(SLRIConv3d, True, "inductor", marks=pytest.mark.slow),
        pytest.param(SSEConv3d, False, "inductor", marks=pytest.mark.slow),
    ],
)
def test_compile(kind, dynamic, compiler):
    model = Model(kind)
    compiled = torch.compile(model, fullgraph=True, dynamic=dynamic, backend=compiler)
    for index, shape in enumerate([(3, 2, 6, 9, 8), (4, 2, 7, 11, 10)][: 1 + dynamic]):
        x = torch.randn(shape)
        with torch.compiler.set_stance("fail_on_recompile" if index else "default"):
            assert_same(results(model, compiled, x), results(model, model, x))


@pytest.mark.parametrize("dynamic", [False, True])
def test_compile_functions_balls_and_orientations(dynamic):
    ball = Ball(3.0)
    layer, energies = SLRIConv3d(2, 2, ball, padding="same", rotations=random_rotations(3)), SSEConv3d(2, 3, 3)

    def run(x, weight):
        steered = functional.s_lri_conv3d(
            x, layer.radial, layer.coefficients, padding="same", kernel_size=ball, rotations=72
        )
        with torch.autocast("cpu"):
            half = layer(x)
        return (
            half,
            steered,
            layer.orientation(x),
            functional.g_lri_conv3d(x, weight),
            functional.sse_conv3d(x, energies.radial, kernel_size=3),
        )

    arguments = torch.randn(1, 2, 6, 7, 8), torch.randn(4, 2, 3, 3, 3)
    assert_same(torch.compile(run, fullgraph=True, dynamic=dynamic, backend="aot_eager")(*arguments), run(*arguments))


@pytest.mark.parametrize("kind", LAYERS)
def test_opcheck(kind):
    layer, x = kind(2, 4, 3, padding=1, bias=True), torch.randn(2, 2, 4, 5, 6, requires_grad=True)
    operators = torch.ops.lri_cuda
    for reduce in ["orientation"] if kind in POOLS else ["none", "relu_mean"]:
        mask = None if reduce == "none" else torch.rand(2, 1, 4, 5, 6)
        arguments = (x, *layer._filters(), layer.bias, mask, *layer._config(reduce))
        assert set(torch.library.opcheck(operators.conv.default, arguments).values()) == {"SUCCESS"}
        arguments = tuple(a.detach() if isinstance(a, torch.Tensor) else a for a in arguments)
        torch.library.opcheck(operators._conv_keeping.default, arguments)
        torch.library.opcheck(
            operators._conv_backward.default, (*operators._conv_keeping(*arguments), [True] * 4, *arguments)
        )


@pytest.mark.parametrize(("kind", "dtype"), [(SLRIConv3d, torch.bfloat16), (SSEConv3d, torch.float32)])
def test_compile_under_autocast(kind, dtype):
    torch.compiler.reset()
    layer, x = kind(2, 4, 3), torch.randn(1, 2, 5, 5, 5)
    with torch.autocast("cpu", torch.bfloat16):
        output, expected = torch.compile(layer, backend="aot_eager", fullgraph=True)(x), layer(x)
    assert output.dtype == dtype
    assert torch.equal(output, expected)


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("kind", LAYERS)
def test_export_saved_and_loaded(kind, strict):
    model, file, free = Model(kind), io.BytesIO(), torch.export.Dim.DYNAMIC
    program = torch.export.export(
        model, (torch.randn(3, 2, 6, 9, 8),), dynamic_shapes=({0: free, 2: free, 4: free},), strict=strict
    )
    torch.export.save(program, file)
    file.seek(0)
    loaded, x = torch.export.load(file).module(), torch.randn(4, 2, 7, 9, 10)
    assert_same(results(loaded, loaded, x), results(model, model, x))


@pytest.mark.parametrize("dynamo", [True, False])
@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_onnx(kind, dynamo, tmp_path):
    model, x, path = Model(kind).eval(), torch.randn(3, 2, 6, 9, 8), tmp_path / "model.onnx"
    shapes = {"dynamic_shapes": ({0: "batch", 2: "depth"},)} if dynamo else {}
    torch.onnx.export(model, (x,), path, input_names=["x"], dynamo=dynamo, **shapes)
    assert {node.domain for node in onnx.load(path).graph.node} == {""}
    x = torch.randn((4, 2, 7, 9, 8) if dynamo else x.shape)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    assert_same(session.run(None, {"x": x.numpy()}), model(x))
