"""Checks that you can run yourself: how far a model depends on rotation, and what the reference gives for a layer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor, nn

from lri_cuda import _torch_private as private
from lri_cuda import _validate
from lri_cuda._config import Operands
from lri_cuda._config.checks import check, require_tensor
from lri_cuda._geometry.ball import voxel_size
from lri_cuda._geometry.rotations import right_angles
from lri_cuda._layer_base import GlobalPooling, Layer
from lri_cuda._operator.masks import on_output_grid
from lri_cuda._reference import Reference
from lri_cuda._turning import outputs_of, relative_error, turn, turn_exactly

__all__ = ["InvarianceReport", "invariance_report", "reference"]


def reference(layer: Layer, x: Tensor, mask: Tensor | None = None) -> Tensor:
    """What `layer(x)` should give, according to the paper's equations in plain PyTorch. It has gradients too.

    That code, `python_ref`, shares nothing with the kernels. It stores the map of every orientation, so keep `x` small.
    It computes in the layer's type, but at least in float32, and on a GPU it follows PyTorch's TF32 flags as `Conv3d`
    does. Two orientations can tie to within rounding, so compare gradients in float64. `mask` is for S-RI and G-RI.

    >>> from lri_cuda import SLRIConv3d
    >>> layer, x = SLRIConv3d(1, 2, 5).double(), torch.rand(1, 1, 8, 8, 8).double()
    >>> torch.allclose(layer(x), reference(layer, x))
    True
    """
    if not isinstance(layer, Layer):
        raise TypeError(f"layer must be one of lri_cuda's layers, got {type(layer).__name__}")
    require_tensor("x", x)
    if mask is not None:
        require_tensor("mask", mask)
        if not isinstance(layer, GlobalPooling):
            raise ValueError(f"mask is for SRIPool3d and GRIPool3d, not for {type(layer).__name__}")
    if x.dim() == 4:
        return reference(layer, x.unsqueeze(0), None if mask is None else mask.unsqueeze(0)).squeeze(0)
    x, config = private.run_pre_hooks(layer, x), layer._config("none")
    check(Operands(x, *layer._filters(), layer.bias, None), config)
    module = Reference(layer)
    weights = None if mask is None else on_output_grid(mask, x, config.window, bool(layer.centered)).to(module.dtype)
    with torch.autocast(x.device.type, enabled=False):
        return module(x.to(module.dtype), weights).to(x.dtype)


@dataclass(frozen=True)
class InvarianceReport:
    """Each error is a root mean square, relative to that of the output."""

    right_angle: float  # the worst over the right-angle rotations that map the grid to itself
    arbitrary: float  # the mean over random rotations
    interpolation: float  # the same for shifts by part of a voxel: they resample alike, but rotate nothing
    mirror: float = math.nan  # the worst over the reflections along each axis

    def __str__(self) -> str:
        return (
            f"right angles: {self.right_angle:.1e}\n"
            f"mirrors: {self.mirror:.1e}\n"
            f"arbitrary rotations: {self.arbitrary:.2%}, where interpolation alone gives {self.interpolation:.2%}"
        )


@contextmanager
def _evaluating(model: object) -> Iterator[None]:
    modes = [(module, module.training) for module in model.modules()] if isinstance(model, nn.Module) else []
    try:
        if isinstance(model, nn.Module):
            model.eval()
        with torch.no_grad():
            yield
    finally:
        for module, mode in modes:
            module.train(mode)


def _radii(grid: Sequence[int], spacing: Sequence[float]) -> Tensor:
    """Each voxel's distance from the centre, over the radius of the largest ball that fits."""
    axes = [(torch.arange(side) - (side - 1) / 2) * step for side, step in zip(grid, spacing, strict=True)]
    return torch.stack(torch.meshgrid(*axes, indexing="ij")).norm(dim=0) / min(np.multiply(grid, spacing) / 2)


