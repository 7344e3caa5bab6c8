"""Copies a model with new modules in place of its convolutions. What can't carry over is noted."""

from __future__ import annotations

import copy
import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode

from lri_cuda import _torch_private as private
from lri_cuda._config import arguments
from lri_cuda._config.window import Window
from lri_cuda._geometry.ball import Ball
from lri_cuda._layer_base import Layer
from lri_cuda._layers import GLRIConv3d, SLRIConv3d, SSBConv3d, SSEConv3d
from lri_cuda._networks.resampling import WINDOWED, UpsampledConv3d

Faults = list[tuple[str, str]]  # a module's name, and what is wrong with it
_CONVOLUTIONS = (SLRIConv3d, SSEConv3d, SSBConv3d, GLRIConv3d)
_FROM_THE_MODEL = ("in_channels", "out_channels", "stride", "padding", "dilation", "groups")
_OTHER_RANKS = (nn.Conv1d, nn.Conv2d, nn.ConvTranspose1d, nn.ConvTranspose2d)
_FROZEN = "it stays frozen, but its weights are new and untrained"


class _DetachedCopies(TorchFunctionMode):
    """A model may hold results of its last step, which `deepcopy` refuses."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def copy_of(value: Any, memo: dict[int, Any] | None = None) -> Any:
    memo = {} if memo is None else memo
    for lazy in filter(nn.parameter.is_lazy, value.buffers() if isinstance(value, nn.Module) else ()):
        kind: Any = type(lazy)  # `deepcopy` refuses these too
        memo[id(lazy)] = kind(device=lazy.device, dtype=lazy.dtype)
    with _DetachedCopies():
        return copy.deepcopy(value, memo)


def _is_fixed_and_symmetric(conv: Any) -> bool:
    """Such as a Gaussian blur, which no rotation or reflection changes."""
    weight = conv.weight
    if weight.requires_grad or weight.is_meta or conv.transposed or len(set(conv.kernel_size)) > 1:
        return False
    images = weight.rot90(1, (2, 3)), weight.rot90(1, (3, 4)), weight.flip(2)
    return all(torch.allclose(image, weight, atol=1e-6 * float(weight.abs().max())) for image in images)


class Replacer:
    """With `whole`, it follows the rules of `make_equivariant`, and otherwise those of `convert`.

    Of its `faults`, those that leave the copy unfit for training as an equivariant model are also in `remedies`.
    With `strict`, a frozen filter that is already symmetric stays as it is.
    """

    def __init__(
        self, model: nn.Module, layer: type[Layer], options: dict[str, Any], whole: bool, strict: bool = False
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
        if layer not in _CONVOLUTIONS:
            raise TypeError(f"layer must be SLRIConv3d, SSEConv3d, SSBConv3d or GLRIConv3d, got {layer!r}")
        if fixed := [name for name in _FROM_THE_MODEL if name in options]:
            raise TypeError(f"{fixed[0]} can't be an option: each layer takes it from the convolution that it replaces")
        self._model, self._layer, self._options, self._whole = model, layer, options, whole
        self._strict, self.faults, self.remedies = strict, Faults(), dict[tuple[str, str], str]()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self._invariant(nn.Conv3d(1, 1, 3, padding="same", device="meta"))  # refuses bad options once, as they are
        self.faults.clear()
        self._pairs: list[tuple[str, Any, nn.Module]] = []
        for name, module in model.named_modules():
            self._visit(name, module)
        if isinstance(options.get("rotations"), int) and options["rotations"] % 24:
            text = f"rotations={options['rotations']} is not closed under the right-angle rotations"
            self._obstacle("", text, "Give a multiple of 24")
        if not any(isinstance(module, (*WINDOWED, nn.ConvTranspose3d)) for module in model.modules()):
            if whole:
                raise ValueError(
                    "model has no nn.Conv3d to replace: lri-cuda's layers are for 3D networks, not 2D or scripted ones"
                )
            self.faults.append(("", "it has no nn.Conv3d, so the copy is unchanged"))

    @property
    def pairs(self) -> list[tuple[Any, nn.Module]]:
        """Each convolution, and what takes its place."""
        return [(old, new) for _, old, new in self._pairs]

    def _obstacle(self, name: str, text: str, remedy: str) -> None:
        self.faults.append((name, text))
        self.remedies[name, text] = remedy

    def _visit(self, name: str, module: nn.Module) -> None:
        kind = nn.ConvTranspose3d if self._whole and isinstance(module, nn.ConvTranspose3d) else nn.Conv3d
        left, plain = "it is left as it is", f"Use a plain nn.{kind.__name__}"
        if isinstance(module, _OTHER_RANKS):  # it may well work on channels, so only a trial run can tell
            self.faults.append((name, f"{left}: {type(module).__name__} is not a 3D convolution"))
        elif isinstance(module, torch.jit.ScriptModule) and module.original_name.startswith("Conv"):
            self._obstacle(name, f"{left}: it is scripted", plain)
        elif not isinstance(module, kind) or (kind is nn.Conv3d and module.kernel_size == (1, 1, 1)):
            return
        elif nn.parameter.is_lazy(module.weight):
            self._obstacle(name, f"{left}: it is lazy, and has not been called yet", "Pass example_input")
        elif self._strict and _is_fixed_and_symmetric(module):
            return
        elif type(module).forward is not kind.forward or "forward" in vars(module):
            remedy = f"{plain}, and do the rest in modules around it"
            self._obstacle(name, f"{left}: {type(module).__name__} has a forward of its own", remedy)
        else:
            try:
                new = self._upsampling(module, name) if kind is nn.ConvTranspose3d else self._invariant(module, name)
                self._pairs.append((name, module, new.train(module.training)))
            except ValueError as error:
                self._obstacle(name, f"{left}: {error}", "Change its kernel, or choose another layer")

    def _upsampling(self, source: Any, name: str) -> UpsampledConv3d:
        window, channels, weight = Window.of(source), source.out_channels, source.weight
        if max(window.stride) > 1 or max(window.size) == 1:
            return UpsampledConv3d(source)
        # Without a stride, a transposed convolution is a convolution with other padding.
        padding: Any = [max(window.span(a) - 1 - window.padding[a], 0) for a in range(3)]
        size, dilation = source.kernel_size, source.dilation
        twin = nn.Conv3d(
            channels, channels, size, 1, padding, dilation, channels, False, "zeros", weight.device, weight.dtype
        )
        return UpsampledConv3d(source, self._invariant(twin, name))

    def _invariant(self, conv: Any, name: str = "") -> Layer:
        options = dict(self._options)
        kernel, padding = options.pop("kernel_size", conv.kernel_size), conv.padding
        size, window = arguments.kernel_size(kernel), Window.of(conv)
        if size != window.size and padding != "same":  # the output keeps its size
            totals = [2 * window.padding[a] + window.dilation[a] * (size[a] - window.size[a]) for a in range(3)]
            padding = tuple(total // 2 for total in totals)
            if any(total < 0 or total % 2 for total in totals):
                self.faults.append(
                    (
                        name,
                        f"it keeps kernel_size={conv.kernel_size}: with {kernel} no padding gives the same output size",
                    )
                )
                kernel, size, padding = conv.kernel_size, window.size, conv.padding
        if self._whole and self._layer in (SLRIConv3d, GLRIConv3d):
            options.setdefault("absolute", False)
        if (
            self._whole
            and self._layer is not GLRIConv3d
            and options.get("max_degree") is None
            and not isinstance(kernel, Ball)
        ):
            options["max_degree"] = min(3, arguments.nyquist_degree(arguments.long_sides(size)))
        usual = {
            "bias": conv.bias is not None,
            "padding_mode": conv.padding_mode,
            "device": conv.weight.device,
            "dtype": conv.weight.dtype,
            "centered": self._whole if max(window.stride) > 1 else None,
        }
        build: Any = self._layer
        new = build(
            conv.in_channels,
            conv.out_channels,
            kernel,
            conv.stride,
            padding,
            conv.dilation,
            conv.groups,
            **usual | options,
        )
        if getattr(new, "max_degree", 1) == 0 and self._options.get("max_degree") is None and max(size) > 1:
            self.faults.append((name, f"its kernel of {size} gets degree 0, and sees no direction: pass max_degree=2"))
        return new

    def copy(self) -> Any:
        # As the memo, the new modules also replace every shared reference.
        memo: dict[int, Any] = {id(old): new for _, old, new in self._pairs}
        result = copy_of(self._model, memo)
        owners: dict[int, nn.Module] = {}
        for name, old, new in self._pairs:
            notes = [
                *_carry_parameters(old, new, owners, memo),
                *private.carry_hooks(old, new, lambda hook: copy_of(hook, memo)),
            ]
            _carry_additions(old, new, memo)
            self.faults += [(name, note) for note in notes]
            if _FROZEN in notes:
                self.remedies[name, _FROZEN] = "Call its requires_grad_(True) first, so that the new weights can learn"
        return result


def _carry_parameters(old: Any, new: nn.Module, owners: dict[int, nn.Module], memo: dict[int, Any]) -> list[str]:
    """Frozen parameters stay frozen, and tied ones tied."""
    notes = []
    if parametrize.is_parametrized(old):
        notes.append(f"the parametrization of its {' and '.join(old.parametrizations)} is not carried over")
    for role in ("weight", "bias"):
        sources = [p for key, p in old.named_parameters() if role in key]
        names = [key for key, _ in new.named_parameters(recurse=False) if (key == "bias") == (role == "bias")]
        if not sources or not names:
            continue
        first = owners.setdefault(id(sources[0]), new)
        if (
            all(getattr(getattr(first, key, None), "shape", None) == getattr(new, key).shape for key in names)
            and id(sources[0]) not in memo
        ):
            for key in names:
                setattr(new, key, getattr(first, key))
        else:
            notes.append(f"its {role} is no longer shared with another module")
        if not any(source.requires_grad for source in sources):
            notes += [_FROZEN] if role == "weight" else []
            spread = [each for child in new.children() for each in child.parameters()] if role == "weight" else []
            for parameter in (*(getattr(new, key) for key in names), *spread):
                parameter.requires_grad_(False)
    return notes


def _carry_additions(old: nn.Module, new: nn.Module, memo: dict[int, Any]) -> None:
    """What a user has attached to the convolution, apart from what makes its weights."""
    usual = vars(nn.Conv3d(1, 1, 1, device="meta"))
    added = {key: value for key, value in vars(old).items() if key not in usual}
    added |= dict(old.named_parameters(recurse=False)) | dict(old.named_children())
    for key, value in added.items():
        if not key.startswith(("weight", "bias", "parametrizations")) and not hasattr(new, key):
            setattr(new, key, copy_of(value, memo))
    for key, value in old.named_buffers(recurse=False):
        if not key.startswith(("weight", "bias")):
            new.register_buffer(key, copy_of(value, memo), persistent=key in old.state_dict())
