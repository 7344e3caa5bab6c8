"""The public layers. Pickles name this module, so it keeps its name."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from lri_cuda._config.arguments import Rotations, Size
from lri_cuda._geometry.ball import Ball
from lri_cuda._kinds import ssb_kind
from lri_cuda._layer_base import Convolution, GlobalPooling, HarmonicLayer, OrientedConvolution


class SLRIConv3d(OrientedConvolution, HarmonicLayer):
    """The strongest response of each steerable filter over a set of rotations.

        r[o, j] = Σ_i Σ_q radial[o, i, n(j), q] · (x[i] ⋆ basis[j, q])
        out[o]  = max_R |Σ_j (D(R)·coefficients[o])_j · r[o, j]| + bias[o]

    Here o is an output channel and i an input channel. j counts the spherical harmonics, and n(j) is the degree of
    harmonic j. q counts the knots: the radii between which a radial profile is linear. `basis[j, q]` is harmonic j on
    the shell around knot q, and ⋆ is `Conv3d`'s cross-correlation. R runs over the rotations, and D(R) is the Wigner
    matrix, which maps a filter's coefficients to those of the same filter rotated by R.

    The leading arguments are those of `nn.Conv3d`; `kernel_size` may also be a `Ball`.

    Args:
        max_degree: the highest degree N of the spherical harmonics, up to 8. By default 3, or less in a small kernel.
        rotations: 1, 4, a multiple of 24 up to 4,608, or a [M, 3, 3] tensor.
        separable: one radial profile for all degrees.
        absolute: if false, the signed maximum.
        mirrors: also try each filter's mirror images, so that the layer is equivariant to reflections too.
        centered: if true, a strided layer is equivariant on inputs of every size. Where the stride would leave r voxels
            over, each r + 1 neighbours are averaged first. If false, it samples as `Conv3d` does. So it does by
            default, but then it warns once if voxels are left over.

    >>> SLRIConv3d(1, 4, 7, padding="same", rotations=72)(torch.rand(2, 1, 16, 16, 16)).shape
    torch.Size([2, 4, 16, 16, 16])
    """

    _kind = "s_lri"
    coefficients: Tensor

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size | Ball,
        stride: Size = 1,
        padding: Size | str = 0,
        dilation: Size = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        device: Any = None,
        dtype: torch.dtype | None = None,
        *,
        max_degree: int | None = None,
        rotations: Rotations = 24,
        separable: bool = False,
        absolute: bool = True,
        mirrors: bool = False,
        centered: bool | None = None,
    ) -> None:
        super().__init__(
            in_channels, out_channels, kernel_size, stride, padding, dilation, groups, bias, padding_mode, device,
            dtype, max_degree=max_degree, rotations=rotations, separable=separable, absolute=absolute, mirrors=mirrors,
            centered=centered,
        )  # fmt: skip


class SSEConv3d(Convolution, HarmonicLayer):
    """The solid spherical energy of each degree of each filter. It needs no set of rotations.

        out[o·(N + 1) + n] = Σ_m r[o, n² + n + m]² + bias

    Here o is a filter, n a degree from 0 to N = `max_degree`, and m runs over its 2n + 1 spherical harmonics. r[o, j]
    is the input convolved with harmonic j times the filter's radial profile. `SLRIConv3d` defines it, and the
    arguments. The layer returns exactly `out_channels` channels: the last filter of each group drops the degrees that
    don't fit.

    >>> layer = SSEConv3d(1, 6, 7)
    >>> layer.radial.shape, layer(torch.rand(1, 9, 9, 9)).shape
    (torch.Size([2, 1, 4, 7]), torch.Size([6, 3, 3, 3]))
    """

    _kind = "sse"

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size | Ball,
        stride: Size = 1,
        padding: Size | str = 0,
        dilation: Size = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        device: Any = None,
        dtype: torch.dtype | None = None,
        *,
        max_degree: int | None = None,
        separable: bool = False,
        centered: bool | None = None,
    ) -> None:
        super().__init__(
            in_channels, out_channels, kernel_size, stride, padding, dilation, groups, bias, padding_mode, device,
            dtype, max_degree=max_degree, separable=separable, centered=centered,
        )  # fmt: skip


class SSBConv3d(Convolution, HarmonicLayer):
    """The solid spherical bispectrum of each filter. Unlike SSE, it sees how the degrees lie to each other.

        out[o·T + t] = s(∫ f_a · f_b · f_c over the sphere) + bias,   f_n = Σ_m r[o, n² + n + m] · Y_nm

    Here o is a filter, Y_nm is spherical harmonic m of degree n, and r[o, n² + n + m] is the input convolved with that
    harmonic times the filter's radial profile. t counts the T triples of degrees (a, b, c). They have a ≤ b ≤ c ≤ a + b
    and an even sum, and are ordered by c, then b, then a: 000; 011; 112, 022, 222; 123, 033, 233; and so on. The layer
    needs no set of rotations. Its other arguments are as in `SSEConv3d`.

    Args:
        log: s(v) is sign(v) · log(1 + |v|), which tames the third power. If false, it is v.

    >>> layer = SSBConv3d(1, 16, 7)
    >>> layer.radial.shape, layer(torch.rand(1, 9, 9, 9)).shape
    (torch.Size([2, 1, 4, 7]), torch.Size([16, 3, 3, 3]))
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size | Ball,
        stride: Size = 1,
        padding: Size | str = 0,
        dilation: Size = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        device: Any = None,
        dtype: torch.dtype | None = None,
        *,
        max_degree: int | None = None,
        separable: bool = False,
        log: bool = True,
        centered: bool | None = None,
    ) -> None:
        self._kind = ssb_kind(log)
        super().__init__(
            in_channels, out_channels, kernel_size, stride, padding, dilation, groups, bias, padding_mode, device,
            dtype, max_degree=max_degree, separable=separable, centered=centered,
        )  # fmt: skip

    @property
    def log(self) -> bool:
        """Whether the output is the signed logarithm."""
        return self._kind == ssb_kind(True)


