"""The cheapest pass runs. A forced one runs or raises, and a slower one is never taken silently."""

import pytest
import torch

from lri_cuda import GLRIConv3d, SLRIConv3d, SSBConv3d
from lri_cuda._config import Operands
from lri_cuda._paths import calls, choose, device, extension
from lri_cuda._paths.choose import RefusedError, forcing
from lri_cuda._paths.passes import BACKWARD, RATES
from lri_cuda._paths.problem import Problem, Wanted
from tests.support.cases import Case
from tests.support.comparison import compare, recorded_passes
from tools import emulator


def passes_of_a_step(layer, x):
    with recorded_passes() as passes:
        layer(x).sum().backward()
    return [each.name for each in passes]


def problem_of(layer, shape, dtype=torch.float32):
    return Problem(Operands(torch.zeros(shape, dtype=dtype), *layer._filters(), None, None), layer._config("none"))


def test_python_and_the_kernels_list_the_same_passes():
    listed = [(each.backend, each.direction, each.name) for passes in choose.PASSES.values() for each in passes]
    assert sorted(listed) == sorted({*extension.native.passes(), *emulator.emulator().passes()})


def test_each_direction_can_be_forced_by_itself():
    layer, x = SLRIConv3d(32, 32, 3), torch.randn(1, 32, 4, 4, 4)
    assert passes_of_a_step(layer, x) == ["mixed", "mixed"]
    with forcing("direct,"):
        assert passes_of_a_step(layer, x) == ["direct", "mixed"]
    with forcing(",moments"):
        assert passes_of_a_step(layer, x) == ["mixed", "moments"]


@pytest.mark.parametrize(("passes", "direction"), [("moments,", "forward"), (",moments", "backward")])
def test_a_forced_pass_that_cannot_run_raises(passes, direction):
    with forcing(passes), pytest.raises(RefusedError, match=f"moments {direction} pass, but free filters have no"):
        passes_of_a_step(GLRIConv3d(1, 1, 3), torch.zeros(1, 3, 3, 3))


@pytest.mark.parametrize("name", ["new", "general"])
def test_a_pass_that_the_device_lacks_cannot_be_forced(name):
    with forcing(name), pytest.raises(ValueError, match="must name one of direct, moments, mixed, plain"):
        SLRIConv3d(1, 1, 3)(torch.zeros(1, 3, 3, 3))


@pytest.mark.parametrize(
    "each", [each for each in choose.PASSES[BACKWARD] if not each.slow], ids=lambda each: f"{each.family} {each.name}"
)
def test_every_gradient_that_is_wanted_adds_to_the_cost(each):
    where = device.describe(torch.device("cpu")) if each.backend == "cpu" else device.gpu(emulator.emulator(), 1)
    channels, dtype = (
        4 if each.name == "narrow" else 16,
        torch.bfloat16 if each.name == "tensor_cores" else torch.float32,
    )
    problem = problem_of(SLRIConv3d(channels, 8, 3, dtype=dtype), (1, channels, 5, 5, 5), dtype)
    facts, everything = each.assess(problem, where).facts, Wanted(True, True, True)
    # Some passes get one gradient from another's sums, and the narrow pass gives none of the input.
    together = {
        "narrow": ["weight"],
        "tensor_cores": ["input", "coefficients"],
        "winners": ["input", "weight coefficients"],
    }
    for names in together.get(each.name, Wanted._fields):
        fewer = everything._replace(**dict.fromkeys(names.split(), False))
        assert 0 < each.cost(problem, where, fewer, facts) < each.cost(problem, where, everything, facts)


def test_the_backward_pass_is_chosen_for_the_gradients_that_are_wanted(monkeypatch):
    for family, name, dear in (("cpu_bricks", "moments", "input_multiply_add"), ("cpu_mixed", "mixed", "")):
        rates = RATES[family]["passes"][f"{name} backward"]
        for kind in rates:
            monkeypatch.setitem(rates, kind, 1e3 if kind == dear else 0 if dear else 1e-6)
    layer, x = SLRIConv3d(2, 2, 3), torch.randn(1, 2, 4, 4, 4)
    assert passes_of_a_step(layer, x)[1] == "moments"
    assert passes_of_a_step(layer, x.requires_grad_())[1] == "mixed"


def test_a_gpu_with_little_shared_memory_says_why_it_does_not_mix_first():
    layer, x = SLRIConv3d(32, 32, 3, rotations=288), torch.randn(1, 32, 3, 3, 3)
    with emulator.running(emulator.emulator(), emulator.SM_90):
        assert passes_of_a_step(layer, x) == ["mixed", "mixed"]
    message = r"slower direct kernels, because mixing first takes \d+ kB of shared memory .* the GPU has 64"
    with emulator.running(emulator.emulator(), emulator.SM_75), pytest.warns(UserWarning, match=message) as caught:
        assert passes_of_a_step(layer, x) == ["direct", "direct"]
    assert len(caught) == 1


def test_float64_on_a_gpu_says_that_it_takes_the_general_kernels():
    message = "slower general CUDA kernels, because float64"
    with emulator.running(emulator.emulator()), pytest.warns(UserWarning, match=message):
        assert passes_of_a_step(SLRIConv3d(1, 1, 3).double(), torch.zeros(1, 3, 3, 3).double()) == ["general"] * 2


@pytest.mark.parametrize(("dilation", "dtype"), [(1, torch.float64), (200, torch.float32)])
def test_a_bispectrum_that_only_the_general_kernels_could_run_takes_plain_pytorch(dilation, dtype):
    arguments = {"in_channels": 1, "out_channels": 5, "kernel_size": 3, "dilation": (1, dilation, dilation)}
    case = Case(SSBConv3d, arguments, (1, 1, 3, 2 * dilation + 1, 2 * dilation + 2))
    with emulator.running(emulator.emulator()), pytest.warns(UserWarning, match="slower plain PyTorch path"):
        compare(case, dtype)


@pytest.mark.parametrize(
    ("number", "dtype", "precision", "tensor_cores"),
    [
        (emulator.SM_90, torch.float32, "ieee", False),
        (emulator.SM_90, torch.float32, "tf32", True),
        (emulator.SM_75, torch.float32, "tf32", False),
        (emulator.SM_75, torch.float16, "ieee", True),
        (emulator.SM_75, torch.bfloat16, "ieee", False),
    ],
)
def test_a_pass_knows_the_capability_and_the_tf32_flag(number, dtype, precision, tensor_cores, matmul_precision):
    matmul_precision(precision)
    problem, where = problem_of(SLRIConv3d(64, 64, 3), (1, 64, 4, 4, 4), dtype), device.gpu(emulator.emulator(), number)
    chosen = choose.choose("forward", problem, where, Wanted()).chosen
    work = chosen.work(problem, where, Wanted(), chosen.assess(problem, where).facts)
    assert ("tensor_core_multiply_add" in work) == tensor_cores


def test_a_cached_plan_is_not_used_under_another_tf32_flag(matmul_precision):
    layer = SLRIConv3d(1, 1, 3)
    operands, found = Operands(torch.zeros(1, 1, 3, 3, 3), *layer._filters(), None, None), []
    with emulator.running(emulator.emulator(), emulator.SM_90):
        for precision in ("ieee", "tf32", "ieee"):
            matmul_precision(precision)
            found.append(calls.prepare(operands, layer._config("none")))
    assert found[0] is not found[1]
    assert found[0] is found[2]
