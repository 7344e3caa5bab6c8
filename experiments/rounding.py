"""The rounding of the tensor-core kernels in bfloat16, in plain PyTorch, for training without a GPU.

The forward pass follows csrc/cuda/tensor_cores operation by operation, for the signed maximum without mirrors. The
backward pass rounds the same quantities, but adds the maps in another order.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
import torch.nn.functional as F
from torch import Tensor

from lri_cuda._config import Config, Tensors
from lri_cuda._operator import registered

_HALF = torch.bfloat16
_COSETS = list(itertools.permutations(range(3)))
_PARITIES = [1, -1, -1, 1, 1, -1]
_TO_CORNER = (math.sqrt(3) - 1) / (math.sqrt(2) - 1)


def _shell_weights(radial: Tensor, coefficients: Tensor) -> Tensor:
    """[degree, shell, filter, channel]. The round coefficient is a part of them."""
    centre, face, outer = (radial.expand(-1, -1, 3, -1) / math.sqrt(27)).permute(3, 2, 0, 1)
    shells = torch.stack([centre, face, *(face.lerp(outer, math.sqrt(square) - 1) for square in (2, 3))], 1)
    first, second = radial.new_tensor([[0, 1, 2**-0.5, 3**-0.5], [0, 1, 1 / 2, 1 / 3]])[..., None, None]
    return torch.stack([shells[0] * coefficients[:, :1], shells[1] * first, shells[2] * second])


def _steering(c: Tensor) -> Tensor:
    """[along, across or diagonal, axis, filter]"""
    axial, planar = math.sqrt(1.25) * c[:, 6], math.sqrt(3.75) * c[:, 8]
    diagonal = torch.stack([planar - axial, -planar - axial, 2 * axial])
    return torch.stack([math.sqrt(3) * c.T[[3, 1, 2]], math.sqrt(15) * c.T[[5, 7, 4]], diagonal])


def _plus(total: Tensor, factor: float, term: Tensor) -> Tensor:
    return torch.addcmul(total, term, term.new_tensor(factor))


def _folds(x: Tensor, stride: int) -> dict[str, Tensor]:
    """Of a padded input, by a letter for each axis: the middle tap, or the sum or the difference of the outer two."""
    found = {"": x}
    for axis in (2, 3, 4):
        before, found = found, {}
        for name, each in before.items():
            low, middle, high = each.unfold(axis, 3, stride).unbind(-1)
            found |= {name + "m": middle, name + "s": high + low, name + "d": high - low}
    return found


def _turned(pattern: str, axis: int) -> str:
    return pattern[3 - axis :] + pattern[: 3 - axis]


def _responses(x: Tensor, weights: Tensor, stride: int) -> list[Tensor]:
    """The round one, three along the axes, three across them, the axial and the planar one."""
    m, w = _folds(x, stride), weights.to(_HALF).float()

    def mixed(moments: Sequence[Tensor], *shells: Tensor) -> Tensor:
        stacked = torch.cat(list(moments), 1).float()
        return (torch.cat(shells, 1) @ stacked.flatten(2)).unflatten(2, stacked.shape[2:]).to(_HALF)

    shells = [[m[_turned(pattern, axis)] for axis in range(3)] for pattern in ("smm", "mss")]
    twos = [axes[0] + axes[1] for axes in shells]
    faces, edges = (two + axes[2] for two, axes in zip(twos, shells, strict=True))
    found = [mixed([m["mmm"], faces, edges, m["sss"]], *w[0])]
    for axis in range(3):
        face, first, second, corners = (m[_turned(pattern, axis)] for pattern in ("dmm", "dsm", "dms", "dss"))
        face = _plus(face, (1 - _TO_CORNER) / math.sqrt(3), corners)
        found.append(mixed([face, _plus(first + second, _TO_CORNER * math.sqrt(2 / 3), corners)], w[1, 1], w[1, 2]))
    found += [mixed([m[_turned("mdd", axis)], m[_turned("sdd", axis)]], w[2, 2], w[2, 3]) for axis in range(3)]
    found.append(mixed([_plus(two, -2, axes[2]) for two, axes in zip(twos, shells, strict=True)], w[2, 1], -w[2, 2]))
    return [*found, mixed([axes[0] - axes[1] for axes in shells], w[2, 1], -w[2, 2])]


def _by_coset(steering: Tensor) -> Tensor:
    """[coset, along, across or diagonal, axis, filter]"""
    rows = torch.stack([steering[:, coset] for coset in map(list, _COSETS)])
    rows[:, 0] *= rows.new_tensor(_PARITIES)[:, None, None]
    return rows


def _pool(r: Sequence[Tensor], steering: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The maximum without the round response, the winning coset, and the signs that the half turn gives the axes."""
    rows = _by_coset(steering)[..., None, None, None]
    peaks, turns = [], []
    for along, across, diagonal in rows:
        axial, planar = (-diagonal[2] / 2).to(_HALF), ((diagonal[0] - diagonal[1]) / 2).to(_HALF)
        first = torch.addcmul(axial * r[7], planar, r[8])
        parts = [torch.addcmul(across[a].to(_HALF) * r[4 + a], along[a].to(_HALF), r[1 + a]) for a in range(3)]
        tails = parts[1] + parts[2], parts[1] - parts[2]
        low, high = tails[0].abs() + parts[0], tails[1].abs() - parts[0]
        peaks.append(torch.maximum(low, high) + first)
        turns.append(torch.stack([low - high, *tails]))
    best, coset = torch.stack(peaks, -1).max(-1)
    lead, *tails_of_best = torch.stack(turns).gather(0, coset.expand(1, 3, *coset.shape))[0]
    one = torch.ones_like(best)
    first_sign, second_sign = one.copysign(lead), one.copysign(tails_of_best[1].where(lead < 0, tails_of_best[0]))
    return best, coset, torch.stack([first_sign, second_sign, first_sign * second_sign])


