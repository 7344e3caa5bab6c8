"""What every call does on its way to the operator: batching, autocast, padding, centring and the mask's grid."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.fx import Proxy

from lri_cuda import _torch_private as private
from lri_cuda._config import Config, Operands, Tensors, table_dtype
from lri_cuda._config.checks import require_tensor
from lri_cuda._config.window import Window
from lri_cuda._kinds import kind_named
from lri_cuda._operator import centring, masks, padding, registered
from lri_cuda._operator.symbolic import one_node
from lri_cuda._paths import plain


@one_node
def mean_of_maps(maps: Tensor, mask: Tensor | None, x: Tensor, window: Window, centered: bool = False) -> Tensor:
    """What `pooled` gives, from the stored maps that a layer with this window made of `x`."""
    if mask is None:
        return maps.mean((-3, -2, -1))
    require_tensor("mask", mask)
    if x.dim() == 4:
        return mean_of_maps(maps.unsqueeze(0), mask.unsqueeze(0), x.unsqueeze(0), window, centered).squeeze(0)
    sampled = masks.on_output_grid(mask, x, window, centered)
    weights = sampled.flatten(2).to(table_dtype(maps.dtype))
    total = weights.sum(2)
    means = plain.weighted_sums(maps.flatten(2), weights) / torch.where(total == 0, 1, total)
    return masks.unless_missed(means.to(maps.dtype), mask, sampled)


def apply(
    operands: Tensors,
    config: Config,
    padding_mode: str = "zeros",
    centered: bool | None = False,
    standard_ops: bool = False,
) -> Tensor:
    """Saved torch.fx graphs name this function, so further arguments go at the end, with a default."""
    x, weight, coefficients, bias, mask = operands
    if isinstance(x, Proxy) or isinstance(weight, Proxy):  # as `one_node` does, but sooner
        proxy: Any = x if isinstance(x, Proxy) else weight
        arguments = Operands(*operands), config, padding_mode, centered, standard_ops
        return proxy.tracer.create_proxy("call_function", apply, arguments, {})
    if type(x) is not Tensor:
        require_tensor("input", x)
    if mask is not None:
        require_tensor("mask", mask)
    if x.dim() != 5:
        if x.dim() != 4:
            raise ValueError(f"input must have shape [B, C, D, H, W] or [C, D, H, W], got {list(x.shape)}")
        batched = x.unsqueeze(0), weight, coefficients, bias, None if mask is None else mask.unsqueeze(0)
        return apply(batched, config, padding_mode, centered, standard_ops).squeeze(0)
    given, config = arranged(operands, config, padding_mode, centered)
    result = plain.forward(Operands(*given), config, chunked=False) if standard_ops else registered.conv(given, config)
    return result if mask is None or given[4] is None else masks.unless_missed(result, mask, given[4])


def _autocast_type(x: Tensor, weight: Tensor, config: Config) -> torch.dtype | None:
    """None where autocast leaves the call alone."""
    device = "cuda" if x.is_cuda else x.device.type
    castable = x.is_floating_point() and x.dtype != torch.float64 and weight.dtype != torch.float64
    if not (castable and device != "meta" and torch.is_autocast_enabled(device)):
        return None
    return torch.float32 if kind_named(config.kind).pooling.overflows_half else torch.get_autocast_dtype(device)


def _as(tensor: Any, dtype: torch.dtype) -> Any:
    return tensor if tensor is None or tensor.dtype == dtype else tensor.to(dtype)


def arranged(operands: Tensors, config: Config, padding_mode: str, centered: bool | None) -> tuple[Tensors, Config]:
    """A batch as the operator takes it: in autocast's type, padded but for zeros, and with the mask on its grid."""
    x, weight, coefficients, bias, mask = operands
    if private.any_autocast() and (dtype := _autocast_type(x, weight, config)) is not None:
        x, weight = _as(x, dtype), _as(weight, torch.float32)
        coefficients, bias = _as(coefficients, torch.float32), _as(bias, torch.float32)
    elif x.dtype != weight.dtype:
        raise TypeError(f"input has dtype {x.dtype}, but the parameters have {weight.dtype}")
    strided = centered is not False and config.stride != (1, 1, 1)
    if strided or mask is not None or padding_mode != "zeros":
        # PyTorch 2.10 can't compile the properties of a named tuple, so this file reads only the fields of `config`.
        window = Window(config.size, config.stride, config.padding, config.dilation)
        if mask is not None:
            mask = masks.on_output_grid(mask, x, window, bool(centered))
        if strided and centered is None:
            centring.warn_if_off_centre(x, window)
        if padding_mode != "zeros" or (strided and centered):
            x, zeros = padding.padded(x, window, padding_mode, bool(centered))
            config = config._replace(padding=zeros)
    return (x, weight, coefficients, bias, mask), config
