"""Whole networks: `convert` swaps the convolutions, and `make_equivariant` all that breaks equivariance."""

from __future__ import annotations

import warnings
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from lri_cuda import _validate
from lri_cuda._layer_base import Layer
from lri_cuda._layers import SLRIConv3d
from lri_cuda._networks import checking, examples, initial_values, probing, resampling, windows
from lri_cuda._networks.replacing import Faults, Replacer, copy_of

Model = TypeVar("Model", bound=nn.Module)


def _lines(faults: Faults) -> str:
    return "".join(f"\n  {name or 'the model'}: {fault}" for name, fault in faults)


def _warn(opening: str, faults: Faults, closing: str = "") -> None:
    if faults:
        warnings.warn(f"{opening}:{_lines(faults)}{closing}", stacklevel=3)


def convert(
    model: Model, layer: type[Layer] = SLRIConv3d, *, example_input: Tensor | None = None, **options: Any
) -> Model:
    """A copy of `model` in which each spatial `nn.Conv3d` is a newly initialised `layer`, built with `options`.

    Nothing else changes, so most networks are still not equivariant: see `make_equivariant`. One warning
    lists the modules at fault. With `example_input`, strides are checked against the sizes that they really meet.

    >>> convert(nn.Sequential(nn.Conv3d(1, 8, 5), nn.Conv3d(8, 2, 1)), max_degree=2)[0].max_degree
    2
    """
    replacer = Replacer(model, layer, options, whole=False)
    converted, faults = replacer.copy(), replacer.faults
    grids = {} if example_input is None else probing.input_grids(converted, example_input)
    curable = [
        (name, fault)
        for name, module in converted.named_modules()
        for fault in windows.untiled(module, grids.get(name))
    ]
    faults += [(name, fault) for name, module in converted.named_modules() for fault in windows.lopsided(module)]
    faults += [
        (name, windows.UNEQUAL) for name, module in converted.named_modules() if windows.differs_between_axes(module)
    ]
    cure = "\nlri_cuda.make_equivariant also mends strides and transposed convolutions"
    _warn("convert could not make these modules equivariant", faults + curable, cure)
    return converted


def _materialised(model: Any, example: examples.Arguments | None) -> Any:
    """A lazy module gets its shapes from its first call."""
    if example is None or not isinstance(model, nn.Module) or not any(map(nn.parameter.is_lazy, model.parameters())):
        return model
    model = copy_of(model)
    modes = [(module, module.training) for module in model.modules()]
    with torch.no_grad():
        examples.run(model.eval(), example)
    for module, mode in modes:
        module.training = mode
    return model


def make_equivariant(
    model: Model,
    layer: type[Layer] = SLRIConv3d,
    *,
    example_input: Tensor | tuple[Any, ...] | None = None,
    strict: bool = True,
    **options: Any,
) -> Model:
    """An untrained copy of `model`, with the same output shapes, that is equivariant to the 24 rotations by 90°.

    - Each spatial `nn.Conv3d` becomes a `layer`, built with `options`, and with the values of `init_network`.
      S-LRI and G-LRI take the signed maximum, unless `absolute=True` is given.
    - Before a stride that would leave r voxels over, each r + 1 neighbours are merged.
    - Each `nn.ConvTranspose3d` becomes a 1×1×1 convolution and a trilinear interpolation.
    - Where a `forward` method needs it, its padding, pooling and resizing are made symmetric.
    - In a model with norms, a last 1×1×1 convolution that has PyTorch's small initial weights gets four times those.

    The copy is then run on rotated noise. If it is not equivariant, a `ValueError` names the module and what to put in
    its place. One warning lists whatever else could not be carried over.

    Args:
        example_input: a tensor that the model accepts, or a tuple of its arguments. Of a volume, only the shape
            matters. By default, cubes of several sizes are tried.
        strict: if false, a copy that is only partly equivariant is returned with a warning. Its `forward` methods
            stay as they are.

    >>> model = nn.Sequential(nn.Conv3d(1, 8, 3, 2, 1), nn.ReLU(), nn.ConvTranspose3d(8, 2, 2, 2))
    >>> make_equivariant(model)(torch.rand(1, 1, 8, 8, 8)).shape
    torch.Size([1, 2, 8, 8, 8])
    """
    strict = _validate.flag("strict", strict)
    example = None if example_input is None else examples.as_arguments(example_input)
    model = _materialised(model, example)
    replacer = Replacer(model, layer, options, whole=True, strict=strict)
    with_norms = initial_values.has_norms(model)
    for old, new in replacer.pairs:
        for each in initial_values.layers_of(new):
            initial_values.draw(each, with_norms and each is new)
        initial_values.start_as(old, new)
    result, faults, remedies = replacer.copy(), replacer.faults, replacer.remedies
    if with_norms and any(isinstance(new, Layer) for _, new in replacer.pairs):
        initial_values.strengthen_head(result)
    for name, module in result.named_modules():
        remedies |= {(name, fault): "Give it an odd size" for fault in windows.lopsided(module)}
        faults += [(name, fault) for fault in [*windows.lopsided(module), *resampling.centre_windows(module)]]
    if not all(alike := windows.alike_axes(result)):
        faults.append(("", windows.remaining_symmetry(alike)))
        if not any(windows.alike_axes(model)):
            remedies[faults[-1]] = "Make them the same along at least two axes"
    obstacles = [(name, f"{text}. {remedy}") for (name, text), remedy in remedies.items()]
    if not obstacles:
        verdict = checking.check(model, result, example, alike, bool(options.get("mirrors")), mend=strict)
        obstacles, notes = ([(fault.name, fault.text) for fault in part] for part in verdict)
        faults += [*obstacles, *notes]
    if strict and obstacles:
        raise ValueError(
            f"make_equivariant can't make this model equivariant:{_lines(obstacles)}\n"
            "With strict=False, you get a copy that is only partly equivariant"
        )
    _warn("make_equivariant could not mend or keep everything", faults)
    return result


def to_standard_ops(model: Model) -> Model:
    """A copy of `model` in which our layers use only PyTorch's own operators.

    What `torch.export` or `torch.jit.trace` makes of it loads without this package. It gives the same results, and has
    the same `state_dict`. But it stores the map of every orientation, so it is slower and takes far more memory.

    >>> program = torch.export.export(to_standard_ops(SLRIConv3d(1, 2, 3)), (torch.rand(1, 1, 5, 5, 5),))
    >>> any("lri_cuda" in str(node.target) for node in program.graph.nodes)
    False
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    result = copy_of(model)
    for each in initial_values.layers_of(result):
        each._standard_ops = True
    return result
