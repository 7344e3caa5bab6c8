"""Replaces a model's convolutions with invariant ones."""

from __future__ import annotations

import copy
import warnings
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from lri_cuda._config.window import Window
from lri_cuda._layer_base import Layer
from lri_cuda._layers import GLRIConv3d, SLRIConv3d, SSEConv3d

Model = TypeVar("Model", bound=nn.Module)
_CONVOLUTIONS = (SLRIConv3d, SSEConv3d, GLRIConv3d)
_WINDOWED = (nn.Conv3d, *_CONVOLUTIONS, nn.MaxPool3d, nn.AvgPool3d)


def _replacement(conv: nn.Conv3d, layer: type[Layer], options: dict[str, Any]) -> nn.Module:
    build: Any = layer
    new = build(
        conv.in_channels, conv.out_channels, conv.kernel_size, conv.stride, conv.padding, conv.dilation, conv.groups,
        conv.bias is not None, conv.padding_mode, conv.weight.device, conv.weight.dtype, **options,
    )  # fmt: skip
    return new.train(conv.training)


def _why_not_replaced(conv: nn.Conv3d) -> str:
    if nn.parameter.is_lazy(conv.weight):
        return "it is lazy, and has not been called yet"
    if type(conv).forward is not nn.Conv3d.forward:
        return f"{type(conv).__name__} has a forward of its own"
    return ""


def _window_faults(module: Any, grid: tuple[int, ...] | None) -> list[str]:
    """A sliding window is equivariant if it is alike along all axes, and its positions are mirror symmetric."""
    size, stride, padding, dilation = window = Window.of(module)
    faults = []
    if any(len(set(values)) > 1 for values in (size, stride, dilation, padding[:3])):
        faults.append("its size, stride, dilation or padding differs between axes")
    if padding[:3] != padding[3:]:
        faults.append("padding='same' pads an even kernel on one side more than the other")
    if max(stride) > 1:
        reach = [-window.travel(a, 0) for a in range(3)]  # the smallest side that it tiles
        if grid is None and any((size[a], reach[a]) != (stride[a], stride[a]) for a in range(3)):
            faults.append(
                f"stride {stride[0]} tiles only inputs of {stride[0]}·n + {reach[0] % stride[0]} voxels a side"
            )
        elif grid is not None and any(window.travel(a, grid[a]) % stride[a] for a in range(3)):
            faults.append(f"stride {stride} doesn't tile its input of {list(grid)} voxels")
    return faults


def _input_grids(model: nn.Module, example: Tensor) -> dict[str, tuple[int, ...]]:
    probe, grids = copy.deepcopy(model).eval(), {}
    for name, module in probe.named_modules():
        if isinstance(module, _WINDOWED):
            module.register_forward_pre_hook(lambda _, args, name=name: grids.update({name: args[0].shape[-3:]}))  # type: ignore[misc]
    with torch.no_grad():
        probe(example)
    return grids


def convert(
    model: Model, layer: type[Layer] = SLRIConv3d, *, example_input: Tensor | None = None, **options: Any
) -> Model:
    """A copy of `model` in which each spatial `nn.Conv3d` is a newly initialised `layer`, built with `options`.

    1×1×1 convolutions stay. One warning lists the modules that still keep the model from turning with its input.
    With `example_input`, strides are checked against the sizes that they really meet. Code in a `forward` method
    is not seen, so measure the result with `lri_cuda.testing.invariance_report`.

    >>> convert(nn.Sequential(nn.Conv3d(1, 8, 5), nn.Conv3d(8, 2, 1)), max_degree=2)[0].max_degree
    2
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    if layer not in _CONVOLUTIONS:
        raise TypeError(f"layer must be SLRIConv3d, SSEConv3d or GLRIConv3d, got {layer!r}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _replacement(nn.Conv3d(1, 1, 3, device="meta"), layer, options)  # refuses bad options once, as they are
    faults, replacements = [], {}
    for name, module in model.named_modules():
        if not isinstance(module, nn.Conv3d) or module.kernel_size == (1, 1, 1):
            continue
        reason = _why_not_replaced(module)
        if not reason:
            try:
                replacements[id(module)] = _replacement(module, layer, options)
            except ValueError as error:
                reason = str(error)
        if reason:
            faults.append((name, f"it is left as it is: {reason}"))
    converted = copy.deepcopy(model, replacements)  # as the memo, they also replace every shared reference

    if isinstance(options.get("rotations"), int) and options["rotations"] % 24:
        faults.append(("", f"rotations={options['rotations']} is not closed under the right-angle rotations"))
    grids = {} if example_input is None else _input_grids(converted, example_input)
    for name, module in converted.named_modules():
        if isinstance(module, nn.ConvTranspose3d) and (module.kernel_size, module.stride) != ((1, 1, 1), (1, 1, 1)):
            faults.append((name, "a transposed convolution is not equivariant; upsample and then convolve"))
        elif isinstance(module, _WINDOWED):
            faults += [(name, fault) for fault in _window_faults(module, grids.get(name))]
    if faults:
        lines = "".join(f"\n  {name or 'the model'}: {fault}" for name, fault in faults)
        warnings.warn(f"convert could not make these modules equivariant:{lines}", stacklevel=2)
    return converted
