"""Mends what a `forward` method does with PyTorch's functions: one-sided padding, strided pools and resizing.

Such a module gets a subclass of its own type. Its methods have the same code, in which the names of those functions
lead to symmetric versions. A `TorchFunctionMode` would be simpler, but torch.compile doesn't show `F.pad` to one.
Pickles name `blank`, so it keeps its name and its module.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import FunctionType, ModuleType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from lri_cuda._config.window import Window
from lri_cuda._networks import resampling
from lri_cuda._operator.centring import merged
from lri_cuda._operator.symbolic import one_node


@one_node
def _pad(input: Tensor, pad: Sequence[int], mode: str = "constant", value: float | None = None) -> Tensor:
    """Both sides get half. An odd total then loses its extra voxel to the mean of neighbours."""
    spatial = list(pad[:6]) if input.dim() == 5 and input.is_floating_point() else []
    totals = [before + after for before, after in zip(spatial[::2], spatial[1::2], strict=True)]
    x = F.pad(input, [-(-total // 2) for total in totals for _ in range(2)] + list(pad[len(spatial) :]), mode, value)
    for back, total in enumerate(totals, start=1):
        x = merged(x, -back, total % 2, 2)
    return x


def _pool(run: Callable[[Tensor], Tensor], x: Tensor, window: Window, kind: str, ceil_mode: bool) -> Tensor:
    x = resampling.tiled(x, window, kind == "max", ceil_mode, resampling.fewest_after_merging(window, kind))
    return resampling.symmetrised(run(x), run, x, window, kind == "max")


@one_node
def _max_pool(
    input: Tensor,
    kernel_size: Any,
    stride: Any = None,
    padding: Any = 0,
    dilation: Any = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Any:
    if return_indices:  # they would point into the merged input
        return F.max_pool3d(input, kernel_size, stride, padding, dilation, ceil_mode, True)
    window = Window.given(kernel_size, stride, padding, dilation)
    return _pool(
        lambda x: F.max_pool3d(x, kernel_size, stride, padding, dilation, ceil_mode), input, window, "max", ceil_mode
    )


@one_node
def _avg_pool(
    input: Tensor,
    kernel_size: Any,
    stride: Any = None,
    padding: Any = 0,
    ceil_mode: bool = False,
    *more: Any,
    **named: Any,
) -> Tensor:
    def run(x: Tensor) -> Tensor:
        return F.avg_pool3d(x, kernel_size, stride or kernel_size, padding, ceil_mode, *more, **named)

    return _pool(run, input, Window.given(kernel_size, stride, padding, 1), "mean", ceil_mode)


@one_node
def _interpolate(
    input: Tensor,
    size: Any = None,
    scale_factor: Any = None,
    mode: str = "nearest",
    align_corners: bool | None = None,
    recompute_scale_factor: bool | None = None,
    antialias: bool = False,
) -> Tensor:
    """Unless the factor is whole, the nearest voxel is biased to one side, and so is a factor that leaves a rest."""
    if input.dim() == 5 and input.is_floating_point():
        given = scale_factor if size is None else size
        three = list(given) if isinstance(given, (tuple, list)) else [given] * 3
        units = [1] * 3 if size is None else input.shape[2:]
        if any(value % unit for value, unit in zip(three, units, strict=True)):
            mode = "trilinear" if mode.startswith("nearest") else mode
            recompute_scale_factor = size is None or None
    return F.interpolate(input, size, scale_factor, mode, align_corners, recompute_scale_factor, antialias)


def _with(module: ModuleType, **changes: Any) -> ModuleType:
    twin = ModuleType(f"{__name__}.{module.__name__}")
    vars(twin).update({name: value for name, value in vars(module).items() if name != "__name__"}, **changes)
    return twin


_RULES: dict[str, Any] = {"pad": _pad, "max_pool3d": _max_pool, "avg_pool3d": _avg_pool, "interpolate": _interpolate}


@functools.cache
def _replacements() -> dict[int, Any]:
    """By the identity of what a global name may stand for."""
    functional = _with(F, **_RULES)
    modules = {
        id(F): functional,
        id(nn): (layers := _with(nn, functional=functional)),
        id(torch): _with(torch, nn=layers),
    }
    return modules | {id(getattr(F, name)): rule for name, rule in _RULES.items()}


class _Globals(dict[str, Any]):
    """The replaced names. Any other is looked up where it was, since it may be assigned later."""

    def __init__(self, own: dict[str, Any]) -> None:
        super().__init__(
            {name: _replacements()[id(value)] for name, value in own.items() if id(value) in _replacements()}
        )
        self.update({name: own[name] for name in ("__builtins__", "__package__") if name in own})
        self._own = own

    def __missing__(self, name: str) -> Any:
        return self._own[name]

    def __contains__(self, name: object) -> bool:
        return name != "__name__" and name in self._own  # with a name, torch.compile would look in that module


def _rebound(function: FunctionType) -> FunctionType:
    twin = FunctionType(
        function.__code__, _Globals(function.__globals__), None, function.__defaults__, function.__closure__
    )
    twin.__kwdefaults__, twin.__doc__ = function.__kwdefaults__, function.__doc__
    return twin


@functools.cache
def _mended(kind: Any) -> Any:
    def reduce(self: nn.Module, protocol: int) -> Any:
        return blank, (kind,), self.__getstate__()

    names = {name for base in kind.__mro__ if base is not nn.Module for name in vars(base) if name[:2] != "__"}
    found = {name: inspect.getattr_static(kind, name) for name in names}
    methods = {name: _rebound(each) for name, each in found.items() if isinstance(each, FunctionType)}
    return type(kind.__name__, (kind,), methods | {"__reduce_ex__": reduce, "__module__": kind.__module__})


def blank(kind: Any) -> Any:
    return _mended(kind).__new__(_mended(kind))


def mend(model: nn.Module, kinds: set[type]) -> None:
    for module in model.modules():
        kind: Any = type(module)
        if kind in kinds:
            module.__class__ = _mended(kind)


@contextmanager
def callers(model: nn.Module) -> Iterator[set[type]]:
    """The set that it yields gains the type of each module whose own `forward` calls such a function."""
    found, running = set[type](), list[nn.Module]()

    class Watch(TorchFunctionMode):
        def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            if id(func) in _replacements() and running and not isinstance(running[-1], resampling.WINDOWED):
                found.add(type(running[-1]))
            return func(*args, **(kwargs or {}))

    def leave(*_: Any) -> None:
        running.pop()

    hooks = [
        hook
        for module in model.modules()
        if not isinstance(module, torch.jit.ScriptModule)
        for hook in (
            module.register_forward_pre_hook(lambda own, _: running.append(own)),
            module.register_forward_hook(leave),
        )
    ]
    try:
        with Watch():
            yield found
    finally:
        for hook in hooks:
            hook.remove()
