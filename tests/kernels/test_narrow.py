"""The narrow kernels, on the emulator. test_machine_code.py and test_narrow_device.py repeat some of these."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.symbolic_shapes import ShapeEnv

from lri_cuda import Ball, GLRIConv3d, SLRIConv3d, SRIPool3d, SSBConv3d
from lri_cuda._bench.cases import CASES, OPERATORS
from lri_cuda._config import Operands
from lri_cuda._paths import calls, choose, cuda_tiles, device, kept, narrow_tables, self_check, timing
from lri_cuda._paths.problem import Problem, Wanted
from tests.support import narrow_checks as checks
from tests.support.cases import assert_near
from tests.support.comparison import Comparison, compare, recorded_passes
from tests.support.lesion import lesion
from tests.support.narrow_cases import NARROW, random_narrow_case
from tests.support.narrow_checks import LAYERS, noise_for, step
from tools import emulator, instrumented
from tools.native_build import build, load

layers = pytest.mark.parametrize("name", LAYERS)


@pytest.fixture(autouse=True)
def forced():
    with emulator.running(emulator.emulator(), emulator.SM_86), choose.forcing("narrow"):
        yield


@pytest.fixture
def free(monkeypatch):
    monkeypatch.setattr(self_check, "passed", set())
    monkeypatch.setattr(self_check, "failed", {})
    with choose.forcing(""):
        yield


@pytest.mark.slow
@pytest.mark.parametrize("name", NARROW)
def test_each_kernel_is_right_and_free_of_races(name, races):
    compare(NARROW[name], torch.float32)


@pytest.mark.parametrize("seed", [1, 2, 3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 24))])
def test_random_case(seed):
    compare(random_narrow_case(seed), torch.float32)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("name", ["size 9", "even, stride 2, SSB", "own rotations", "pieces, stride 2"])
def test_half_inputs(name, dtype):
    compare(NARROW[name], dtype)


@pytest.mark.parametrize("passes", ["narrow,direct", "direct,narrow"])
@pytest.mark.parametrize("name", ["size 9, stride 1", "own rotations"])
def test_it_goes_with_the_other_passes(name, passes):
    Comparison(NARROW[name])(torch.float32, passes)


@pytest.mark.parametrize("name", ["size 8, SSE", "means of SSE", "pieces, SSE"])
def test_many_slabs(name, monkeypatch):
    monkeypatch.setattr(cuda_tiles, "SCRATCH_BYTES", 1)
    calls.plans.clear()
    compare(NARROW[name], torch.float32)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["texture", "nodule", "SSB", "pieces"])
def test_raw_hounsfield_values(name, data):
    checks.check_against_float64(LAYERS[name](), lesion(data)[..., 4:21, 4:19, 4:19].detach().float(), "cpu")


@pytest.mark.parametrize("pooling", ["", "mean"])
@pytest.mark.parametrize("name", ["texture", "nodule", "SSE", "pieces"])
def test_an_offset_of_100_deviations(name, pooling):
    layer = LAYERS[name]()
    checks.check_against_float64(layer, noise_for(layer) + 100, "cpu", pooling)


@pytest.mark.parametrize("factor", [1e30, 1e-30])
@pytest.mark.parametrize("name", ["texture", "nodule", "pieces"])
def test_any_scale(name, factor):
    checks.check_scale(name, factor, "cpu")


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 100])
def test_a_ball_of_8_mm_keeps_the_accuracy_and_its_empty_corners(offset):
    layer, x = SLRIConv3d(1, 2, Ball(8.0), rotations=72), torch.randn(1, 1, 24, 22, 22) + offset
    checks.check_against_float64(layer, x, "cpu")
    x[0, 0, 5, 3, 4] = math.nan
    inside = checks.field_of(layer, x, (5, 3, 4))
    assert 0.2 < inside.float().mean() < 0.8  # although the box of every output holds it
    assert torch.equal(layer(x).isnan(), inside.expand(1, 2, -1, -1, -1))


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("kernel", [Ball(8.0), Ball(8.0, (2.5, 0.6, 0.7)), (16, 1, 21)], ids=str)
def test_the_pieces_cover_each_tap_once(kernel, stride):
    config = SLRIConv3d(1, 1, kernel)._config("none")
    support = config.record.filters.support(config.geometry)
    read = np.ones(config.size) if support is None else support
    read = read[:, config.size[1] // 2 :, config.size[2] // 2 :]
    covered = np.zeros_like(read)
    for first, taps, y, x in narrow_tables.pieces(config.record.filters, config.geometry, stride):
        piece = np.s_[first : first + taps * stride : stride, y : y + 4 * stride : stride, x : x + 4 * stride : stride]
        assert read[piece].any()
        covered[piece] += 1
    assert (covered[read > 0] == 1).all()


def test_layers_that_differ_only_in_their_stride_have_their_own_tables():
    dense = SLRIConv3d(1, 1, 11, max_degree=2)
    strided, x = SLRIConv3d(1, 1, 11, 2, max_degree=2), noise_for(dense)
    strided.load_state_dict(dense.state_dict())
    assert_near(strided(x), dense(x)[..., ::2, ::2, ::2], 5e-6)


@pytest.mark.parametrize("value", [1e9, 1e30, math.nan, math.inf])
@layers
def test_one_voxel_spoils_nothing_outside_its_field(name, value):
    checks.check_one_voxel(name, value, "cpu")


@pytest.mark.parametrize("name", ["texture", "SSE", "pieces"])
def test_a_nan_reaches_the_gradients(name):
    layer = LAYERS[name]()
    x = noise_for(layer)
    x[0, 0, 8, 8, 8] = math.nan
    assert all(each.isnan().any() for each in step(layer, x)[:-1])


def test_gradients_that_grow_along_d_and_an_infinite_one():
    layer = SLRIConv3d(1, 2, 7, rotations=72)
    x, upstream = noise_for(layer), torch.randn(1, 2, 11, 9, 9) * 8 ** torch.arange(11.0)[:, None, None]
    upstream[0, 1, 5, 0, 0] = math.inf
    actual = step(layer, x, upstream)[1]
    with choose.forcing("narrow,direct"):
        assert_near(actual[0], step(layer, x, upstream)[1][0], 5e-6)
    assert not actual[1].isfinite().any()


@layers
def test_right_angles(name):
    checks.check_right_angles(name, "cpu")


@pytest.mark.parametrize("name", ["texture", "SSB", "pieces"])
def test_the_bits_depend_on_nothing_but_the_sample(name):
    checks.check_bits(name, "cpu")


def test_responses_that_are_too_many_to_keep_are_computed_again(monkeypatch):
    layer = LAYERS["nodule"]()
    x = noise_for(layer)
    with_them, output = step(layer, x), layer(x)
    assert output.grad_fn.saved_tensors[1].nbytes == 16 + 9 * output.nbytes
    monkeypatch.setattr(kept, "MOST_BYTES", 8 + 9 * output.nbytes)
    calls.plans.clear()
    output = layer(x)  # in PyTorch 2.10, the saved tensors live only as long as it does
    assert output.grad_fn.saved_tensors[1].nbytes == 16
    for actual, expected in zip(step(layer, x), with_them, strict=True):
        assert_near(actual, expected, 1e-6)


@pytest.mark.parametrize(
    ("name", "keeps"), [("texture", True), ("nodule", True), ("memory", False), ("top-stem", False)]
)
def test_what_the_benchmarks_keep(name, keeps):
    config = CASES[name].layer()._config("none")
    assert (1e6 < 8 * kept.room(config, CASES[name].shape, on_gpu=True) <= 32e6) == keeps
    assert kept.room(config, CASES[name].shape, on_gpu=False) == 0


def test_a_graph_with_dynamic_shapes_knows_the_room_without_a_guard():
    config, shapes = LAYERS["texture"]()._config("none"), ShapeEnv(duck_shape=False)
    x = FakeTensorMode(shape_env=shapes).from_tensor(torch.empty(2, 1, 20, 21, 22))
    config.window.output_grid(x.shape[2:])
    guards, room = len(shapes.guards), kept.room(config, x.shape, on_gpu=True)
    assert len(shapes.guards) == guards
    for shape in ((2, 1, 20, 21, 22), (2, 1, 200, 210, 220)):
        sides = {side.node.expr: value for side, value in zip(x.shape, shape, strict=True) if not isinstance(side, int)}
        assert room.node.expr.subs(sides) == kept.room(config, shape, on_gpu=True)


@pytest.mark.parametrize(
    ("layer", "reason"),
    [
        (SLRIConv3d(1, 1, 7).double(), "float64"),
        (GLRIConv3d(1, 1, 7), "only S-LRI, SSE and SSB"),
        (SRIPool3d(1, 1, 7), "only S-LRI, SSE and SSB"),
        (SLRIConv3d(1, 1, 7, max_degree=4), "degrees 2 and 3"),
        (SLRIConv3d(2, 2, 7, groups=2), "groups"),
        (SLRIConv3d(1, 1, 5, dilation=2), "dilation"),
        (SLRIConv3d(1, 1, 7, 3), "stride"),
        (SLRIConv3d(5, 1, 7), "at most 4 input channels"),
        (SLRIConv3d(1, 1, 41, padding=20), "table of its basis"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_it_refuses(layer, reason):
    with pytest.raises(choose.RefusedError, match=reason):
        layer(torch.zeros(1, layer.in_channels, 11, 11, 11, dtype=next(layer.parameters()).dtype))


@pytest.mark.parametrize("operator", [each for each in OPERATORS if each != "G-LRI"])
@pytest.mark.parametrize("name", ["texture", "nodule", "memory", "ball"])
def test_the_papers_layers_take_it_except_for_the_inputs_gradient(name, operator, free, monkeypatch):
    monkeypatch.setattr(self_check, "_mismatches", lambda *_: iter(()))
    case = replace(CASES[name], operator=operator)
    layer, x = case.layer(), torch.empty(1).expand(case.shape)
    problem = Problem(Operands(x, *layer._filters(), None, None), layer._config("none"))
    requests = ("forward", Wanted()), ("backward", Wanted(weight=True)), ("backward", Wanted(True, True))
    choices = [choose.choose(direction, problem, device.describe(x.device), wanted) for direction, wanted in requests]
    assert [choice.chosen.name == "narrow" for choice in choices] == [True, True, False]
    assert not any(choice.reason for choice in choices)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nodule", "SSB"])
def test_it_passes_its_check_on_the_device(name, free):
    layer = LAYERS[name]()
    x = noise_for(layer)
    with recorded_passes() as passes:
        layer.pooled(x, x > 0, relu=True) if name == "SSB" else layer(x)
    assert (len(self_check.passed), self_check.failed, passes[-1].name) == (1, {}, "narrow")


@pytest.mark.parametrize(("radius", "reference"), [(8.0, "direct"), (16.0, "general")])
def test_a_large_ball_takes_it_and_is_checked_by_a_pass_that_can_run_it(radius, reference, free, monkeypatch):
    checked_by = []
    monkeypatch.setattr(self_check, "_mismatches", lambda _, trusted, *__: checked_by.append(trusted) or iter(()))
    layer, x = SLRIConv3d(1, 4, Ball(radius), padding="same"), torch.empty(1).expand(1, 1, 64, 64, 64)
    problem = Problem(Operands(x, *layer._filters(), None, None), layer._config("none"))
    for direction, wanted in (("forward", Wanted()), ("backward", Wanted(weight=True, coefficients=True))):
        choice = choose.choose(direction, problem, device.describe(x.device), wanted)
        assert (choice.chosen.name, choice.reason) == ("narrow", "")
    assert [trusted["forward"].name for trusted in checked_by] == [reference]


def test_it_is_not_used_where_no_pass_could_check_it(free):
    layer, x = SSBConv3d(1, 5, Ball(20.0), padding="same", max_degree=2), torch.empty(1, 1, 8, 8, 8)
    problem = Problem(Operands(x, *layer._filters(), None, None), layer._config("none"))
    choice = choose.choose("forward", problem, device.describe(x.device), Wanted())
    assert (choice.chosen.name, self_check.failed) == ("mixed", {})


def test_a_layer_with_too_many_responses_to_keep_passes_it_too(free, monkeypatch):
    monkeypatch.setattr(kept, "MOST_BYTES", 100)
    monkeypatch.setattr(self_check, "_VOLUMES", self_check._VOLUMES[:1])
    layer = LAYERS["nodule"]()
    layer(noise_for(layer))
    assert (len(self_check.passed), self_check.failed) == (1, {})


@pytest.mark.parametrize("name", ["ball", "SSE"])
def test_cudnn_benchmark_times_it_against_the_next_best(name, free, monkeypatch):
    monkeypatch.setattr(self_check, "_mismatches", lambda *_: iter(()))
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    monkeypatch.setattr(timing, "fastest", {})
    layer = LAYERS[name]()
    x = torch.randn(1, layer.in_channels, 10, 10, 10)
    layer.pooled(x, x[:, :1] > 0).sum().backward()
    assert [{str(rival).split()[1] for rival in key[:2]} for key in timing.fastest] == [{"forward"}, {"backward"}]


@pytest.mark.slow
def test_a_planted_fault_makes_it_step_aside(free):
    layer = LAYERS["nodule"]()
    with emulator.running(load(*build([instrumented.mutant("odd_along_d_unsigned")])), emulator.SM_86):
        with pytest.warns(UserWarning, match="narrow kernels failed their check .* gradient of the weight is off"):
            layer(noise_for(layer))
        with recorded_passes() as passes:
            step(layer, noise_for(layer))
    assert "narrow" not in [each.name for each in passes]
