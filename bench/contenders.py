"""Our layer and what it is measured against, each as a module."""

from __future__ import annotations

import copy
import importlib.util
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import python_ref as ref
from bench.cases import Case
from python_ref.operators import harmonic_responses

NAMES = ("ours", "reference", "compiled", "Conv3d", "e3nn", "escnn SO(3)", "escnn octahedral", "mirrors")


class Reference(nn.Module):
    """The paper as a good PyTorch user writes it: real tables built once, one conv3d, one product, one max."""

    basis: Tensor
    steering: Tensor
    taps: Tensor

    def __init__(self, case: Case, layer: Any) -> None:
        super().__init__()
        self.case, self.layer = case, copy.deepcopy(layer)
        rotations = (
            torch.eye(3)[None]
            if case.operator in ("SSE", "SSB")
            else copy.deepcopy(layer).cpu().double().rotation_matrices
        )
        if case.operator == "G-LRI":
            self.register_buffer("taps", ref.turned_taps(case.size, rotations))
        else:
            basis, steering = ref.real_tables((case.size,) * 3, case.degree, rotations)
            self.register_buffer("basis", basis.float())
            self.register_buffer("steering", steering.float())

    def forward(self, x: Tensor) -> Tensor:
        layer, conv = self.layer, self.case.conv
        if self.case.operator == "SSE":
            return ref.sse(x, layer.radial, self.basis, layer.bias, **conv)
        if self.case.operator == "SSB":  # the reference's complex sums would be no fair baseline
            responses = harmonic_responses(x, layer.radial, self.basis, **conv)
            config = layer._config("none")
            maps = (
                config.record.pooling.pool(responses.flatten(3), config.degree, config.absolute).flatten(1, 2)
                + layer.bias[:, None]
            )
            return maps.unflatten(2, responses.shape[3:])
        if self.case.operator == "G-LRI":
            return ref.local_ri(ref.g_responses(x, layer.weight, self.taps, **conv), layer.bias)
        return ref.local_ri(
            ref.s_responses(x, layer.radial, layer.coefficients, self.basis, self.steering, **conv), layer.bias
        )


class E3nnEnergies(nn.Module):
    """An e3nn kernel, one conv3d, and the energy of each irreducible representation."""

    radial: Tensor
    harmonics: Tensor

    def __init__(self, case: Case) -> None:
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

    def __init__(self, case: Case, continuous: bool) -> None:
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


@contextmanager
def precision(name: str) -> Iterator[None]:
    """How a contender runs on a GPU. All keep PyTorch's defaults, TF32 in cuDNN alone, unless their name says more."""
    before = torch.backends.cuda.matmul.allow_tf32
    torch.backends.cuda.matmul.allow_tf32 = name.endswith("TF32")
    try:
        with torch.autocast("cuda", torch.bfloat16, cache_enabled=False) if name.endswith("bf16") else nullcontext():
            yield
    finally:
        torch.backends.cuda.matmul.allow_tf32 = before


def with_precisions(names: Sequence[str], device: torch.device) -> list[str]:
    more = {"ours": ["ours TF32", "ours bf16"], "Conv3d": ["Conv3d bf16"]} if device.type == "cuda" else {}
    return [each for name in names for each in (name, *more.get(name, ()))]


def installed(name: str) -> bool:
    return not name.startswith(("e3nn", "escnn")) or importlib.util.find_spec(name.split()[0]) is not None


def build(name: str, case: Case, layer: nn.Module) -> nn.Module:
    if name.startswith("ours"):
        return layer
    if name == "mirrors":
        return replace(case, mirrors=True).layer()
    if name == "reference":
        return Reference(case, layer)
    if name == "compiled":
        torch.compiler.reset()
        return torch.compile(Reference(case, layer), dynamic=False)  # type: ignore[return-value]
    if name.startswith("Conv3d"):
        return nn.Conv3d(case.shape[1], case.filters, case.size, **case.conv)
    return E3nnEnergies(case) if name == "e3nn" else Escnn(case, continuous="SO(3)" in name)
