"""Brings a mask onto its scan's voxels, by the geometry of both."""

from __future__ import annotations

import itertools

import numpy as np
from scipy import ndimage

from lri_cuda._scans.messages import ScanError, shown
from lri_cuda._scans.volume import Region, Scan, corners, shifted

_MOST_OUTSIDE = 0.01  # of a mask's voxels, as where a contour touches the scan's edge


def _voxel_for_voxel(inside: np.ndarray, to_scan: np.ndarray) -> Region | None:
    """If both have the same voxels, in whatever order, but for the rounding of their headers."""
    whole, ends = to_scan.round(), corners(inside.shape, 0)
    steps = whole[:3, :3]
    if not (
        np.array_equal(steps @ steps.T, np.eye(3))
        and abs(to_scan - whole)[:3, :3].max() < 0.01
        and abs((to_scan - whole) @ ends).max() < 0.45
    ):
        return None
    source = abs(steps).argmax(axis=1)
    turned = np.flip(inside.transpose(source), tuple(a for a in range(3) if steps[a, source[a]] < 0))
    return Region((whole @ ends)[:3].min(axis=1).astype(int), turned)


def _resampled(inside: np.ndarray, to_scan: np.ndarray, shape: tuple[int, ...]) -> Region:
    """The voxels of which the mask covers half or more."""
    reach = (to_scan @ corners(inside.shape, 1))[:3]
    start = np.clip(np.floor(reach.min(axis=1)), 0, shape).astype(int)
    sides = np.clip(np.ceil(reach.max(axis=1)) + 1, 0, shape).astype(int) - start
    if not sides.all():
        return Region(start, np.zeros((0, 0, 0), bool))
    to_mask = shifted(np.linalg.inv(to_scan), start)
    counts = np.clip(np.linalg.norm(to_mask[:3, :3], axis=0).round(), 1, 4).astype(int)
    values, shares = inside.astype(np.float32), np.zeros(sides, np.float32)
    for offset in itertools.product(*((np.arange(count) + 0.5) / count - 0.5 for count in counts)):
        shares += ndimage.affine_transform(
            values, shifted(to_mask, np.array(offset)), output_shape=tuple(sides), order=1, mode="grid-constant"
        )
    shares /= counts.prod()
    # A mask that is smaller than a voxel keeps the one that it covers most.
    return Region.of((shares > min(0.5, shares.max()) - 1e-3) & (shares > 1e-3), start)


def _has_no_place(mask: Scan, scan: Scan) -> bool:
    """Whether it has only the geometry that programs give a bare array: at the origin, along the axes."""
    steps = np.diag(mask.affine)[:3]
    bare = np.allclose(mask.affine, np.diag([*steps, 1])) and steps[0] * steps[1] > 0 < steps[2]
    return not mask._placed or (bare and (np.allclose(abs(steps), 1) or np.allclose(abs(steps), scan.spacing, 1e-3)))


def _share_outside(region: Region, to_scan: np.ndarray, shape: tuple[int, ...]) -> float:
    """Of the mask's voxels, by their centres."""
    limits = np.array(shape)[:, None] / 2 + 0.05
    centred = to_scan[:3] - np.outer(np.subtract(shape, 1) / 2, [0, 0, 0, 1])
    if (abs(centred @ corners(region.inside.shape, 0)) <= limits).all():
        return 0
    voxels = np.argwhere(region.inside).T
    return float((abs(centred[:, :3] @ voxels + centred[:, 3:]) > limits).any(axis=0).mean())


def place(region: Region, mask: Scan, scan: Scan) -> Region:
    grids = f"The mask's grid: {mask._grid()}. The scan's: {scan._grid()}"
    if mask.shape[:3] == scan.shape and (_has_no_place(mask, scan) or not scan._placed):
        if (mask._placed or scan._placed) and not np.allclose(mask.affine, scan.affine):
            mask._notices.append("only one of the two files has a geometry, so they are paired voxel for voxel")
        return region
    if not (mask._placed and scan._placed):
        raise ScanError(
            f"{shown(mask._path)}: it has another shape than {shown(scan._path.name)}, and one of them has no position "
            f"in the patient. Save both with their geometry. {grids}"
        )
    to_scan = np.linalg.solve(scan.affine, shifted(mask.affine, region.start))
    if aligned := _voxel_for_voxel(region.inside, to_scan):
        first = np.clip(aligned.start, 0, scan.shape)
        placed = Region.of(
            aligned.within(first, np.clip(aligned.start + aligned.inside.shape, 0, scan.shape) - first), first
        )
    else:
        placed = _resampled(region.inside, to_scan, scan.shape)
        mask._notices.append("it lies on another grid, and is placed by its geometry")
    if not placed.inside.size:
        raise ScanError(f"{shown(mask._path)}: the mask doesn't overlap {shown(scan._path.name)}. {grids}")
    if (outside := _share_outside(region, to_scan, scan.shape)) > _MOST_OUTSIDE:
        raise ScanError(
            f"{shown(mask._path)}: {outside:.0%} of the mask lies outside {shown(scan._path.name)}. Give the scan that "
            f"it was drawn on, or cut it to this one. {grids}"
        )
    return placed
