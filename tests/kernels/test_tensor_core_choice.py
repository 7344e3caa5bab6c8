"""When the tensor-core kernels run: by their cost, the user's switch, their check on the device, and their timing."""

import os
import subprocess
import sys

import pytest
import torch

from lri_cuda import SLRIConv3d, allow_fused_half
from lri_cuda._cli import diagnostics
from lri_cuda._config import Operands
from lri_cuda._paths import apart, calls, choose, device, self_check, timing
from lri_cuda._paths.kernels import Kernels
from lri_cuda._paths.problem import Problem, Wanted
from tests.support.comparison import recorded_passes
from tests.support.tensor_core_checks import step
from tools import emulator, instrumented
from tools.native_build import build, load

EVERYTHING = Wanted(True, True, True)


@pytest.fixture(autouse=True)
def emulated(monkeypatch):
    for module, name in ((self_check, "passed"), (self_check, "failed"), (timing, "fastest")):
        monkeypatch.setattr(module, name, type(getattr(module, name))())
    with emulator.running(emulator.emulator(), emulator.SM_90):
        yield


@pytest.fixture
def trusted(monkeypatch):
    monkeypatch.setattr(self_check, "_mismatches", lambda *_: iter(()))


@pytest.fixture
def layer():
    return SLRIConv3d(8, 32, 3, padding=1, dtype=torch.bfloat16)


@pytest.fixture
def x():
    return torch.randn(1, 8, 3, 8, 16, dtype=torch.bfloat16, requires_grad=True)


@pytest.fixture
def small_check(monkeypatch):
    monkeypatch.setattr(self_check, "_VOLUMES", [((2, 4, 8), torch.contiguous_format)])


def names_in_a_step(layer, x):
    step(layer, x)
    with recorded_passes() as passes:
        step(layer, x)
    return [each.name for each in passes]


def choices(channels, filters, side, stride=1, size=3, gpu=(90, 227)):
    layer = SLRIConv3d(channels, filters, size, stride, 1, max_degree=2, absolute=False)
    x = torch.empty(1, dtype=torch.bfloat16).expand(2, channels, side, side, side)
    problem = Problem(Operands(x, *layer._filters(), None, None), layer._config("none"))
    where = device.describe(x.device)._replace(capability=gpu[0], shared_limit=gpu[1] << 10, processors=132)
    return [
        choose.choose(*request, problem, where, wanted)
        for *request, wanted in (("forward", Wanted()), ("backward", EVERYTHING))
    ]


@pytest.mark.parametrize("gpu", [(90, 227), (80, 163), (86, 99)], ids=str)
@pytest.mark.parametrize("shape", [(1, 32, 128), (32, 32, 128), (64, 32, 128), (64, 64, 64), (32, 64, 128, 2)], ids=str)
def test_a_unets_largest_layers_take_it(shape, gpu, trusted):
    assert [(each.chosen.name, each.reason) for each in choices(*shape, gpu=gpu)] == [("tensor_cores", "")] * 2


@pytest.mark.parametrize(("stride", "size"), [(1, (1, 3, 3)), ((1, 2, 2), (1, 3, 3)), ((1, 2, 2), 3)], ids=str)
def test_so_do_those_for_thick_slices(stride, size, trusted):
    assert [each.chosen.name for each in choices(32, 64, 128, stride, size)] == ["tensor_cores"] * 2


def test_other_layers_and_older_gpus_take_the_mixed_path_without_a_word(trusted):
    for choice in (*choices(256, 256, 16), *choices(128, 128, 2), *choices(32, 32, 64, gpu=(75, 64))):
        assert (choice.chosen.name, choice.reason) == ("mixed", "")


def test_a_want_of_shared_memory_is_told(trusted):
    forward, _ = choices(128, 64, 64, gpu=(86, 99))
    assert forward.chosen.name == "mixed"
    assert "kB of shared memory" in forward.reason


def test_the_switch(layer, x, trusted):
    assert names_in_a_step(layer, x) == ["tensor_cores"] * 2
    with allow_fused_half(False):
        assert "tensor_cores" not in names_in_a_step(layer, x)
    assert names_in_a_step(layer, x) == ["tensor_cores"] * 2
    with pytest.raises(TypeError, match="mode must be True or False"):
        allow_fused_half("off")


@pytest.mark.slow
@pytest.mark.parametrize(("value", "printed"), [("0", "False"), ("off", "LRI_CUDA_FUSED_HALF must be 0 or 1")])
def test_the_environment_variable(value, printed):
    command = [sys.executable, "-c", "from lri_cuda._paths import switch; print(switch.allowed)"]
    result = subprocess.run(command, env=os.environ | {"LRI_CUDA_FUSED_HALF": value}, capture_output=True, text=True)
    assert printed in result.stdout + result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "stride"), [(torch.bfloat16, 1), (torch.float16, 2)], ids=str)
