"""NRRD and MetaImage, and Slicer's segmentations, through SimpleITK."""

from __future__ import annotations

import math
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lri_cuda._scans.formats.labels import Segment
from lri_cuda._scans.volume import LPS, Scan


def affine_of(image: Any) -> np.ndarray:
    rank, affine = image.GetDimension(), np.eye(4)
    affine[:3, :3] = (np.reshape(image.GetDirection(), (rank, rank)) * image.GetSpacing())[:3, :3]
    affine[:3, 3] = image.GetOrigin()[:3]
    return LPS @ affine


class _Voxels:
    """Lends an image's memory to NumPy, and keeps the image alive."""

    def __init__(self, image: Any) -> None:
        import SimpleITK

        self._image, self.__array_interface__ = image, SimpleITK.GetArrayViewFromImage(image).__array_interface__


@contextmanager
def _under_a_known_name(path: Path, kind: str) -> Iterator[str]:
    """ITK takes only its own suffixes in lower case, and names in UTF-8."""
    suffix = {"Nrrd": ".nrrd", "Meta": ".mha"}[kind]
    if path.suffix in (suffix, ".nhdr", ".mhd") and str(path).isprintable():
        yield str(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        for other in (
            path.parent.iterdir() if path.suffix.lower() in (".nhdr", ".mhd") else ()
        ):  # its data lies beside it
            Path(folder, other.name).symlink_to(other.absolute())
        (link := Path(folder, f".header{suffix}")).symlink_to(path.absolute())
        yield str(link)


def read(path: Path, kind: str) -> tuple[Scan, list[Segment]]:
    """The layers of a segmentation become a fourth axis."""
    import SimpleITK

    SimpleITK.ProcessObject.SetGlobalWarningDisplay(False)
    with _under_a_known_name(path, kind) as name:
        image = SimpleITK.ReadImage(name, imageIO=f"{kind}ImageIO")
    if image.GetDimension() < 3 or math.prod(image.GetSize()[3:]) > 1:
        raise ValueError(f"it must hold one 3D volume, but has shape {list(image.GetSize())}")
    voxels = np.asarray(_Voxels(image))
    if voxels.dtype.kind not in "biuf":
        raise ValueError(f"its voxels must be real numbers, not {voxels.dtype}")
    layers = np.moveaxis(voxels.reshape(*image.GetSize()[2::-1], -1).T, 0, 3)
    fields = {key: image.GetMetaData(key) for key in image.GetMetaDataKeys()}
    numbers = sorted(int(found[1]) for key in fields if (found := re.fullmatch(r"Segment(\d+)_ID", key)))
    segments = [
        # Older files have a layer for each segment, and say neither.
        Segment(
            fields.get(f"Segment{n}_Name", ""),
            int(fields.get(f"Segment{n}_LabelValue", 1)),
            int(fields.get(f"Segment{n}_Layer", n)),
        )
        for n in numbers
    ]
    return Scan(layers[..., 0] if layers.shape[3] == 1 else layers, affine_of(image), path), segments
