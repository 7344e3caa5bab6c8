"""Every use of PyTorch's private names, in one place. `make test-oldest` runs them on the oldest supported release."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn.utils import prune
from torch.utils import _pytree

_C: Any = torch._C
_profiler_enabled, _is_wrapper = _C._autograd._profiler_enabled, _C._functorch.is_functorch_wrapped_tensor
pytree = _pytree  # takes nested lists and dicts apart, and puts them together again
ORDINARY = (Tensor, nn.Parameter)


def in_func_transform() -> bool:
    """Whether torch.func's `grad`, `vmap` or `jvp` is at work."""
    return _C._are_functorch_transforms_active()


def has_tangent(tensors: Sequence[Tensor | None]) -> bool:
    """Whether any of these is a dual tensor of forward-mode differentiation."""
    return forward_ad._current_level >= 0 and any(
        tensor is not None and forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors
    )


def is_unobserved(tensors: Sequence[Tensor | None]) -> bool:
    """Whether these are ordinary tensors, in eager code that nothing traces, transforms or watches.

    The dispatcher would then only add its cost.
    """
    if (
        torch.compiler.is_compiling()
        or _C._len_torch_dispatch_stack()
        or _C._len_torch_function_stack()
        or _C._are_functorch_transforms_active()
        or _C._is_tracing()
        or _profiler_enabled()
    ):
        return False
    for tensor in tensors:
        if tensor is not None and (type(tensor) not in ORDINARY or tensor.is_neg()):
            return False
    return not _is_wrapper(tensors[0]) and (forward_ad._current_level < 0 or not has_tangent(tensors))


def any_autocast() -> bool:
    return _C._is_any_autocast_enabled()


def bare_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """`function.apply` without its Python wrapper, which only looks for what `is_unobserved` has ruled out."""
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]


def current_stream(device: int) -> int:
    """The handle of a CUDA device's current stream."""
    return _C._cuda_getCurrentRawStream(device)


def below_autograd() -> AbstractContextManager[Any]:
    """Lets an operator's autograd kernel call the same operator again."""
    return _C._AutoDispatchBelowAutograd()


@contextmanager
def with_autograd() -> Iterator[None]:
    """Lets an operator's kernel use autograd, which the dispatcher may have switched off on the way there."""
    with (
        _C._SetExcludeDispatchKeyGuard(_C.DispatchKey.AutogradFunctionality, False),
        _C._SetExcludeDispatchKeyGuard(_C.DispatchKey.ADInplaceOrView, False),
        torch.enable_grad(),
    ):
        yield


def has_own_dispatch(tensor: Tensor) -> bool:
    """Whether it is a subclass that takes over the operators themselves, and may have no storage."""
    return type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__


def hooks_need_output(module: nn.Module) -> bool:
    """Whether a hook would see the module's output or its gradients, or is registered for every module."""
    shared = nn.modules.module
    return bool(
        module._forward_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or shared._global_forward_hooks
        or shared._global_forward_pre_hooks
        or shared._global_backward_hooks
        or shared._global_backward_pre_hooks
    )


def run_pre_hooks(module: nn.Module, x: Tensor) -> Tensor:
    """What `module(x)` does before `forward`. Weight normalisation and pruning set the parameters there."""
    for key, hook in list(module._forward_pre_hooks.items()):
        if key in module._forward_pre_hooks_with_kwargs:
            if (result := hook(module, (x,), {})) is not None:
                x = [*result[0], *result[1].values()][0]
        elif (result := hook(module, (x,))) is not None:
            (x,) = result if isinstance(result, tuple) else (result,)
    return x


def pre_hooks(module: nn.Module) -> list[Any]:
    return list(module._forward_pre_hooks.values())


def carry_hooks(old: nn.Module, new: nn.Module, copy: Callable[[Any], Any]) -> list[str]:
    """Gives `new` copies of the hooks around a call, and names the others: those are about `old`'s weights."""
    notes = []
    for name, hooks in vars(old).items():
        if "hook" not in name or not hooks or name not in vars(new):
            continue
        if not isinstance(hooks, dict):
            setattr(new, name, hooks)
        elif "state_dict" in name:
            notes.append("its state_dict hooks are not carried over")
        else:
            for key, hook in hooks.items():
                if type(hook).__module__.startswith("torch.nn.utils") or isinstance(hook, prune.BasePruningMethod):
                    notes.append(f"its {type(hook).__name__} is not carried over")
                else:
                    getattr(new, name)[key] = copy(hook)
    return list(dict.fromkeys(notes))
