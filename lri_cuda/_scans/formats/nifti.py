"""NIfTI-1 and NIfTI-2."""

from __future__ import annotations

import gzip
import logging
import os
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lri_cuda._scans.volume import LPS, Scan

_MILLIMETRES = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns; unknown counts as millimetres


def is_sheared(affine: np.ndarray) -> bool:
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return bool(abs(directions.T @ directions - np.eye(3)).max() > 1e-3)


def _as_itk_reads_it(header: Any) -> np.ndarray:
    """ITK has its own order between the two forms. It is asked, with a copy of the header alone."""
    import nibabel
    import SimpleITK

    from lri_cuda._scans.formats.itk import affine_of

    image = nibabel.Nifti1Image(np.zeros((2, 2, 2), np.uint8), None)
    for key in (
        "pixdim",
        "qform_code",
        "sform_code",
        "quatern_b",
        "quatern_c",
        "quatern_d",
        *(f"{form}_{axis}" for form in ("qoffset", "srow") for axis in "xyz"),
    ):
        image.header[key] = header[key]
    SimpleITK.ProcessObject.SetGlobalWarningDisplay(False)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "header.nii").write_bytes(image.to_bytes())
        return affine_of(SimpleITK.ReadImage(os.path.join(folder, "header.nii")))


def _geometry(header: Any) -> tuple[np.ndarray, list[str]]:
    (qform, qcode), (sform, scode) = header.get_qform(coded=True), header.get_sform(coded=True)
    if not qcode and not scode:
        notice = "its header gives no orientation (both form codes are 0), so its axes are taken as ITK takes them"
        return LPS @ np.diag([*header["pixdim"][1:4], 1]), [notice]
    if not qcode or not scode or is_sheared(sform):  # a qform can't hold a shear
        return (sform if scode else qform), []
    step = header["pixdim"][1:4].min()
    if (
        abs(qform - sform)[:, :3].max() < 5e-3 * header["pixdim"][1:4].max()
        and abs(qform - sform)[:, 3].max() < step / 10
    ):
        return sform, []
    affine = _as_itk_reads_it(header)
    nearer = "qform" if abs(affine - qform).sum() < abs(affine - sform).sum() else "sform"
    return affine, [f"its qform and sform disagree; it is read as ITK reads it, by the {nearer}"]


def _scan(stored: np.ndarray, header: Any, path: Path, scaling: tuple[Any, Any]) -> Scan:
    if stored.ndim < 3 or not stored.size or stored.size > np.prod(stored.shape[:4]):
        raise ValueError(f"it must hold one 3D volume, but has shape {list(stored.shape)}")
    stored = stored.reshape(stored.shape[: 4 if stored.size > np.prod(stored.shape[:3]) else 3], order="F")
    affine, notices = _geometry(header)
    affine = np.diag([*[_MILLIMETRES.get(int(header["xyzt_units"]) & 7, 1.0)] * 3, 1]) @ affine
    placed = bool(header["qform_code"] or header["sform_code"])
    return Scan(stored, affine, path, (1.0, 0.0) if scaling[0] is None else scaling, notices, placed)


def read(path: Path) -> Scan:
    import nibabel

    with path.open("rb") as raw:
        compressed = raw.read(2) == b"\x1f\x8b"
        raw.seek(0)
        file: Any = gzip.GzipFile(fileobj=raw) if compressed else raw
        start = file.read(540)
        kind: Any = nibabel.Nifti2Header if start[4:7] == b"n+2" else nibabel.Nifti1Header
        header = kind(start[: kind.sizeof_hdr], check=False)
        sized = header["sform_code"] or header["pixdim"][1:4].all()
        header.check_fix(logging.Logger("repairs", logging.CRITICAL + 1), error_level=1000)
        offset = max(header.get_data_offset(), header.single_vox_offset)
        stored = nibabel.volumeutils.array_from_file(
            header.get_data_shape(), header.get_data_dtype(), file, offset, mmap=False
        )
        file.read()  # gzip checks its sum at the end
    return replace(_scan(stored, header, path, header.get_slope_inter()), _lacks="" if sized else "pixdim")


def of_image(image: Any, path: Path) -> Scan:
    """Of any image of nibabel's. Its own affine counts, which its header may not have yet."""
    import nibabel

    own = nibabel.Nifti2Image(np.asanyarray(image.dataobj), image.affine, dtype=np.float32)
    own.header["xyzt_units"] = dict(image.header).get("xyzt_units", 0)
    return _scan(np.asanyarray(own.dataobj), own.header, path, (None, None))


def to_bytes(data: np.ndarray, affine: np.ndarray, compressed: bool) -> bytes:
    """Nothing of any header goes into it but the geometry."""
    import nibabel

    image = nibabel.Nifti1Image(data.astype(np.float32, copy=False), None)
    image.set_qform(affine, 0 if is_sheared(affine) else 1)
    image.set_sform(affine, 1)
    image.header.set_xyzt_units("mm")
    return gzip.compress(image.to_bytes(), 1, mtime=0) if compressed else image.to_bytes()
