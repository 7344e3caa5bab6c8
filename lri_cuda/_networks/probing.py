"""Runs a copy of a model on rotated inputs, to see what no module's settings show."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor, nn

from lri_cuda._layer_base import Layer
from lri_cuda._networks import examples, forwards
from lri_cuda._networks.examples import Arguments
from lri_cuda._networks.replacing import copy_of
from lri_cuda._networks.resampling import WINDOWED
from lri_cuda._precision import without_tf32
from lri_cuda._turning import outputs_of, relative_error, turn_exactly

# Of the change that another input makes. Rounding usually stays far below it, and a misplaced voxel far above.
_TOLERANCE = 1e-3
_NUDGE = 1e-6  # an input that differs by this much shows how far a deep model magnifies its rounding
_ATTEMPTS = 4  # to get an output that is finite, and that depends on the input
_FEWEST_FOR_STATISTICS = 9
_GENERAL_ADVICE = "Use only what treats all directions alike: the manual's page on whole networks lists it"
_ADVICE: dict[tuple[type, ...], str] = {
    (nn.Flatten, nn.Linear): "Pool over space first, with nn.AdaptiveAvgPool3d(1)",
    (nn.AdaptiveAvgPool3d, nn.AdaptiveMaxPool3d): "Give it the same output size along all axes",
    (nn.LayerNorm,): "Use nn.GroupNorm or nn.InstanceNorm3d, which have no weight for each voxel",
    (nn.MaxUnpool3d, nn.PixelShuffle): "Use nn.Upsample with mode='trilinear'",
    (nn.MaxPool3d,): "Leave out return_indices, and upsample with nn.Upsample",
    (nn.Conv3d, nn.ConvTranspose3d): "Use a plain nn.Conv3d or nn.ConvTranspose3d",
    (nn.Conv1d, nn.Conv2d): "Use an nn.Conv3d",
}


class Fault(NamedTuple):
    name: str  # of the module
    text: str
    runs: bool = True  # false if the copy raised an error


def input_grids(model: nn.Module, example: Tensor) -> dict[str, tuple[int, ...]]:
    probe, grids = copy_of(model).eval(), {}
    for name, module in probe.named_modules():
        if isinstance(module, WINDOWED):
            module.register_forward_pre_hook(lambda _, args, name=name: grids.update({name: args[0].shape[-3:]}))  # type: ignore[misc]
    with torch.no_grad():
        probe(example)
    return grids


@contextmanager
def apart(model: nn.Module) -> Iterator[None]:
    """For all trial runs: they repeat, and the caller's random state, autocast and flags neither matter nor change."""
    gpus = sorted({each.device.index for each in model.parameters() if each.is_cuda})
    with (
        torch.random.fork_rng(gpus),
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast("cuda" if gpus else "cpu", enabled=False),
        torch.device("cpu"),
        without_tf32(),
    ):
        torch.default_generator.manual_seed(0)
        yield


def generators(alike: Sequence[bool], mirrors: bool) -> list[np.ndarray]:
    """Rotations that give all the others: by 90° about an axis around which the windows are `alike`, or else 180°."""
    axes = range(2 if all(alike) else 3)
    turns = [Rotation.from_rotvec(np.eye(3)[a] * (90 if alike[a] else 180), degrees=True).as_matrix() for a in axes]
    return [*(matrix.round() for matrix in turns), *([np.diag([-1.0, 1, 1])] if mirrors else [])]


class _Call(NamedTuple):
    name: str
    caller: str
    inputs: list[Tensor]
    outputs: list[Tensor]


def _floats(value: Any) -> list[Tensor]:
    return [tensor.as_subclass(Tensor) for tensor in outputs_of(value) if tensor.is_floating_point()]


def _digests(value: Any) -> list[Tensor]:
    """A map is mixed down to one channel, so that all of a pass can be kept."""
    return [
        (t * torch.arange(1, t.shape[1] + 1).cos().to(t).view(-1, 1, 1, 1)).sum(1, keepdim=True)
        if t.dim() == 5
        else t.clone()
        for t in _floats(value)
    ]


def _distance(actual: Tensor, expected: Tensor) -> float:
    return float((actual.double() - expected.double()).norm()) if actual.shape == expected.shape else float("inf")


def _departure(turned: Tensor, upright: Tensor, matrix: np.ndarray) -> float:
    """A map must rotate, whether its channels come first or last. Anything smaller must stay as it is."""
    if upright.dim() < 4:
        return _distance(turned, upright)
    last = turn_exactly(upright.movedim(-1, 0), matrix).movedim(0, -1)
    return min(_distance(turned, turn_exactly(upright, matrix)), _distance(turned, last))


def _use_own_statistics(norm: nn.Module, arguments: Any) -> None:
    """An untrained batch norm would let a deep model's values die out or overflow."""
    norm.training = arguments[0].numel() // arguments[0].shape[1] >= _FEWEST_FOR_STATISTICS


def _rescale(module: nn.Module, arguments: Any, output: Tensor) -> Tensor:
    """By a factor that no rotation changes."""
    return output / output.square().mean().sqrt().clamp(min=1e-30) if output.numel() > 1 else output


