"""What a module's sliding window means for equivariance. It must be alike along all axes, and mirror symmetric."""

from __future__ import annotations

from torch import nn

from lri_cuda._config.window import Window
from lri_cuda._layer_base import Layer
from lri_cuda._networks.resampling import WINDOWED, UpsampledConv3d

UNEQUAL = "its size, stride, dilation or padding differs between axes"


def _along_axes(module: nn.Module) -> list[tuple[object, ...]]:
    if isinstance(module, UpsampledConv3d):
        return list(zip(module.factor, module.growth, strict=True))
    if (
        isinstance(module, nn.Upsample)
        and isinstance(scale := module.scale_factor or module.size, tuple)
        and len(scale) == 3
    ):
        return [(factor,) for factor in scale]
    if not isinstance(module, WINDOWED):
        return [()] * 3
    size, stride, padding, dilation = Window.of(module)
    spacing = module.ball.spacing if isinstance(module, Layer) and module.ball else (1,) * 3
    return list(zip(size, stride, padding[:3], dilation, spacing, strict=True))


def differs_between_axes(module: nn.Module) -> bool:
    return len(set(_along_axes(module))) > 1


def alike_axes(model: nn.Module) -> list[bool]:
    """For each axis, whether all windows treat the other two alike, as equivariance to 90° about it needs."""
    found = [_along_axes(module) for module in model.modules()]
    return [all(axes[a - 1] == axes[a - 2] for axes in found) for a in range(3)]


def remaining_symmetry(alike: list[bool]) -> str:
    kept = f"8 rotations that keep its slice axis, {'DHW'[alike.index(True)]}" if any(alike) else "4 half turns"
    return f"its kernels or strides differ between axes, so it is equivariant to only the {kept}"


def lopsided(module: nn.Module) -> list[str]:
    if isinstance(module, WINDOWED) and (padding := Window.of(module).padding)[:3] != padding[3:]:
        return ["padding='same' pads an even kernel on one side more than the other"]
    return []


def untiled(module: nn.Module, grid: tuple[int, ...] | None) -> list[str]:
    """Why its windows may not lie symmetrically on an input of this size, or of any."""
    if isinstance(module, nn.ConvTranspose3d) and (module.kernel_size, module.stride) != ((1, 1, 1), (1, 1, 1)):
        return ["a transposed convolution is not equivariant"]
    if not isinstance(module, WINDOWED) or max((window := Window.of(module)).stride) == 1:
        return []
    if isinstance(module, Layer) and module.centered:
        return []
    size, stride, reach = (
        window.size,
        window.stride,
        [-window.travel(a, 0) for a in range(3)],
    )  # the least side it tiles
    if grid is None and any((size[a], reach[a]) != (stride[a], stride[a]) for a in range(3)):
        return [f"stride {stride[0]} tiles only inputs of {stride[0]}·n + {reach[0] % stride[0]} voxels a side"]
    if grid is not None and any(window.travel(a, grid[a]) % stride[a] for a in range(3)):
        return [f"stride {stride} doesn't tile its input of {list(grid)} voxels"]
    return []