def test_the_check_passes_once_and_leaves_the_users_state_alone(dtype, stride, monkeypatch):
    layer, x = SLRIConv3d(8, 32, 3, stride, 1), torch.randn(1, 8, 3, 8 * stride, 16 * stride)
    state = torch.get_rng_state()
    with torch.autocast("cpu", dtype), torch.inference_mode():
        layer(x)
    assert torch.equal(torch.get_rng_state(), state)
    assert (len(self_check.passed), self_check.failed) == (1, {})
    calls.plans.clear()
    monkeypatch.setattr(self_check, "_mismatches", None)
    with torch.autocast("cpu", dtype):
        assert names_in_a_step(layer, x.requires_grad_()) == ["tensor_cores"] * 2


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
def test_a_planted_fault_makes_it_step_aside(compiled, layer, x, small_check):
    with emulator.running(load(*build([instrumented.mutant("wrong_chain_rule")])), emulator.SM_90):
        torch.compiler.reset()
        model = torch.compile(layer, backend="aot_eager", fullgraph=True) if compiled else layer
        with pytest.warns(UserWarning, match="failed their check .* gradient of the coefficients is off") as caught:
            actual = step(model, x)
            other_layer = names_in_a_step(SLRIConv3d(8, 32, 3, padding=1, absolute=False).bfloat16(), x)
        assert len(caught) == 1
        assert "tensor_cores" not in other_layer
        with allow_fused_half(False):
            assert all(map(torch.equal, actual, step(layer, x)))


def spoil_output(result, winner):
    result.view(-1)[5] += result.abs().max() / 4


def spoil_winners(result, winner):
    winner.fill_(1)


def fail_to_launch(result, winner):
    raise RuntimeError("no kernel image")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [(spoil_output, "the output is off"), (spoil_winners, "orientations differ"), (fail_to_launch, "no kernel image")],
)
def test_each_kind_of_mismatch_is_found(spoil, words, layer, x, small_check, monkeypatch, capsys):
    forward = Kernels.forward

    def faulty(kernels, operands, winner, *rest):
        result = forward(kernels, operands, winner, *rest)
        if kernels.chosen.name == "tensor_cores":
            spoil(result, winner)
        return result

    monkeypatch.setattr(Kernels, "forward", faulty)
    with pytest.warns(UserWarning, match=words):
        assert "tensor_cores" not in names_in_a_step(layer, x)
    monkeypatch.setattr(diagnostics, "_check_device", lambda device: True)
    assert not diagnostics.self_check()
    assert words in capsys.readouterr().out


def test_the_check_is_refused_in_a_capture_and_not_needed_after_a_first_call(layer, x, trusted, monkeypatch):
    with monkeypatch.context() as capture:
        capture.setattr(apart, "is_capturing", lambda location: True)
        with pytest.raises(RuntimeError, match=r"checks its kernels.* Call the layer once before"):
            layer(x)
    layer(x)
    calls.plans.clear()
    monkeypatch.setattr(apart, "is_capturing", lambda location: True)
    assert names_in_a_step(layer, x) == ["tensor_cores"] * 2


@pytest.fixture
def races_won_by(monkeypatch, trusted):
    """Sets the winner of each race that follows. The list that it returns gains each pass that is timed."""
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    monkeypatch.setattr(timing, "_REPEATS", 1)
    measure, timed = timing.seconds, []

    def rig(winner):
        def seconds(work, location):
            with recorded_passes() as passes:
                assert measure(work, location) > 0
            timed.append(str(passes[0]))
            return 1 if (passes[0].name == "tensor_cores") == (winner == "tensor_cores") else 2

        monkeypatch.setattr(timing, "seconds", seconds)
        return timed

    return rig


@pytest.mark.parametrize("winner", ["tensor_cores", "the other"])
def test_cudnn_benchmark_keeps_the_faster_for_good(winner, layer, x, races_won_by):
    timed, state = races_won_by(winner), torch.get_rng_state()
    names = names_in_a_step(layer, x)
    assert [name == "tensor_cores" for name in names] == [winner == "tensor_cores"] * 2
    assert [each.split()[1] for each in timed] == ["forward"] * 2 + ["backward"] * 2
    assert torch.equal(torch.get_rng_state(), state)
    calls.plans.clear()
    assert names_in_a_step(layer, x.repeat(2, 1, 1, 1, 1)) == names
    assert len(timed) == 4


@pytest.mark.parametrize("obstacle", ["deterministic", "capture", "memory"])
def test_where_nothing_is_timed_the_counted_cost_decides(obstacle, layer, x, races_won_by, monkeypatch):
    def no_memory(*_):
        raise torch.OutOfMemoryError

    timed = races_won_by("the other")
    monkeypatch.setattr(
        *{
            "deterministic": (torch.backends.cudnn, "deterministic", True),
            "capture": (timing, "is_capturing", lambda location: True),
            "memory": (timing, "seconds", no_memory),
        }[obstacle]
    )
    assert names_in_a_step(layer, x) == ["tensor_cores"] * 2
    assert timed == []
