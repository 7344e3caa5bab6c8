"""Times a user's model beside its equivariant copy: the whole of it, and each convolution by itself."""

from __future__ import annotations

import importlib
import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lri_cuda._bench import memory, timing
from lri_cuda._bench.contenders import Precision
from lri_cuda._bench.layers import MODES, ROUNDS, SECONDS, Row, path_of
from lri_cuda._layer_base import Layer
from lri_cuda._networks import make_equivariant

NAMES = ("original", "equivariant")
_LAYER_SECONDS = 0.3


class Use(NamedTuple):
    """What one of a model's modules is called with."""

    name: str
    shape: tuple[int, ...]
    dtype: torch.dtype
    input_gradient: bool


class LayerRow(NamedTuple):
    name: str
    layer: str
    shape: tuple[int, ...]
    calls: int  # in one step of the model
    forward: dict[str, timing.Time]  # of one call, by NAMES
    step: dict[str, timing.Time]
    path: str


def load(source: str) -> nn.Module:
    """Calls the function that `package.module:function` names."""
    module, _, function = source.partition(":")
    if not module or not function:
        raise ValueError(f"--model must have the form package.module:function, got {source!r}")
    if os.getcwd() not in sys.path:  # as `python -m` has it
        sys.path.insert(0, os.getcwd())
    try:
        build: Any = reduce(getattr, function.split("."), importlib.import_module(module))
        model = build()
    except Exception as error:
        raise ValueError(f"--model {source}: {type(error).__name__}: {error}") from error
    if not isinstance(model, nn.Module):
        raise ValueError(f"--model {source} must return an nn.Module, got {type(model).__name__}")
    return model


def _equivariant(model: nn.Module, shape: tuple[int, ...]) -> nn.Module:
    """A copy that is only partly equivariant is timed too, with a warning."""
    example = torch.empty(()).expand(shape)
    try:
        return make_equivariant(model, example_input=example)
    except ValueError as error:
        if "example_input" in (text := str(error)).partition("\n")[0]:
            raise ValueError(text.replace("example_input", f"--input {' '.join(map(str, shape))}")) from error
        return make_equivariant(model, example_input=example, strict=False)


def _peak_here(source: str, name: str, shape: tuple[int, ...], device: torch.device, precision: Precision) -> float:
    model = load(source)
    if name == "equivariant":
        with warnings.catch_warnings(action="ignore"):  # the first process has given them
            model = _equivariant(model, shape)
    step = precision.call(model.to(device), torch.randn(shape, device=device), train=True)
    try:
        step()
    except Exception as error:
        if memory.is_lack_of_memory(error):
            raise
        raise ValueError(f"--input {' '.join(map(str, shape))}: the {name} model can't run on it: {error}") from error
    return memory.growth(step, device) / 1e6


class Comparison:
    def __init__(self, source: str, shape: tuple[int, ...], device: torch.device, precision: Precision) -> None:
        self._source, self._shape, self._device, self._precision = source, shape, device, precision
        torch.manual_seed(0)
        original = load(source)
        self._models = {"original": original.to(device), "equivariant": _equivariant(original, shape).to(device)}

    def whole(self) -> dict[str, Row]:
        """The peak is all that a step takes, beside the input and the parameters."""
        settings = self._shape, self._device, self._precision
        rows = {
            name: Row(peak_mb=memory.alone(partial(_peak_here, self._source, name, *settings), self._device))
            for name in NAMES
        }
        if fitting := {name: self._models[name] for name in NAMES if rows[name].peak_mb is not None}:
            forward, step = self._time(fitting, torch.randn(self._shape, device=self._device), SECONDS)
            for name in fitting:
                rows[name].forward, rows[name].step = forward[name], step[name]
        return rows

    def _time(self, modules: dict[str, nn.Module], x: Tensor, seconds: float) -> list[dict[str, timing.Time]]:
        found = []
        for mode in MODES:
            calls = {name: self._precision.call(module, x, mode == "step") for name, module in modules.items()}
            found.append(timing.interleave(calls, self._device, ROUNDS, seconds))
        return found

    def uses(self) -> Counter[Use]:
        """Of the original's convolutions, in the order in which they run."""
        model, found = self._models["original"].train(), Counter[Use]()

        def record(name: str, module: nn.Module, arguments: tuple[Tensor, ...], named: dict[str, Tensor]) -> None:
            x = arguments[0] if arguments else next(iter(named.values()))
            found[Use(name, tuple(x.shape), x.dtype, x.requires_grad)] += 1

        hooks = [
            module.register_forward_pre_hook(partial(record, name), with_kwargs=True)
            for name, module in model.named_modules()
            if isinstance(module, (nn.Conv3d, nn.ConvTranspose3d))
        ]
        self._precision.autocast(model, self._device)(torch.randn(self._shape, device=self._device))
        for hook in hooks:
            hook.remove()
        return found

    def layers(self, uses: Counter[Use]) -> Iterator[LayerRow]:
        """Layers that are alike, and have like inputs, are timed once."""
        known: dict[Any, list[dict[str, timing.Time]]] = {}
        for use, count in uses.items():
            pair = {name: model.get_submodule(use.name) for name, model in self._models.items()}
            x = torch.randn(use.shape, dtype=use.dtype, device=self._device, requires_grad=use.input_gradient)
            key = repr(pair), use[1:]
            if key not in known:
                known[key] = self._time(pair, x, _LAYER_SECONDS)
            (forward, step), new = known[key], pair["equivariant"]
            path = path_of(new, x, self._precision, True) if isinstance(new, Layer) else type(new).__name__
            yield LayerRow(use.name or "the model", _describe(pair["original"]), use.shape, count, forward, step, path)


def _describe(conv: Any) -> str:
    def sides(values: tuple[int, ...]) -> str:
        return str(values[0]) if len(set(values)) == 1 else str(values)

    stride = f", stride {sides(conv.stride)}" if max(conv.stride) > 1 else ""
    kind = ", transposed" if conv.transposed else ""
    return f"{conv.in_channels} → {conv.out_channels}, size {sides(conv.kernel_size)}{stride}{kind}"
