"""The neighbourhood of a mask, on a grid that a ball can work on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lri_cuda import Ball
from lri_cuda._scans.formats.nifti import is_sheared
from lri_cuda._scans.messages import ScanError, shown
from lri_cuda._scans.volume import Region, Scan, corners, shifted


class Patch(NamedTuple):
    data: np.ndarray
    mask: np.ndarray  # each voxel's share in it
    affine: np.ndarray
    real: np.ndarray | None = None  # each voxel's share of measured values, unless that is 1 everywhere

    @property
    def spacing(self) -> tuple[float, ...]:
        """Rounded, so that every file format gives the same ball."""
        return tuple(float(f"{step:.5g}") for step in np.linalg.norm(self.affine[:3, :3], axis=0))

    def upright(self) -> Patch:
        """With the axes nearest to right, anterior and superior. What follows can't depend on the stored order."""
        from nibabel import orientations

        order = orientations.io_orientation(self.affine)
        turned = [np.ascontiguousarray(orientations.apply_orientation(values, order)) for values in self._arrays()]
        return Patch(turned[0], turned[1], self.affine @ orientations.inv_ornt_aff(order, self.data.shape), *turned[2:])

    def _arrays(self) -> list[np.ndarray]:
        return [self.data, self.mask, *([] if self.real is None else [self.real])]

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
        real = (
            None
            if self.real is None
            else ndimage.affine_transform(self.real, matrix, 0, shape, order=1, mode="nearest")
        )
        return Patch(data, mask, affine, real)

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
        reach = np.linalg.solve(affine, self.affine @ corners(self.data.shape, 0))[:3].round()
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
        data, *shares = patch._arrays()
        for axis in np.flatnonzero(finer > 1):
            data, shares = _refined(data, int(axis), finer[axis]), [each.repeat(finer[axis], axis) for each in shares]
        return Patch(data, shares[0], shifted(patch.affine / [*finer, 1], (1 - finer) / 2), *shares[1:])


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


def require_measurable(scan: Scan, region: Region | None) -> None:
    """Refuses a scan whose voxels would have to be made up: their size, or slices at the region."""
    if scan._lacks:
        raise ScanError(f"{shown(scan._path)}: its header gives no {scan._lacks}, so the size of its voxels is unknown")
    near = slice(None) if region is None else slice(max(region.box[2].start - 1, 0), region.box[2].stop + 1)
    if scan._missing is not None and scan._missing[near].any():
        raise ScanError(
            f"{shown(scan._path)}: slices are missing{' at its mask' * bool(region)}: export the whole series"
        )


def measured_part(scan: Scan, box: tuple[slice, ...], mask: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The voxels in a box, and which of them were measured, unless all were.

    The others are NaN, infinite, padding or missing slices. They get no weight. But a filter must read something
    there, so they take their nearest neighbour's value, as the scan's edge does. Missing slices are interpolated.
    """
    data = scan._part(box)
    unknown = ~np.isfinite(data)
    if mask is not None and (count := np.count_nonzero(unknown & mask)):
        raise ScanError(f"{shown(scan._path)}: {count} of its voxels in the mask are NaN or infinite")
    if scan._padding is not None:
        unknown |= scan._padding[box]
    if unknown.all() or (mask is not None and mask.any() and unknown[mask].all()):
        raise ScanError(
            f"{shown(scan._path)}: all its voxels{'' if mask is None else ' in the mask'} are padding or NaN"
        )
    if unknown.any():
        scan._notices.append(
            f"{np.count_nonzero(unknown)} voxels at the region are padding, NaN or infinite, and don't count"
        )
        data = data[tuple(ndimage.distance_transform_edt(unknown, scan.spacing, False, True))]
    if scan._missing is not None:
        unknown |= scan._missing[box[2]]
    return data, ~unknown if unknown.any() else None


def around(scan: Scan, region: Region | None, margin: float) -> Patch:
    """The mask with `margin` mm around it, and what interpolation needs. Without a mask, all of the scan."""
    require_measurable(scan, region)
    start, end, mask = np.zeros(3, int), np.array(scan.shape), None
    if region is not None:
        voxels = np.ceil(margin * np.linalg.norm(np.linalg.inv(scan.affine[:3, :3]), axis=1) - 1e-3).astype(int) + 3
        start, end = np.maximum(region.start - voxels, 0), np.minimum(region.start + region.inside.shape + voxels, end)
        mask = region.within(start, end - start)
    data, real = measured_part(scan, tuple(map(slice, start, end)), mask)
    shares = np.ones(data.shape, np.float32) if mask is None else mask.astype(np.float32)
    if real is None:
        return Patch(data, shares, shifted(scan.affine, start)).upright()
    return Patch(data, shares * real, shifted(scan.affine, start), real.astype(np.float32)).upright()
