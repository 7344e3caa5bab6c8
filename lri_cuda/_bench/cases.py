"""The named cases."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lri_cuda._geometry.ball import Ball
from lri_cuda._kinds.bispectrum import triples
from lri_cuda._layers import GLRIConv3d, SLRIConv3d, SSBConv3d, SSEConv3d

OPERATORS = ("S-LRI", "SSE", "G-LRI", "SSB")


@dataclass(frozen=True)
class Case:
    name: str
    shape: tuple[int, ...]
    filters: int
    size: int
    degree: int
    rotations: int
    stride: int = 1
    same: bool = False
    input_gradient: bool = False
    groups: int = 1
    operator: str = "S-LRI"
    mirrors: bool = False
    absolute: bool = True
    thick: bool = False  # for thick slices, the kernel and the stride leave D alone
    radius: float = 0  # if set, the harmonic layers take a ball of that many voxels, which has this size
    trains: bool = True  # or it has only a forward pass

    def __str__(self) -> str:
        settings = [
            f"{self.operator} from {self.shape[1]} channel{'s' * (self.shape[1] > 1)} to {self.filters} filters"
        ]
        settings.append(f"size {self.kernel_size if self.thick else self.size}")
        settings += [f"a ball of radius {self.radius:g}"] if self._ball else []
        settings += [f"stride {self.conv['stride'] if self.thick else self.stride}"] if self.stride > 1 else []
        settings += [f"{self.groups} groups"] if self.groups > 1 else []
        settings += [f"degree {self.degree}"] if self.operator != "G-LRI" else []
        settings += [f"{self._rotations} rotations"] if self.operator in ("S-LRI", "G-LRI") else []
        return f"{', '.join(settings)}, on {'×'.join(map(str, self.shape))}"

    @property
    def _rotations(self) -> int:
        return min(self.rotations, 24) if self.operator == "G-LRI" else self.rotations

    @property
    def _ball(self) -> Ball | None:
        return Ball(self.radius) if self.radius and self.operator != "G-LRI" else None

    @property
    def kernel_size(self) -> tuple[int, int, int]:
        return 1 if self.thick else self.size, self.size, self.size

    @property
    def conv(self) -> dict[str, Any]:
        stride = 1 if self.thick else self.stride, self.stride, self.stride
        padding = tuple(side // 2 if self.same else 0 for side in self.kernel_size)
        return {"stride": stride, "padding": padding, "groups": self.groups}

    def layer(self) -> SLRIConv3d | SSEConv3d | SSBConv3d | GLRIConv3d:
        channels, shared = self.shape[1], dict(self.conv)
        shared.update(kernel_size=self._ball or self.kernel_size, centered=False)  # it samples as Conv3d does
        oriented: dict[str, Any] = dict(shared, absolute=self.absolute, mirrors=self.mirrors)
        if self.operator == "SSE":
            return SSEConv3d(channels, self.filters * (self.degree + 1), max_degree=self.degree, **shared)
        if self.operator == "SSB":
            return SSBConv3d(channels, self.filters * len(triples(self.degree)), max_degree=self.degree, **shared)
        if self.operator == "G-LRI":
            return GLRIConv3d(channels, self.filters, rotations=self._rotations, **oriented)
        return SLRIConv3d(channels, self.filters, max_degree=self.degree, rotations=self.rotations, **oriented)

    def input(self, device: torch.device) -> Tensor:
        return torch.randn(self.shape, device=device, requires_grad=self.input_gradient)


CASES = {
    case.name: case
    for case in (
        Case("texture", (8, 1, 32, 32, 32), 2, 7, 3, 72),
        Case("nodule", (8, 1, 64, 64, 64), 4, 9, 2, 72, stride=2),
        Case("wide5", (2, 16, 32, 32, 32), 16, 5, 2, 24, same=True, input_gradient=True),
        Case("wide3", (2, 32, 32, 32, 32), 32, 3, 2, 24, same=True, input_gradient=True),
        Case("wide5-64", (1, 64, 24, 24, 24), 64, 5, 2, 24, same=True, input_gradient=True),
        Case("deep128", (2, 128, 16, 16, 16), 128, 3, 2, 24, same=True, input_gradient=True),
        Case("deep320", (2, 320, 8, 8, 8), 320, 3, 2, 24, same=True, input_gradient=True),
        Case("top", (2, 32, 128, 128, 128), 32, 3, 2, 24, same=True, input_gradient=True),
        Case("top-join", (2, 64, 128, 128, 128), 32, 3, 2, 24, same=True, input_gradient=True),
        Case("top-stem", (2, 1, 128, 128, 128), 32, 3, 2, 24, same=True),
        Case("top-down", (2, 32, 128, 128, 128), 64, 3, 2, 24, stride=2, same=True, input_gradient=True),
        Case("second", (2, 64, 64, 64, 64), 64, 3, 2, 24, same=True, input_gradient=True),
        Case("thick", (2, 32, 32, 256, 256), 32, 3, 2, 24, same=True, input_gradient=True, thick=True),
        Case("thick-down", (2, 32, 32, 256, 256), 64, 3, 2, 24, stride=2, same=True, input_gradient=True, thick=True),
        Case("down", (2, 32, 32, 32, 32), 64, 3, 2, 24, stride=2, same=True, input_gradient=True),
        Case("odd", (2, 33, 31, 29, 27), 35, 3, 2, 24, same=True, input_gradient=True),
        Case("patch", (2, 1, 96, 96, 96), 96, 4, 3, 24, stride=4),
        Case("tiny", (1, 2, 1, 1, 1), 2, 3, 2, 24, same=True, input_gradient=True),
        Case("stem", (1, 1, 48, 48, 48), 32, 3, 2, 24, same=True),
        Case("depthwise", (1, 64, 32, 32, 32), 64, 5, 2, 24, same=True, input_gradient=True, groups=64),
        Case("ball", (2, 1, 48, 48, 48), 4, 19, 3, 72, same=True, radius=8),
        Case("memory", (1, 1, 128, 128, 128), 4, 7, 3, 72, same=True),
        Case("scan", (1, 1, 300, 512, 512), 4, 7, 3, 72, same=True, trains=False),
    )
}
SHORT_SET = ("texture", "nodule", "wide3", "deep128")  # which takes about a minute
