"""Every use of PyTorch's private names. Where a version lacks one, the fallback is slower at worst, never wrong."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn.utils import prune

_C: Any = torch._C
_MODULES: Any = nn.modules.module
_WATCHERS = [
    getattr(owner, name, lambda: True)
    for owner, name in (
        (_C, "_len_torch_dispatch_stack"),
        (_C, "_len_torch_function_stack"),
        (torch.autograd, "_profiler_enabled"),
    )
]


def in_func_transform(tensors: Sequence[Tensor | None]) -> bool:
    """Whether torch.func's `grad`, `vmap` or `jvp` is at work on a call with these tensors."""
    if hasattr(_C, "_are_functorch_transforms_active"):
        return _C._are_functorch_transforms_active()
    return any(t is not None and torch.func.debug_unwrap(t, recurse=False) is not t for t in tensors)


def has_tangent(tensors: Sequence[Tensor | None]) -> bool:
    return getattr(forward_ad, "_current_level", 0) >= 0 and any(
        tensor is not None and forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors
    )


def is_watched() -> bool:
    """Whether a mode or the profiler expects to see every operator."""
    return any(active() for active in _WATCHERS)


def current_stream(device: int) -> int:
    """The handle of a CUDA device's current stream."""
    if hasattr(_C, "_cuda_getCurrentRawStream"):
        return _C._cuda_getCurrentRawStream(device)
    return torch.cuda.current_stream(device).cuda_stream


def below_autograd() -> AbstractContextManager[Any] | None:
    """Lets an operator's autograd kernel call that operator again. Without it, call the next kernel directly."""
    return _C._AutoDispatchBelowAutograd() if hasattr(_C, "_AutoDispatchBelowAutograd") else None


def with_autograd() -> AbstractContextManager[Any]:
    """Lets an operator's kernel use autograd, which the dispatcher may have switched off on the way there."""
    stack = ExitStack()
    if hasattr(_C, "_SetExcludeDispatchKeyGuard"):
        for key in (_C.DispatchKey.AutogradFunctionality, _C.DispatchKey.ADInplaceOrView):
            stack.enter_context(_C._SetExcludeDispatchKeyGuard(key, False))
    stack.enter_context(torch.enable_grad())
    return stack


def has_own_dispatch(tensor: Tensor) -> bool:
    """Whether it is a subclass that takes over the operators themselves, and may have no storage."""
    return getattr(type(tensor), "__torch_dispatch__", None) is not getattr(Tensor, "__torch_dispatch__", None)


def hooks_need_output(module: nn.Module) -> bool:
    """Whether a hook would see the module's output or its gradients, or is there for every module."""
    hooks = [getattr(module, name, True) for name in ("_forward_hooks", "_backward_hooks", "_backward_pre_hooks")]
    for name in ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"):
        hooks.append(getattr(_MODULES, f"_global{name}", True))
    return any(len(found) > 0 if isinstance(found, dict) else found for found in hooks) or not hasattr(
        module, "_forward_pre_hooks"
    )


def run_pre_hooks(module: nn.Module, x: Tensor) -> Tensor:
    """What `module(x)` does before `forward`. Weight normalisation and pruning set the parameters there."""
    for key, hook in list(getattr(module, "_forward_pre_hooks", {}).items()):
        if key in getattr(module, "_forward_pre_hooks_with_kwargs", ()):
            if (result := hook(module, (x,), {})) is not None:
                x = [*result[0], *result[1].values()][0]
        elif (result := hook(module, (x,))) is not None:
            (x,) = result if isinstance(result, tuple) else (result,)
    return x


def pre_hooks(module: nn.Module) -> list[Any]:
    return list(getattr(module, "_forward_pre_hooks", {}).values())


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
