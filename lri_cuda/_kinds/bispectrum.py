"""The integrals of the products of three degrees: SSB."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from lri_cuda._caches import cached
from lri_cuda._geometry.harmonics import real_harmonics, without_dust
from lri_cuda._kinds.records import Pooling, constant


def triples(degree: int) -> list[tuple[int, int, int]]:
    """The triples of degrees that have a nonzero integral, in the order of their output channels."""
    return [(a, b, c) for c in range(degree + 1) for b in range(c + 1) for a in range(c - b, b + 1, 2)]


def _orders(n: int) -> slice:
    return slice(n * n, (n + 1) ** 2)


@cached
def _couplings(a: int, b: int, c: int) -> np.ndarray:
    """[2a + 1, 2b + 1, 2c + 1]: the integrals of three harmonics, by a rule that is exact for their product."""
    count = a + b + c + 1
    (heights, weights), angles = np.polynomial.legendre.leggauss(count), 2 * np.pi * np.arange(count) / count
    rings = np.sqrt(1 - heights**2)[:, None]
    points = np.stack(np.broadcast_arrays(rings * np.cos(angles), rings * np.sin(angles), heights[:, None]), axis=-1)
    factors = [real_harmonics(points, c)[..., _orders(n)] for n in (a, b, c)]
    return without_dust(np.einsum("z,zai,zaj,zak->ijk", weights * 2 * np.pi / count, *factors))


class Bispectrum(Pooling):
    name, oriented, overflows_half = "bispectrum", False, True

    def __init__(self, log: bool) -> None:
        self.option = int(log)
        if log:  # the norms keep the scale, so it need not start large, which makes a U-Net learn slowly
            self.gains_with_norms = (0.3, 0.09)

    def settings(self) -> dict[str, str]:
        return {"log": str(bool(self.option))}

    def channels(self, degree: int) -> int:
        return len(triples(degree))

    def pool(self, maps: Tensor, degree: int, absolute: bool) -> Tensor:
        channels = []
        for a, b, c in triples(degree):
            second, third = maps[:, :, _orders(b)], maps[:, :, _orders(c)]
            pairs = [((constant(part, maps) @ third) * second).sum(2) for part in _couplings(a, b, c)]
            channels.append((torch.stack(pairs, dim=2) * maps[:, :, _orders(a)]).sum(2))
        values = torch.stack(channels, dim=2)
        if not self.option:
            return values
        sign = 1 - 2 * (values < 0).to(values.dtype)  # `sign` would lose the gradient at 0
        return sign * torch.log1p(sign * values)

    def plain_maps(self, degree: int, given: int) -> int:
        return super().plain_maps(degree, given) + sum((2 * a + 1) * (2 * b + 3) + 6 for a, b, _ in triples(degree))

    def multiply_adds(self, degree: int, cosets: int) -> int:
        # Equal degrees share their permutations.
        shared = {1: 6, 2: 2, 3: 1}
        return sum(2 * -(-int(np.count_nonzero(_couplings(*t))) // shared[len(set(t))]) for t in triples(degree))

    def profile_scale(self, channels: int, values: int, taps: float, degree: int) -> float:
        if self.option:  # small values are cubed, and would die in a stack. The logarithm holds the large ones
            return 3 / math.sqrt(channels)
        return 1 / math.sqrt(4 * channels * max(taps, 2 * degree + 1))  # as for the energies
