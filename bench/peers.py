"""Further contenders for the manual's tables: other libraries, a compiled reference, and other precisions."""

from __future__ import annotations

import importlib.util
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lri_cuda._bench import contenders
from lri_cuda._bench.cases import Case
from lri_cuda._bench.contenders import Contender, Precision


class E3nnEnergies(nn.Module):
    """An e3nn kernel, one conv3d, and the energy of each irreducible representation."""

    radial: Tensor
    harmonics: Tensor

    def __init__(self, case: Case, layer: nn.Module) -> None:
        from e3nn import math, o3

        super().__init__()
        self.case = case
        axis = torch.arange(case.size) - (case.size - 1) / 2
        points = torch.cartesian_prod(axis, axis, axis)
        knots = (case.size + 1) // 2
        radial = math.soft_one_hot_linspace(
            points.norm(dim=1), 0, case.size / 2, knots, basis="smooth_finite", cutoff=True
        )
        self.register_buffer("radial", radial)
        self.register_buffer("harmonics", o3.spherical_harmonics(list(range(case.degree + 1)), points, normalize=True))
        self.weight = nn.Parameter(torch.randn(case.filters, case.degree + 1, case.shape[1], knots))

    def forward(self, x: Tensor) -> Tensor:
        orders = [2 * n + 1 for n in range(self.case.degree + 1)]
        profiles = torch.cat([self.weight[:, n : n + 1].expand(-1, count, -1, -1) for n, count in enumerate(orders)], 1)
        kernel = (profiles @ self.radial.T) * self.harmonics.T[:, None]
        maps = F.conv3d(x, kernel.flatten(0, 1).unflatten(2, (self.case.size,) * 3), **self.case.conv)
        squares = maps.square().unflatten(1, (self.case.filters, -1))
        return torch.stack([part.sum(2) for part in squares.split(orders, 2)], 2).flatten(1, 2)


class Escnn(nn.Module):
    """An escnn convolution of scalar fields, then its invariant pooling: norms for SO(3), a maximum for the cube."""

    def __init__(self, case: Case, layer: nn.Module, continuous: bool) -> None:
        import escnn

        super().__init__()
        space = escnn.gspaces.rot3dOnR3(maximum_frequency=case.degree) if continuous else escnn.gspaces.octaOnR3()
        fields = [space.irrep(n) for n in range(case.degree + 1)] if continuous else [space.regular_repr]
        self.source = escnn.nn.FieldType(space, [space.trivial_repr] * case.shape[1])
        target = escnn.nn.FieldType(space, [field for field in fields for _ in range(case.filters)])
        self.conv = escnn.nn.R3Conv(self.source, target, case.size, bias=False, **case.conv)
        self.pool = escnn.nn.NormPool(target) if continuous else escnn.nn.GroupPooling(target)

    def forward(self, x: Tensor) -> Tensor:
        return self.pool(self.conv(self.source(x))).tensor


def _compiled(case: Case, layer: nn.Module) -> nn.Module:
    torch.compiler.reset()
    return torch.compile(contenders.reference(case, layer), dynamic=False)  # type: ignore[return-value]


def _with_mirrors(case: Case, layer: nn.Module) -> nn.Module:
    return replace(case, mirrors=True).layer()


LIBRARIES = {
    "e3nn": Contender(E3nnEnergies),
    "escnn SO(3)": Contender(partial(Escnn, continuous=True)),
    "escnn octahedral": Contender(partial(Escnn, continuous=False)),
}
ALL = {**contenders.CONTENDERS, "compiled": Contender(_compiled), **LIBRARIES, "mirrors": Contender(_with_mirrors)}
OTHERS = list(ALL)[1:]
_BFLOAT16 = Precision(torch.bfloat16)
_ON_A_GPU = {"ours": {"TF32": Precision(tf32=True), "bf16": _BFLOAT16}, "Conv3d": {"bf16": _BFLOAT16}}


def installed(names: Iterable[str]) -> dict[str, Contender]:
    return {name: ALL[name] for name in names if name not in LIBRARIES or importlib.util.find_spec(name.split()[0])}


def with_precisions(chosen: dict[str, Contender], device: torch.device) -> dict[str, Contender]:
    """On a GPU, our layer and Conv3d also run in the lower precisions."""
    found: dict[str, Contender] = {}
    for name, each in chosen.items():
        more = _ON_A_GPU.get(name, {}) if device.type == "cuda" else {}
        found |= {name: each} | {f"{name} {word}": each._replace(precision=how) for word, how in more.items()}
    return found