class GLRIConv3d(OrientedConvolution):
    """The strongest response of each free cubic kernel over 1, 4 or all 24 of the rotations by multiples of 90°.

        out[o] = max_R |Σ_i x[i] ⋆ weight[o, i] rotated by R| + bias[o]

    Here o is an output channel, i an input channel, R a rotation, and ⋆ is `Conv3d`'s cross-correlation.

    The leading arguments are those of `nn.Conv3d`. The others are as in `SLRIConv3d`.

    >>> GLRIConv3d(1, 2, 3).orientation(torch.rand(1, 1, 4, 4, 4)).shape
    torch.Size([1, 2, 2, 2, 2])
    """

    _kind = "g_lri"
    weight: Tensor

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size,
        stride: Size = 1,
        padding: Size | str = 0,
        dilation: Size = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        device: Any = None,
        dtype: torch.dtype | None = None,
        *,
        rotations: int = 24,
        absolute: bool = True,
        mirrors: bool = False,
        centered: bool | None = None,
    ) -> None:
        super().__init__(
            in_channels, out_channels, kernel_size, stride, padding, dilation, groups, bias, padding_mode, device,
            dtype, rotations=rotations, absolute=absolute, mirrors=mirrors, centered=centered,
        )  # fmt: skip


class SRIPool3d(GlobalPooling, HarmonicLayer):
    """Global invariance with the filters of `SLRIConv3d`: one orientation for the whole volume.

        out[b, o] = max_R mean over space of |response to filter o rotated by R|

    Call it as `layer(x, mask=None)`, with a mask as in `SLRIConv3d.pooled`.

    >>> SRIPool3d(1, 4, 7)(torch.rand(2, 1, 16, 16, 16)).shape
    torch.Size([2, 4])
    """

    _kind = "s_lri"
    coefficients: Tensor

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size | Ball,
        stride: Size = 1,
        padding: Size | str = 0,
        dilation: Size = 1,
        groups: int = 1,
        bias: bool = False,
        padding_mode: str = "zeros",
        device: Any = None,
        dtype: torch.dtype | None = None,
        *,
        max_degree: int | None = None,
        rotations: Rotations = 24,
        separable: bool = False,
        absolute: bool = True,
        mirrors: bool = False,
        centered: bool | None = None,
    ) -> None:
        super().__init__(
            in_channels, out_channels, kernel_size, stride, padding, dilation, groups, bias, padding_mode, device,
            dtype, max_degree=max_degree, rotations=rotations, separable=separable, absolute=absolute, mirrors=mirrors,
            centered=centered,
        )  # fmt: skip


class GRIPool3d(GlobalPooling):
    """As `SRIPool3d`, with the filters of `GLRIConv3d`.

    >>> GRIPool3d(1, 4, 3)(torch.rand(2, 1, 8, 8, 8), torch.rand(2, 1, 8, 8, 8) > 0.5).shape
    torch.Size([2, 4])
    """

    _kind = "g_lri"
    weight: Tensor

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size,
        stride: Size = 1,
        padding: Size | str = 0,
        dilation: Size = 1,
        groups: int = 1,
        bias: bool = False,
        padding_mode: str = "zeros",
        device: Any = None,
        dtype: torch.dtype | None = None,
        *,
        rotations: int = 24,
        absolute: bool = True,
        mirrors: bool = False,
        centered: bool | None = None,
    ) -> None:
        super().__init__(
            in_channels, out_channels, kernel_size, stride, padding, dilation, groups, bias, padding_mode, device,
            dtype, rotations=rotations, absolute=absolute, mirrors=mirrors, centered=centered,
        )  # fmt: skip