def _spread(gradient: Tensor, pattern: str, stride: int) -> Tensor:
    """The transpose of one fold."""
    for axis, letter in zip((4, 3, 2), pattern[::-1], strict=True):
        shape = list(gradient.shape)
        shape[axis] = (shape[axis] - 1) * stride + 3
        spread = gradient.new_zeros(shape)
        low, middle, high = spread.unfold(axis, 3, stride).unbind(-1)
        (middle if letter == "m" else high).copy_(gradient)
        if letter != "m":
            low.add_(gradient, alpha=1 if letter == "s" else -1)
        gradient = spread
    return gradient


def _maps(own: Tensor, steered: Tensor, stride: int) -> Iterator[tuple[int, int, Tensor]]:
    """Each degree and shell, with the gradient of its map on the padded input."""
    along, across, diagonal = steered
    terms = {
        (1, 1): [(along, "dmm")], (1, 2): [(along, "dsm"), (along, "dms")], (1, 3): [(along, "dss")],
        (2, 1): [(diagonal, "smm")], (2, 2): [(-diagonal, "mss"), (across, "mdd")], (2, 3): [(across, "sdd")],
        (0, 1): [([own] * 3, "smm")], (0, 2): [([own] * 3, "mss")],
    }  # fmt: skip
    yield from ((0, 0, _spread(own, "mmm", stride)), (0, 3, _spread(own, "sss", stride)))
    for (degree, shell), parts in terms.items():
        first, *rest = (_spread(axes[a], _turned(pattern, a), stride) for axes, pattern in parts for a in range(3))
        yield degree, shell, sum(rest, first)


class _Rounded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weights: Tensor, steering: Tensor, stride: int) -> Tensor:
        r = _responses(x, weights, stride)
        best, coset, signs = _pool(r, steering)
        ctx.save_for_backward(x, weights, steering, coset, signs, *r[1:])
        ctx.stride = stride
        return best + r[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        x, weights, steering, coset, signs, *r = ctx.saved_tensors
        signed = signs * grad
        upstream = torch.stack([signed, signed, grad.expand_as(signs)])
        index = coset.flatten(2).expand(3, 3, -1, -1, -1)
        rows = _by_coset(steering).permute(1, 2, 3, 0)[:, :, None].expand(-1, -1, len(x), -1, -1)
        steered = upstream * rows.to(_HALF).gather(4, index).view_as(upstream)

        grad_x, grad_weights, inputs = x.new_zeros(x.shape, dtype=torch.float32), torch.zeros_like(weights), x.float()
        for degree, shell, spread in _maps(grad, steered, ctx.stride):
            # With a stride, the last inputs may lie past every window.
            unread = [end for a in (4, 3, 2) for end in (0, x.shape[a] - spread.shape[a])]
            maps = F.pad(spread, unread).float().flatten(2)
            grad_x.flatten(2).add_(weights[degree, shell].to(_HALF).float().T @ maps)
            grad_weights[degree, shell] = (maps @ inputs.flatten(2).mT).sum(0)

        squares = [_plus(r[6], 3, r[7]), _plus(r[6], -3, r[7]), -2 * r[6]]
        slopes = upstream.float() * torch.stack([*r[:6], *squares]).view_as(upstream)
        sums = rows.new_zeros(rows.shape).scatter_add_(4, index, slopes.flatten(4)).sum(2).permute(3, 0, 1, 2)
        sums[:, 2] /= 6
        return grad_x.to(_HALF), grad_weights, torch.func.vjp(_by_coset, steering)[1](sums)[0], None


def rounded_conv(operands: Tensors, config: Config) -> Tensor:
    """It takes and gives float32, and rounds them as autocast would."""
    x, radial, coefficients, bias, _ = operands
    covered = config._replace(kind="s_lri", size=(3,) * 3, ball="", degree=2, rotations="24", absolute=False)
    if config != covered._replace(stride=config.stride[:1] * 3, dilation=(1,) * 3, groups=1) or coefficients is None:
        raise ValueError(f"the rounding is reproduced only for the layers that make_equivariant makes, got {config}")
    padded = F.pad(x.to(_HALF), [config.padding[axis + side] for axis in (2, 1, 0) for side in (0, 3)])
    output = _Rounded.apply(padded, _shell_weights(radial, coefficients), _steering(coefficients), config.stride[0])
    return (output if bias is None else output + bias.to(_HALF)[:, None, None, None]).float()


@contextmanager
def tensor_core_rounding() -> Iterator[None]:
    """While this lasts, all layers of size 3 round as the tensor-core kernels do."""
    conv = registered.conv

    def chosen(operands: Tensors, config: Config) -> Tensor:
        return (rounded_conv if config.size == (3, 3, 3) else conv)(operands, config)

    with mock.patch.object(registered, "conv", chosen):
        yield
