"""A layer over a whole scan."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import nn

from lri_cuda._scans import patches
from lri_cuda._scans.formats.nifti import is_sheared
from lri_cuda._scans.messages import progress
from lri_cuda._scans.volume import Scan

_SLAB = 32  # planes between two updates of the progress bar


def _halo(layer: Any) -> list[int]:
    """How far the layer's window reaches from its centre along each axis."""
    spans = np.multiply(layer.dilation, np.subtract(layer.kernel_size, 1)) + 1
    pads = layer.padding != "valid" and (spans.max() > 1 if layer.padding == "same" else any(layer.padding))
    if max(layer.stride) > 1 or pads or not all(spans % 2):
        raise ValueError("make_layer must give a layer with stride 1, no padding and an odd size")
    return (spans // 2).tolist()


@torch.no_grad()
def filter_scan(scan: Scan, make_layer: Callable[[tuple[float, ...]], nn.Module]) -> np.ndarray:
    # S-LRI tells a pattern from its mirror image, so every scan is brought to right-handed axes.
    patch = patches.around(scan, None, 0).unsheared()
    layer = make_layer(patch.spacing)
    halo, ball = _halo(layer), getattr(layer, "ball", None)
    if ball is not None and not np.allclose(ball.spacing, patch.spacing, rtol=1e-3):
        raise ValueError(
            f"make_layer gave a Ball of spacing {ball.spacing}, but the voxels are {patch.spacing}: "
            "build it with the spacing that make_layer gets"
        )
    padded, starts = (
        torch.from_numpy(np.pad(patch.data, [(h, h) for h in halo], "symmetric"))[None],
        range(0, len(patch.data), _SLAB),
    )
    slabs = [
        layer(padded[:, start : start + _SLAB + 2 * halo[0]].to(next(layer.parameters()))).float().cpu()
        for start in progress(starts, "filtering", len(starts))
    ]
    maps = torch.cat(slabs, dim=1).numpy()
    result = _on_the_scans_grid(maps, patch, scan)
    result[~np.isfinite(scan.data) if scan._padding is None else scan._padding] = np.nan  # nothing was measured there
    return result


def _on_the_scans_grid(maps: np.ndarray, patch: patches.Patch, scan: Scan) -> np.ndarray:
    from nibabel import orientations

    if is_sheared(scan.affine):
        matrix = np.linalg.solve(patch.affine, scan.affine)
        return np.stack(
            [ndimage.affine_transform(values, matrix, output_shape=scan.shape, mode="nearest") for values in maps],
            axis=-1,
        )
    restore = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), orientations.io_orientation(scan.affine))
    return orientations.apply_orientation(np.moveaxis(maps, 0, -1), restore)
