"""Any of our layers as `python_ref` computes it, from the layer's settings and parameters alone."""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from lri_cuda._caches import cached
from lri_cuda._config import table_dtype
from lri_cuda._geometry.ball import Ball
from lri_cuda._layer_base import GlobalPooling, OrientedLayer
from lri_cuda._layers import SSBConv3d, SSEConv3d

# A checkout has it at the top. A wheel has it inside this package, so that it claims no further top-level name.
if TYPE_CHECKING or find_spec("lri_cuda._python_ref") is None:
    import python_ref as ref
else:
    from lri_cuda import _python_ref as ref

_PAPERS_SETS = (1, 4, 24, 72)


@cached
def _complex_basis(kernel: tuple[int, ...] | Ball, degree: int) -> np.ndarray:
    if isinstance(kernel, Ball):
        return ref.ball_basis(kernel.radius, kernel.spacing, kernel.knots, degree).numpy()
    return ref.basis(kernel, degree).numpy()


def basis_of(layer: Any) -> Tensor:
    """Complex, in float64 on the CPU."""
    return torch.from_numpy(_complex_basis(layer.ball or layer.kernel_size, layer.max_degree))


def rotations_of(layer: Any) -> Tensor:
    """The reference's own version of a named set, in the order of the layer's, so that a winner means the same."""
    own = torch.tensor(layer._rotation_set().matrices)
    if not (isinstance(layer.rotations, int) and layer.rotations in _PAPERS_SETS):
        return own
    rotations = ref.rotation_set(layer.rotations)
    if layer.mirrors:
        rotations = torch.cat([rotations, -rotations])
    order = torch.cdist(own.flatten(1), rotations.flatten(1)).argmin(1)
    assert sorted(order.tolist()) == list(range(len(rotations)))
    return rotations[order]


class Reference(nn.Module):
    """The paper as a good PyTorch user writes it: real tables built once, one conv3d, one product and one max.

    It shares the layer's parameters, and takes a batch in their type, or in float32 if that is a half type.
    """

    basis: Tensor
    steering: Tensor
    taps: Tensor

    def __init__(self, layer: Any) -> None:
        super().__init__()
        self.layer, weight = layer, layer._filters()[0]
        self.dtype = table_dtype(weight.dtype)
        with torch.device("cpu"):
            tables = self._tables()
        for name, table in tables.items():
            self.register_buffer(name, table.to(weight.device))

    def _tables(self) -> dict[str, Tensor]:
        layer: Any = self.layer
        if hasattr(layer, "weight"):
            return {"taps": ref.turned_taps(layer.kernel_size[0], rotations_of(layer))}
        if isinstance(layer, SSBConv3d):
            return {"basis": basis_of(layer).to(self.dtype.to_complex())}
        tables, degree = {"basis": ref.real_basis(basis_of(layer))}, layer.max_degree
        if isinstance(layer, OrientedLayer):
            tables["steering"] = ref.real_steering(rotations_of(layer), degree)
        return {name: table.to(self.dtype) for name, table in tables.items()}

    def _parameter(self, name: str) -> Any:
        value = getattr(self.layer, name)
        return None if value is None else value.to(self.dtype)

    def padded(self, x: Tensor) -> tuple[Tensor, dict[str, Any]]:
        """The input, centred and with any padding that `F.conv3d` can't add, and the arguments for that function."""
        layer = self.layer
        if layer.padding == "same":
            totals = [d * (k - 1) for k, d in zip(layer.kernel_size, layer.dilation, strict=True)]
            widths = [(total // 2, total - total // 2) for total in totals]
        else:
            widths = [(0, 0)] * 3 if layer.padding == "valid" else [(p, p) for p in layer.padding]
        conv = {"stride": layer.stride, "dilation": layer.dilation, "groups": layer.groups}
        for axis in range(3 if layer.centered else 0):
            side, width = x.shape[2 + axis], widths[axis][0]
            spare = (side + 2 * width - layer.dilation[axis] * (layer.kernel_size[axis] - 1) - 1) % layer.stride[axis]
            if side - spare < max(1, {"reflect": width + 1, "circular": width}.get(layer.padding_mode, 0)):
                x = ref.pad(x, [each if a == axis else (0, 0) for a, each in enumerate(widths)], layer.padding_mode)
                widths[axis] = 0, 0  # too few voxels would be left to pad, so that came first
            x = ref.centred(x, axis, spare)
        if layer.padding_mode == "zeros" and all(before == after for before, after in widths):
            return x, conv | {"padding": [before for before, _ in widths]}
        return ref.pad(x, widths, layer.padding_mode), conv

    def maps(self, x: Tensor) -> Tensor:
        """The output of SSE or SSB, or else each orientation's response: [B, out, M, *grid]."""
        layer, get, (x, conv) = self.layer, self._parameter, self.padded(x)
        if isinstance(layer, SSEConv3d):
            return ref.sse(x, get("radial"), self.basis, get("bias"), layer.out_channels, **conv)
        if isinstance(layer, SSBConv3d):
            return ref.ssb(x, get("radial"), self.basis, get("bias"), layer.out_channels, layer.log, **conv)
        if hasattr(layer, "weight"):
            return ref.g_responses(x, get("weight"), self.taps, **conv)
        return ref.s_responses(x, get("radial"), get("coefficients"), self.basis, self.steering, **conv)

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """The mask is for S-RI and G-RI, and lies on the output's grid."""
        return output_of(self.layer, self.maps(x), mask)


def output_of(layer: Any, maps: Tensor, mask: Tensor | None = None) -> Tensor:
    """The layer's output, from what `Reference.maps` gives."""
    if isinstance(layer, GlobalPooling):
        return ref.global_ri(maps, layer.bias, layer.absolute, mask)
    return ref.local_ri(maps, layer.bias, layer.absolute) if isinstance(layer, OrientedLayer) else maps
