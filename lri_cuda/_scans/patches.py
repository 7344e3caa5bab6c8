"""The neighbourhood of a mask, on a grid that a ball can work on."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lri_cuda import Ball
from lri_cuda._scans.formats.nifti import is_sheared
from lri_cuda._scans.messages import ScanError, shown
from lri_cuda._scans.volume import Region, Scan, shifted


class Patch(NamedTuple):
    data: np.ndarray
    mask: np.ndarray  # each voxel's share in it
    affine: np.ndarray

    @property
    def spacing(self) -> tuple[float, ...]:
        """Rounded, so that every file format gives the same ball."""
        return tuple(float(f"{step:.5g}") for step in np.linalg.norm(self.affine[:3, :3], axis=0))

    def upright(self) -> Patch:
        """With the axes nearest to right, anterior and superior. What follows can't depend on the stored order."""
        from nibabel import orientations

        order = orientations.io_orientation(self.affine)
        data, mask = (np.ascontiguousarray(orientations.apply_orientation(values, order)) for values in self[:2])
        return Patch(data, mask, self.affine @ orientations.inv_ornt_aff(order, self.data.shape))

    def resampled(self, affine: np.ndarray, shape: tuple[int, ...]) -> Patch:
        matrix = np.linalg.solve(self.affine, affine)
        blur = (
            np.maximum(np.linalg.norm(matrix[:3, :3], axis=1).round(1) - 1.2, 0) / 2
        )  # what coarser voxels would alias
        data = ndimage.affine_transform(
            ndimage.gaussian_filter(self.data, blur), matrix, output_shape=shape, order=3, mode="reflect"
        )
        mask = ndimage.affine_transform(
            ndimage.gaussian_filter(self.mask, blur), matrix, output_shape=shape, order=1, mode="grid-constant"
        )
        return Patch(data, mask, affine)

    def unsheared(self) -> Patch:
        """The patch on a right-angled grid. Its slices keep their planes, and each is shifted within its own."""
        if not is_sheared(self.affine):
            return self
        columns = self.affine[:3, :3]
        order = np.argsort(np.array(self.spacing).round(3), kind="stable")
        q, r = np.linalg.qr(columns[:, order])
        affine = self.affine.copy()
        affine[:3, order] = q * np.diag(r)
        anchor = np.array([np.flatnonzero(self.mask.any(tuple({0, 1, 2} - {a}))).mean().round() for a in range(3)])
        affine[:3, 3] = shifted(self.affine, anchor)[:3, 3]
        corners = np.array(list(itertools.product(*((0, side - 1) for side in self.data.shape), [1]))).T
        reach = np.linalg.solve(affine, self.affine @ corners)[:3].round()
        return self.resampled(shifted(affine, reach.min(axis=1)), tuple(np.ptp(reach, axis=1).astype(int) + 1))

    def fitted(self, radius: float, coarsest: float) -> Patch:
        """With voxels of at most `coarsest`, and few enough of them in a ball of this radius."""
        finer = np.maximum(np.ceil(np.array(self.spacing) / coarsest - 1e-6), 1).astype(int)
        coarser = np.ceil(radius / np.array(self.spacing) / Ball.MAX_VOXELS - 1e-6).astype(int)
        patch = self
        if coarser.max() > 1:
            patch = patch.resampled(patch.affine * [*coarser, 1], tuple(-(-np.array(patch.data.shape) // coarser)))
        if finer.max() == 1:
            return patch
        if patch.data.size * finer.prod(dtype=float) > 2**28:
            raise ScanError(
                f"a radius of {radius:g} mm is too small for so large a region of {max(self.spacing):g} mm "
                "voxels: raise --radius, or give a mask"
            )
        data, mask = patch[:2]
        for axis in np.flatnonzero(finer > 1):
            data, mask = _refined(data, int(axis), finer[axis]), mask.repeat(finer[axis], axis)
        return Patch(data, mask, shifted(patch.affine / [*finer, 1], (1 - finer) / 2))


def _refined(data: np.ndarray, axis: int, factor: int) -> np.ndarray:
    """Each voxel becomes `factor`, by a cubic spline along one axis."""
    lines = ndimage.spline_filter1d(data, 3, axis, np.float32, mode="reflect")
    parts = []
    for offset in (np.arange(factor) + 0.5) / factor - 0.5:
        t = abs(np.arange(-2, 3) - offset)
        parts.append(
            ndimage.correlate1d(
                lines, (np.maximum(2 - t, 0) ** 3 - 4 * np.maximum(1 - t, 0) ** 3) / 6, axis, mode="reflect"
            )
        )
    return np.stack(parts, axis + 1).reshape([side * (factor if a == axis else 1) for a, side in enumerate(data.shape)])


def finite_part(scan: Scan, box: tuple[slice, ...], mask: np.ndarray | None) -> np.ndarray:
    """What is NaN or infinite outside the mask takes its nearest neighbour's value."""
    data = scan._part(box)
    if not (bad := ~np.isfinite(data)).any():
        return data
    if bad.all() or (mask is not None and (bad & mask).any()):
        count = np.count_nonzero(bad if mask is None else bad & mask)
        raise ScanError(
            f"{shown(scan._path)}: {count} of its voxels{'' if mask is None else ' in the mask'} are NaN or infinite"
        )
    scan._notices.append(
        f"{np.count_nonzero(bad)} voxels near the region are NaN or infinite, and take their neighbours' values"
    )
    return data[tuple(ndimage.distance_transform_edt(bad, scan.spacing, return_distances=False, return_indices=True))]


def around(scan: Scan, region: Region | None, margin: float) -> Patch:
    """The mask with `margin` mm around it, and what interpolation needs. Without a mask, all finite voxels."""
    if region is None:
        return Patch(
            finite_part(scan, np.s_[:, :, :], None), np.isfinite(scan.data).astype(np.float32), scan.affine
        ).upright()
    voxels = np.ceil(margin * np.linalg.norm(np.linalg.inv(scan.affine[:3, :3]), axis=1) - 1e-3).astype(int) + 3
    start, end = (
        np.maximum(region.start - voxels, 0),
        np.minimum(region.start + region.inside.shape + voxels, scan.shape),
    )
    mask = region.within(start, end - start)
    return Patch(
        finite_part(scan, tuple(map(slice, start, end)), mask), mask.astype(np.float32), shifted(scan.affine, start)
    ).upright()