class Probe:
    """A copy of a model whose parameters have moved, as in training. A weight of 0 or 1 could hide what it does."""

    def __init__(self, model: nn.Module, matrices: Sequence[np.ndarray]) -> None:
        (self.model, self._like), self._matrices = examples.runnable(model), matrices
        for module in self.model.modules():
            if isinstance(module, (nn.BatchNorm3d, nn.SyncBatchNorm)):
                module.register_forward_pre_hook(_use_own_statistics)
        self._rescaled = False
        self._move()

    def _move(self) -> None:
        for parameter in self.model.parameters():
            if parameter.requires_grad and parameter.numel():
                size = float(parameter.square().mean().sqrt())
                parameter.add_(torch.randn(parameter.shape).to(parameter), alpha=0.3 * size if size > 1e-3 else 0.1)

    def _keep_signal_alive(self) -> None:
        """In a deep untrained model, the input's trace may overflow, or fade beside the biases."""
        for module in self.model.modules():
            if isinstance(bias := getattr(module, "bias", None), Tensor) and bias.dim() == 1:
                bias.zero_()
            if isinstance(module, (nn.Conv3d, Layer)) and not self._rescaled:
                module.register_forward_hook(_rescale)
        self._rescaled = True

    def _outputs(self, arguments: Arguments) -> list[Tensor]:
        result = examples.run(self.model, arguments)
        return [each.clone() for each in _floats(result)] or [each.double() for each in outputs_of(result)]

    def mendable(self, arguments: Arguments) -> set[type]:
        with forwards.callers(self.model) as found:
            examples.run(self.model, arguments)
        return found

    def fault(self, arguments: Arguments) -> Fault | None:
        """Why the model is not equivariant on inputs of this shape, which its original accepts."""
        running: list[str] = []
        try:
            with self._recording([], running, keep=False):
                return self._fault(arguments)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # each model has its own kinds
            cause = examples.cause_of(error)
            advice = "It must take any rotated input, and call its convolutions rather than read their weights"
            return Fault(running[-1] if running else "", f"the copy fails here, with {cause}. {advice}", runs=False)

    def _fault(self, arguments: Arguments) -> Fault | None:
        for attempt in range(_ATTEMPTS):
            x, other = (examples.noise(arguments, self._like, positive=attempt % 2 == 1) for _ in range(2))
            upright = self._outputs(x)
            changes = list(map(_distance, self._outputs(other), upright))
            finite = all(each.isfinite().all() for each in upright) and not np.isnan(changes).any()
            responds = any(change > _TOLERANCE * each.norm() for change, each in zip(changes, upright, strict=True))
            if (finite and responds) or attempt == _ATTEMPTS - 1:
                break
            self._move()
            self._keep_signal_alive()
        if not finite or not upright:
            return Fault("", "it gives no finite tensor for noise, so it can't be checked. It may lack normalisation")
        limits, magnified = [_TOLERANCE * change for change in changes], False
        for matrix in self._matrices:
            pairs = zip(self._outputs(examples.turned(x, matrix)), upright, strict=True)
            errors = [_departure(*pair, matrix) for pair in pairs]
            if not np.less_equal(errors, limits).all() and not magnified:
                limits, magnified = np.add(limits, self._rounding(x, upright)).tolist(), True
            if not np.less_equal(errors, limits).all():
                return self._first_fault(x, matrix)
        return None

    def _rounding(self, x: Arguments, upright: list[Tensor]) -> list[float]:
        """As much as rounding might change each output."""
        nudged = [each * (1 + _NUDGE * torch.randn(each.shape).to(each)) if _is_map(each) else each for each in x]
        pairs = zip(self._outputs(tuple(nudged)), upright, strict=True)
        return [10 * _distance(one, other) + 2 * _NUDGE * float(other.norm()) for one, other in pairs]

    @contextmanager
    def _recording(self, calls: list[_Call], running: list[str], keep: bool) -> Iterator[None]:
        """`running` names the modules that are at work. With `keep`, `calls` gains each as it ends."""
        names = {m: name for name, m in self.model.named_modules() if not isinstance(m, torch.jit.ScriptModule)}
        inputs: list[list[Tensor]] = []

        def enter(module: nn.Module, arguments: Any) -> None:
            running.append(names[module])
            inputs.append(_digests(arguments) if keep else [])

        def leave(module: nn.Module, arguments: Any, output: Any) -> None:
            name, given = running.pop(), inputs.pop()
            if keep:
                calls.append(_Call(name, running[-1] if running else "", given, _digests(output)))

        hooks = [
            hook
            for m in names
            for hook in (m.register_forward_pre_hook(enter, prepend=True), m.register_forward_hook(leave))
        ]
        try:
            yield
        finally:
            for hook in hooks:
                hook.remove()

    def _first_fault(self, x: Arguments, matrix: np.ndarray) -> Fault:
        def calls(arguments: Arguments) -> list[_Call]:
            with self._recording(found := list[_Call](), [], keep=True):
                examples.run(self.model, arguments)
            return found

        def differ(turned: list[Tensor], upright: list[Tensor]) -> bool:
            expected = [turn_exactly(each, matrix) if each.dim() == 5 else each for each in upright]
            return not max(map(relative_error, turned, expected), default=0.0) <= _TOLERANCE

        for one, other in zip(calls(examples.turned(x, matrix)), calls(x), strict=False):
            if differ(one.outputs, other.outputs):
                if differ(one.inputs, other.inputs):
                    text = f"its forward gives {one.name} the first input that isn't equivariant"
                    return Fault(one.caller, f"{text}. {_GENERAL_ADVICE}")
                module = self.model.get_submodule(one.name)
                advice = next((text for kinds, text in _ADVICE.items() if isinstance(module, kinds)), _GENERAL_ADVICE)
                return Fault(one.name, f"this {type(module).__name__} is the first that isn't equivariant. {advice}")
        return Fault("", f"its output is not equivariant. {_GENERAL_ADVICE}")


def _is_map(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dim() >= 4 and value.is_floating_point()
