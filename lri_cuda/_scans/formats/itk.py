"""NRRD and MetaImage, and Slicer's segmentations, through SimpleITK."""

from __future__ import annotations

import math
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lri_cuda._scans.formats.labels import Segment
from lri_cuda._scans.volume import LPS, Scan

_HEADER_BYTES = 1 << 20
_MILLIMETRES = {"": 1, "?": 1, "mm": 1, "cm": 10, "m": 1000, "um": 1e-3, "µm": 1e-3, "micron": 1e-3, "nm": 1e-6}
_SPELLED_OUT = {"millimeter": "mm", "centimeter": "cm", "meter": "m", "micrometer": "um"}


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


def _header(path: Path) -> str:
    """The text before the voxels."""
    with path.open("rb") as file:
        start = file.read(_HEADER_BYTES)
    end = rb"\r?\n\r?\n" if start.startswith(b"NRRD") else rb"(?i)ElementDataFile\s*=\s*LOCAL"
    return re.split(end, start, maxsplit=1)[0].decode(errors="surrogateescape")


def _field(header: str, name: str) -> str:
    found = re.search(rf"^\s*{name}\s*[:=][ \t]*(.*?)\s*$", header, re.MULTILINE | re.IGNORECASE)
    return found[1] if found else ""


def data_files(path: Path) -> list[Path]:
    """The files in which a detached header says that its voxels are."""
    header = _header(path)
    if not (named := _field(header, "(?:ElementDataFile|data ?file)")):
        return []
    names = [named]
    if named.split()[0] == "LIST":
        names = header[header.rindex(named) + len(named) :].strip().splitlines()
    elif numbered := re.fullmatch(r"(.*%\d*d.*?)\s+(-?\d+)\s+(-?\d+)\s+(-?\d+)(\s+\d+)?", named):
        first, last, step = map(int, numbered.group(2, 3, 4))
        names = [numbered[1] % number for number in range(first, last + (1 if step > 0 else -1), step or 1)]
    return [path.parent / name for name in names]


@contextmanager
def _under_a_known_name(path: Path, kind: str) -> Iterator[str]:
    """ITK takes only its own suffixes in lower case, and names in UTF-8."""
    suffix = {"Nrrd": ".nrrd", "Meta": ".mha"}[kind]
    if path.suffix in (suffix, ".nhdr", ".mhd") and str(path).isprintable():
        yield str(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        for other in (each for each in data_files(path) if each.parent == path.parent):
            Path(folder, other.name).symlink_to(other.absolute())
        (link := Path(folder, f".header{suffix}")).symlink_to(path.absolute())
        yield str(link)


def of_image(image: Any, path: Path) -> Scan:
    """The layers of a segmentation, or the phases of a scan, become a fourth axis."""
    size = image.GetSize()
    if len(size) < 3 or math.prod(size[4:]) > 1:
        raise ValueError(f"it must hold one 3D volume, but has shape {list(size)}")
    voxels = np.asarray(_Voxels(image)).reshape(math.prod(size[3:]), *size[2::-1], -1)
    layers = voxels.transpose(3, 2, 1, 0, 4).reshape(*size[:3], -1)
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
    return Scan(layers[..., 0] if layers.shape[3] == 1 else layers, affine_of(image), path, _segments=segments)


def _millimetres(header: str) -> np.ndarray:
    """In one unit of length along each axis. ITK ignores what the header says of that."""
    given = _field(header, "(?:space units|DistanceUnits)") or _field(header, "units")
    names = [
        re.sub("res?$|ers?$", "er", name.lower()).replace("microns", "micron") for name in re.findall(r'[^\s"]+', given)
    ]
    names = [_SPELLED_OUT.get(name, name) for name in names[-3:]] or [""]
    if unknown := [name for name in names if name not in _MILLIMETRES]:
        raise ValueError(f"its unit of length, {unknown[0]}, is unknown: save it in mm")
    return np.broadcast_to([_MILLIMETRES[name] for name in names], 3)


def read(path: Path, kind: str) -> Scan:
    import SimpleITK

    SimpleITK.ProcessObject.SetGlobalWarningDisplay(False)
    with _under_a_known_name(path, kind) as name:
        scan, header = of_image(SimpleITK.ReadImage(name, imageIO=f"{kind}ImageIO"), path), _header(path)
    placed = bool(
        _field(header, "space directions" if kind == "Nrrd" else "(?:Offset|Position|Origin|TransformMatrix)")
    )
    lacks = "" if placed or kind == "Meta" or _field(header, "spacings") else "space directions"
    return replace(scan, affine=np.diag([*_millimetres(header), 1]) @ scan.affine, _placed=placed, _lacks=lacks)
