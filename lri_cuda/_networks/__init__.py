"""Whole networks: `convert` swaps the convolutions, and `make_equivariant` all that breaks equivariance."""

from __future__ import annotations

import warnings
from typing import Any, TypeVar

from torch import Tensor, nn

from lri_cuda._config.checks import require_tensor
from lri_cuda._layer_base import Layer
from lri_cuda._layers import SLRIConv3d
from lri_cuda._networks import initial_values, probing, resampling, windows
from lri_cuda._networks.replacing import Faults, Replacer

Model = TypeVar("Model", bound=nn.Module)


def _warn(opening: str, faults: Faults, closing: str = "") -> None:
    if faults:
        lines = "".join(f"\n  {name or 'the model'}: {fault}" for name, fault in faults)
        warnings.warn(f"{opening}:{lines}{closing}", stacklevel=3)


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


def make_equivariant(
    model: Model, layer: type[Layer] = SLRIConv3d, *, example_input: Tensor | None = None, **options: Any
) -> Model:
    """An untrained copy of `model`, with the same output shapes, that is equivariant to the 24 rotations by 90°.

    - Each spatial `nn.Conv3d` becomes a `layer`, built with `options`, and with the values of `init_network`.
      S-LRI and G-LRI take the signed maximum, unless `absolute=True` is given.
    - Before a stride that would leave r voxels over, each r + 1 neighbours are merged.
    - Each `nn.ConvTranspose3d` becomes a 1×1×1 convolution and a trilinear interpolation.
    - In a model with norms, a last 1×1×1 convolution that has PyTorch's small initial weights gets four times those.

    One warning lists what could not be mended or carried over. Code in a `forward` method is seen only with
    `example_input`: the copy is run on noise of that shape, and the first module that isn't equivariant is named.

    >>> model = nn.Sequential(nn.Conv3d(1, 8, 3, 2, 1), nn.ReLU(), nn.ConvTranspose3d(8, 2, 2, 2))
    >>> import torch
    >>> make_equivariant(model, example_input=torch.zeros(1, 1, 8, 8, 8))(torch.rand(1, 1, 8, 8, 8)).shape
    torch.Size([1, 2, 8, 8, 8])
    """
    if example_input is not None:
        require_tensor("example_input", example_input)
    replacer = Replacer(model, layer, options, whole=True)
    with_norms = initial_values.has_norms(model)
    for new in replacer.layers:
        initial_values.draw(new, with_norms)
    result, faults = replacer.copy(), replacer.faults
    if with_norms and replacer.layers:
        initial_values.strengthen_head(result)
    for name, module in result.named_modules():
        faults += [(name, fault) for fault in [*windows.lopsided(module), *resampling.centre_windows(module)]]
    alike = windows.alike_axes(result)
    if not all(alike):
        faults.append(("", windows.remaining_symmetry(alike)))
    if example_input is not None:
        faults += probing.first_not_equivariant(result, example_input, alike)
    _warn("make_equivariant could not mend or keep everything", faults)
    return result
