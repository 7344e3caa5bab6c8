"""Initial values with which a network of our layers learns as readily as one of `nn.Conv3d`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from lri_cuda._config import Config
from lri_cuda._layer_base import Layer

Model = TypeVar("Model", bound=nn.Module)
# S-LRI's coefficients. A maximum over orientations is positive and follows local contrast, so where the directions
# dominate, all channels start alike. Large coefficients leave small profiles, which Adam moves sooner.
_ROUND, _DIRECTED = 1.2, 0.24
_HEAD_GAIN = 4
_NEAR_ZERO, _TINY = 1e-2, 1e-3  # of the size that weights usually start with


class _Gains(NamedTuple):
    """The two parts of a filter's response to a flat input."""

    mixed: float  # the root mean square of a random mix of all channels, with round profiles
    passed: float  # the factor on the one input channel that it passes through


_WITH_NORMS, _WITHOUT = _Gains(1.0, 0.0), _Gains(0.4, 0.95)


def has_norms(model: nn.Module) -> bool:
    return any("Norm" in kind.__name__ for module in model.modules() for kind in type(module).__mro__)


def _passed_on(weight: Tensor, groups: int) -> Tensor:
    """[filters, inputs]: each filter takes one input channel. Where those repeat, the sign alternates."""
    index, inputs = torch.arange(len(weight)) % (len(weight) // groups), weight.shape[1]
    return (index[:, None] % inputs == torch.arange(inputs)) * (1 - 2 * (index[:, None] // inputs % 2))


def _steered(layer: Layer, config: Config, gains: _Gains) -> tuple[Tensor, ...]:
    radial, coefficients = (torch.randn(tensor.shape) for tensor in layer._filters())
    coefficients *= _DIRECTED
    coefficients[:, 0] = _ROUND
    profiles = torch.eye(radial.shape[3])[:, None, None]
    flat = _ROUND * config.record.filters.kernels(profiles, config.geometry._replace(degree=0)).flatten(1).sum(
        1
    )  # of each knot
    radial *= gains.mixed / (flat.norm() * math.sqrt(radial.shape[1]))
    radial[:, :, 0, 0] += gains.passed * _passed_on(radial, config.groups) / flat[0]
    return radial, coefficients


def _free(layer: Layer, config: Config, gains: _Gains) -> tuple[Tensor, ...]:
    """Mostly a constant kernel, which every orientation sees alike."""
    shape, side = layer._filters()[0].shape, config.size[0]
    weight = (
        (torch.randn(*shape[:2], 1, 1, 1) + 2 * _DIRECTED / _ROUND * torch.randn(shape))
        * gains.mixed
        / (side**3 * math.sqrt(shape[1]))
    )
    middle = slice((side - 1) // 2, side // 2 + 1)
    weight[:, :, middle, middle, middle] += (
        gains.passed * _passed_on(weight, config.groups)[..., None, None, None] / (2 - side % 2) ** 3
    )
    return (weight,)


def _unoriented(layer: Layer, config: Config, with_norms: bool) -> tuple[Tensor, ...]:
    radial = torch.empty(layer._filters()[0].shape)
    config.record.initialise(radial, config.geometry)
    if with_norms:
        round_gain, directed_gain = config.record.pooling.gains_with_norms
        radial[:, :, 0] *= round_gain
        radial[:, :, 1:] *= directed_gain
    return (radial,)


@torch.no_grad()
def draw(layer: Layer, with_norms: bool) -> None:
    config, parameters = layer._config("none"), [tensor for tensor in layer._filters() if tensor is not None]
    with torch.device("cpu"):
        if config.record.pooling.oriented:
            values = (_steered if config.record.steered else _free)(
                layer, config, _WITH_NORMS if with_norms else _WITHOUT
            )
        else:
            values = _unoriented(layer, config, with_norms)
        for parameter, value in zip([*parameters, layer.bias], [*values, torch.zeros(())], strict=True):
            if parameter is not None and parameter.requires_grad:
                parameter.copy_(value)


@torch.no_grad()
def start_as(old: nn.Conv3d, new: Any) -> None:
    """Keeps what the model's author has chosen: the bias, and weights that start at or near zero."""
    if old.weight.is_meta:
        return
    if old.bias is not None and new.bias is not None:
        new.bias.copy_(old.bias)
    share = float(old.weight.float().square().mean().sqrt()) * math.sqrt(3 * old.weight[0].numel())  # of the usual size
    if share < _NEAR_ZERO:
        # At exactly zero, an absolute value or a power has no gradient.
        has_slope = all(each._config("none").record.pooling.oriented and not each.absolute for each in layers_of(new))
        (new._filters()[0] if isinstance(new, Layer) else new.weight).mul_(share if has_slope else max(share, _TINY))


def layers_of(model: nn.Module) -> list[Layer]:
    return [module for module in model.modules() if isinstance(module, Layer)]


@torch.no_grad()
def strengthen_head(model: nn.Module) -> None:
    """Behind a norm, the small default weights of a last 1×1×1 convolution limit the logits.

    All features then go to setting the background apart, and one class is often never learned.
    """
    last = [module for module in model.modules() if next(module.parameters(recurse=False), None) is not None][-1:]
    for head in (module for module in last if type(module) is nn.Conv3d and module.kernel_size == (1, 1, 1)):
        weight = head.weight
        if (
            isinstance(weight, nn.Parameter)
            and weight.requires_grad
            and not weight.is_meta
            and len(weight) > 1
            and weight.abs().max() <= weight.shape[1] ** -0.5
        ):
            weight.mul_(_HEAD_GAIN)


def init_network(model: Model) -> Model:
    """Draws new values for each of our layers in `model`, as `make_equivariant` does, and returns it.

    S-LRI and G-LRI start as mostly round filters, so that their channels differ. If the model has no normalisation,
    each also passes one input channel on, which keeps the scale through a deep stack. Build them with `absolute=False`.
    SSB starts smaller and rounder than its constructor's values if there are norms. Otherwise it gets those, as SSE
    does. Frozen parameters, and all other modules, stay as they are.

    >>> from lri_cuda import SLRIConv3d
    >>> model = init_network(nn.Sequential(SLRIConv3d(1, 8, 3, absolute=False), nn.InstanceNorm3d(8), nn.ReLU()))
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    layers = {name: module for name, module in model.named_modules() if isinstance(module, Layer)}
    for name, layer in layers.items():
        if not all(tensor is None or isinstance(tensor, nn.Parameter) for tensor in layer._filters()):
            raise ValueError(f"{name or 'model'} has reparametrized weights: call init_network before adding that")
    with_norms = has_norms(model)
    for layer in layers.values():
        draw(layer, with_norms)
    return model
