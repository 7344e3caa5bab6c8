"""Our layer and what it is measured against, and the precision in which each runs."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lri_cuda._bench import timing
from lri_cuda._bench.cases import Case
from lri_cuda._layers import SSBConv3d
from lri_cuda._precision import float32_as
from lri_cuda._reference import Reference, basis_of, ref


class Precision(NamedTuple):
    """By default PyTorch's own, which on a GPU is TF32 in cuDNN and float32 in all else."""

    dtype: torch.dtype = torch.float32  # a half type means autocast
    tf32: bool = False  # in matrix products too

    def autocast(self, module: nn.Module, device: torch.device) -> Callable[[Tensor], Any]:
        if self.dtype == torch.float32:
            return module
        return torch.autocast(device.type, self.dtype, cache_enabled=False)(module.__call__)

    def call(self, module: nn.Module, x: Tensor, train: bool) -> timing.Call:
        """A training step, or a forward pass."""
        run = self.autocast(module.train(train), x.device)
        call = timing.step(module, x, run) if train else timing.forward(run, x)
        return float32_as("tf32", torch.backends.cuda.matmul)(call) if self.tf32 else call  # type: ignore[operator]


class Contender(NamedTuple):
    build: Callable[[Case, nn.Module], nn.Module]  # from the case and our layer
    precision: Precision = Precision()
    layouts: tuple[str, ...] = ("contiguous_format",)  # it is timed in each of these, and the fastest counts


class _RealBispectrum(Reference):
    """The reference's complex sums would be no fair baseline for SSB."""

    def _tables(self) -> dict[str, Tensor]:
        return {"basis": ref.real_basis(basis_of(self.layer)).to(self.dtype)}

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        layer, config, (x, conv) = self.layer, self.layer._config("none"), self.padded(x)
        responses = ref.harmonic_responses(x, layer.radial, self.basis, **conv)
        maps = config.record.pooling.pool(responses.flatten(3), config.degree, config.absolute).flatten(1, 2)
        return (maps + layer.bias[:, None]).unflatten(2, responses.shape[3:])


def _ours(case: Case, layer: nn.Module) -> nn.Module:
    return layer


def reference(case: Case, layer: nn.Module) -> nn.Module:
    return (_RealBispectrum if isinstance(layer, SSBConv3d) else Reference)(copy.deepcopy(layer))


def _conv3d(case: Case, layer: nn.Module) -> nn.Module:
    return nn.Conv3d(case.shape[1], case.filters, case.kernel_size, **case.conv)


CONTENDERS = {
    "ours": Contender(_ours),
    "reference": Contender(reference),
    "Conv3d": Contender(_conv3d, layouts=("contiguous_format", "channels_last_3d")),
}
