"""The operators. They take their tables as arguments, complex or real; `conv` goes to `F.conv3d`."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .tables import gaunt, indices, to_complex


def _correlate(x: Tensor, filters: Tensor, **conv: Any) -> Tensor:
    """Filters [out, bank, in, *size] -> maps [B, out, bank, *grid]."""
    if filters.is_complex():
        return torch.complex(_correlate(x, filters.real, **conv), _correlate(x, filters.imag, **conv))
    return F.conv3d(x, filters.flatten(0, 1), **conv).unflatten(1, filters.shape[:2])


def harmonic_responses(x: Tensor, radial: Tensor, basis: Tensor, **conv: Any) -> Tensor:
    """I * h_n Y_{n,m} for every filter and harmonic: [B, filters, harmonics, *grid]."""
    degrees = [n % radial.shape[2] for n, _ in indices(math.isqrt(len(basis)) - 1)]  # one profile, if separable
    profiles = radial.unbind(2)  # an index list would be copied to the GPU in every call
    each = torch.stack([profiles[n] for n in degrees], dim=2).to(basis.dtype)
    return _correlate(x, torch.einsum("oijq,jqdhw->ojidhw", each, basis), **conv)


def s_responses(
    x: Tensor, radial: Tensor, coefficients: Tensor, basis: Tensor, steering: Tensor, **conv: Any
) -> Tensor:
    """Section 2.4.2: each turned filter's response is a combination of the harmonics'. [B, out, M, *grid]."""
    if steering.is_complex():
        coefficients = coefficients.to(steering.dtype) @ to_complex(math.isqrt(len(basis)) - 1).T
    steered = torch.einsum("mjk,ok->omj", steering, coefficients)
    responses = harmonic_responses(x, radial, basis, **conv)
    maps = (steered @ responses.flatten(3)).unflatten(3, responses.shape[3:])
    return maps.real if maps.is_complex() else maps


def turned_taps(side: int, rotations: Tensor) -> Tensor:
    """[M, side³]: for each right-angle rotation and each tap p, the flat index of the tap R⁻¹p."""
    axis = torch.arange(side, dtype=torch.float64) - (side - 1) / 2
    source = (torch.cartesian_prod(axis, axis, axis) @ rotations.double() + (side - 1) / 2).round().long()
    return (source[..., 0] * side + source[..., 1]) * side + source[..., 2]


def g_responses(x: Tensor, weight: Tensor, taps: Tensor, **conv: Any) -> Tensor:
    """Section 2.4.1: one convolution for each turned copy of the kernel. [B, out, M, *grid]."""
    return _correlate(x, weight.flatten(2)[:, :, taps].transpose(1, 2).unflatten(3, weight.shape[2:]), **conv)


def _with_bias(maps: Tensor, bias: Tensor | None) -> Tensor:
    return maps if bias is None else maps + bias[:, None, None, None]


def local_ri(responses: Tensor, bias: Tensor | None = None, absolute: bool = True) -> Tensor:
    """S-LRI and G-LRI: the maximum over orientations, voxel by voxel."""
    return _with_bias((responses.abs() if absolute else responses).max(dim=2).values, bias)


def _channels(maps: list[Tensor], bias: Tensor | None, out_channels: int | None, groups: int) -> Tensor:
    """Each filter's maps lie side by side, and a group keeps its first out_channels / groups."""
    result = torch.stack(maps, dim=2).flatten(1, 2)
    if out_channels is not None:
        result = result.unflatten(1, (groups, -1))[:, :, : out_channels // groups].flatten(1, 2)
    return _with_bias(result, bias)


def sse(
    x: Tensor, radial: Tensor, basis: Tensor, bias: Tensor | None = None, out_channels: int | None = None, **conv: Any
) -> Tensor:
    """Section 2.4.3: Σ_m |I * h_n Y_{n,m}|² for each degree."""
    responses = harmonic_responses(x, radial, basis, **conv)
    squares = responses.real.square() + responses.imag.square() if responses.is_complex() else responses.square()
    parts = squares.split([2 * n + 1 for n in range(math.isqrt(len(basis)))], dim=2)
    return _channels([part.sum(2) for part in parts], bias, out_channels, conv.get("groups", 1))


def ssb(
    x: Tensor,
    radial: Tensor,
    basis: Tensor,
    bias: Tensor | None = None,
    out_channels: int | None = None,
    log: bool = True,
    **conv: Any,
) -> Tensor:
    """The bispectrum of Oreiller et al. (2020), from a complex basis: ∫ f_a f_b f_c, with f_n = Σ_m conj(r_nm) Y_nm."""
    degree = math.isqrt(len(basis)) - 1
    parts = harmonic_responses(x, radial, basis, **conv).conj().split([2 * n + 1 for n in range(degree + 1)], dim=2)
    maps = []
    for c, b, a in itertools.product(range(degree + 1), repeat=3):
        if a <= b <= c <= a + b and (a + b + c) % 2 == 0:
            value: Any = sum(
                gaunt(a, b, c, m, k) * parts[a][:, :, a + m] * parts[b][:, :, b + k] * parts[c][:, :, c - m - k]
                for m, k in itertools.product(range(-a, a + 1), range(-b, b + 1))
                if abs(m + k) <= c
            ).real
            maps.append(
                torch.where(value < 0, -(-value).clamp(min=0).log1p(), value.clamp(min=0).log1p()) if log else value
            )
    return _channels(maps, bias, out_channels, conv.get("groups", 1))


def pooled(maps: Tensor, mask: Tensor | None = None) -> Tensor:
    """The mean over space of [B, C, *grid], weighted by a mask [B, 1, *grid]. An empty mask gives 0."""
    if mask is None:
        return maps.mean((2, 3, 4))
    total = mask.sum((2, 3, 4))
    return (maps * mask).sum((2, 3, 4)) / torch.where(total == 0, 1, total)


def global_ri(
    responses: Tensor, bias: Tensor | None = None, absolute: bool = True, mask: Tensor | None = None
) -> Tensor:
    """Section 2.5: the mean over space comes first, and the maximum over orientations second."""
    maps = responses.abs() if absolute else responses
    if bias is not None:
        maps = maps + bias[:, None, None, None, None]
    return pooled(maps.flatten(1, 2), mask).unflatten(1, maps.shape[1:3]).max(dim=2).values


def centred(x: Tensor, axis: int, spare: int) -> Tensor:
    """For a stride that would leave `spare` voxels over along an axis: the mean of each `spare + 1` neighbours."""
    return x.unfold(2 + axis, spare + 1, 1).mean(-1)


def pad(x: Tensor, widths: list[tuple[int, int]], mode: str) -> Tensor:
    """Pads (D, H, W) by `widths`, with any `padding_mode`."""
    if mode == "zeros":
        return F.pad(x, [side for width in reversed(widths) for side in width])
    name: Any = {"replicate": "edge", "circular": "wrap"}.get(mode, mode)
    for dim, width in enumerate(widths, start=2):
        x = x.index_select(dim, torch.from_numpy(np.pad(np.arange(x.shape[dim]), width, mode=name)))
    return x
