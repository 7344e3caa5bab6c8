"""Reads NIfTI volumes as users save them."""

from __future__ import annotations

import gzip
import itertools
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

SUFFIX = re.compile(r"\.nii(\.gz)?$", re.IGNORECASE)
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns; unknown counts as millimetres


class ScanError(ValueError):
    """A fault in the user's files. Each line names one."""


def shown(path: os.PathLike[str] | str) -> str:
    """A name on one line, with nothing in it that a terminal would act on."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in os.fspath(path))


@dataclass(frozen=True, eq=False)
class Volume:
    path: Path
    data: np.ndarray  # float32, with the header's scaling applied
    affine: np.ndarray  # from indices to millimetres
    header: Any

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)


def _load(path: Path) -> tuple[Any, np.ndarray]:
    import nibabel

    # The content says what a file is: names come in any letter case, and some ".nii.gz" are not compressed.
    content = path.read_bytes()
    if content[:2] == b"\x1f\x8b":
        content = gzip.decompress(content)
    if content[344:347] != b"n+1" and content[4:7] != b"n+2":
        raise ValueError("it is not a NIfTI file")
    image = (nibabel.Nifti2Image if content[4:7] == b"n+2" else nibabel.Nifti1Image).from_bytes(content)
    if len(image.shape) < 3 or math.prod(image.shape[3:]) != 1 or min(image.shape) < 1:
        raise ValueError(f"it must hold one 3D volume, but has shape {list(image.shape)}")
    if image.get_data_dtype().kind not in "biuf":
        raise ValueError(f"its voxels must be real numbers, not {image.get_data_dtype()}")
    if math.prod(image.shape) * image.get_data_dtype().itemsize > len(content):
        raise ValueError("it is shorter than its header says")
    return image, image.get_fdata(dtype=np.float32).reshape(image.shape[:3])


def read(path: Path) -> Volume:
    try:
        image, data = _load(path)
    except ImportError:
        raise
    except Exception as error:  # gzip, zlib and nibabel each have their own kinds
        reason = error.strerror if isinstance(error, OSError) and error.strerror else " ".join(str(error).split())
        raise ScanError(f"{shown(path)}: can't be read: {shown(reason)}") from None
    affine = image.affine.copy()
    affine[:3] *= _MILLIMETRES.get(int(image.header["xyzt_units"]) & 7, 1.0)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise ScanError(f"{shown(path)}: its header gives no valid voxel size and orientation")
    if not np.isfinite(data).all():
        raise ScanError(f"{shown(path)}: {np.count_nonzero(~np.isfinite(data))} of its voxels are NaN or infinite")
    return Volume(path, data, affine, image.header)


def read_mask(path: Path, scan: Volume) -> np.ndarray:
    """The nonzero voxels, in the scan's axis order. The file may store the same grid in another order."""
    from nibabel import orientations

    mask = read(path)
    order = orientations.io_orientation(np.linalg.solve(scan.affine, mask.affine))
    data = orientations.apply_orientation(mask.data, order)
    to_scan = np.linalg.solve(scan.affine, mask.affine @ orientations.inv_ornt_aff(order, mask.data.shape))
    corners = np.array(list(itertools.product(*((0, side) for side in data.shape), [1]))).T
    if data.shape != scan.data.shape or abs(to_scan @ corners - corners).max() > 0.05:
        raise ScanError(f"{shown(path)}: the mask is on another grid than {shown(scan.path.name)}")
    if not data.any():
        raise ScanError(f"{shown(path)}: the mask is empty")
    return data != 0