def invariance_report(
    model: Callable[[Tensor], Any],
    x: Tensor,
    *,
    spacing: float | Sequence[float] = (1, 1, 1),
    angle: float | None = None,
    trials: int = 8,
    seed: int = 0,
) -> InvarianceReport:
    """Rotates `x` [B, C, D, H, W] about its centre, and compares what `model` makes of it, in eval mode.

    An output map must rotate with the input, and any other output must stay as it is. With several outputs, in lists
    or dicts, each figure is the worst.

    For arbitrary rotations, `x` fades to zero toward the largest ball that fits in it, so that nothing leaves the
    volume, and maps are compared in their inner part. The `trials` rotations are uniformly random, or by `angle`
    degrees about random axes.

    >>> from lri_cuda import SSEConv3d
    >>> invariance_report(SSEConv3d(1, 4, 7), torch.rand(1, 1, 16, 16, 16), trials=1).right_angle < 1e-5
    True
    """
    require_tensor("x", x)
    if x.dim() != 5 or not x.is_floating_point() or not x.numel():
        raise ValueError(f"x must be a floating-point tensor of shape [B, C, D, H, W], got {x.dtype} {list(x.shape)}")
    steps, trials = voxel_size(spacing), _validate.integer("trials", trials, 1, 10**6)
    if angle is not None and not np.isfinite(angle):
        raise ValueError(f"angle must be finite, got {angle}")
    rng = np.random.default_rng(seed)
    if angle is None:
        rotations = Rotation.from_quat(rng.normal(size=(trials, 4))).as_matrix()
    else:
        axes = rng.normal(size=(trials, 3))
        rotations = Rotation.from_rotvec(angle * axes / np.linalg.norm(axes, axis=1)[:, None], degrees=True).as_matrix()

    def run(x: Tensor) -> list[Tensor]:
        output = model(x)
        if not (tensors := outputs_of(output)):
            raise TypeError(
                f"the model's output must be a tensor, or a list or dict of them, got {type(output).__name__}"
            )
        return [tensor.as_subclass(Tensor) for tensor in tensors]

    with _evaluating(model):
        upright = run(x)

        def exact(matrix: np.ndarray) -> float:
            expected = [turn_exactly(output, matrix) if output.dim() == 5 else output for output in upright]
            return float(np.max(list(map(relative_error, run(turn_exactly(x, matrix)), expected))))

        turned = [exact(rotation) for rotation in right_angles() if np.allclose(abs(rotation) @ steps, steps)]
        mirrored = [exact(np.diag(signs)) for signs in 1 - 2 * np.eye(3)]

        fade = torch.sin(torch.pi / 2 * ((1 - _radii(x.shape[2:], steps)) / 0.3).clamp(0, 1)) ** 2
        x = x * fade.to(x)
        upright = run(x)
        strides = _strides(run, x, upright)

        def inner_error(
            actual: Tensor, output: Tensor, stride: np.ndarray, rotation: np.ndarray, shift: np.ndarray
        ) -> float:
            if output.dim() != 5:
                return relative_error(actual, output)
            radii = _radii(output.shape[2:], np.multiply(steps, stride).tolist())
            inner = (radii <= max(0.7, float(radii.min()))).to(output.device)
            expected = turn(output, rotation, np.multiply(steps, stride).tolist(), shift / stride)
            return relative_error(actual[..., inner], expected[..., inner])

        def resampled(rotation: np.ndarray, shift: np.ndarray) -> float:
            each = zip(run(turn(x, rotation, steps, shift)), upright, strides, strict=True)
            return float(np.max([inner_error(*three, rotation, shift) for three in each]))

        arbitrary = [resampled(rotation, np.zeros(3)) for rotation in rotations]
        shifted = [resampled(np.eye(3), shift) for shift in rng.uniform(-0.5, 0.5, (trials, 3))]
    return InvarianceReport(*map(float, (np.max(turned), np.mean(arbitrary), np.mean(shifted), np.max(mirrored))))


def _strides(run: Callable[[Tensor], list[Tensor]], x: Tensor, outputs: list[Tensor]) -> list[np.ndarray]:
    """Input voxels for each voxel of each map. Sizes alone can't tell a stride from a lack of padding; growth can."""
    grid, larger = np.array(x.shape[2:]), outputs
    if any(output.dim() == 5 and output.shape[2:] != x.shape[2:] for output in outputs):
        with suppress(RuntimeError, ValueError):  # the model takes one size only
            larger = run(x.new_zeros(*x.shape[:2], *(2 * grid)))
    strides = []
    for output, large in zip(outputs, larger, strict=True):
        sides, growth = (
            (np.array(output.shape[2:]), np.subtract(large.shape[2:], output.shape[2:]))
            if output.dim() == 5
            else (grid, grid)
        )
        ratio = grid / np.where(growth > 0, growth, sides)
        strides.append(np.where(ratio >= 1, ratio.round(), ratio))
    return strides
