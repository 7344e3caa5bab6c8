"""A scan in memory, and a region of one."""

from __future__ import annotations

import hashlib
import itertools
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lri_cuda._scans.messages import ScanError, shown

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # between the axes of DICOM and ITK, and NIfTI's


class Which(NamedTuple):
    """The volume that is meant, where a file or folder holds several, and how to read it."""

    series: str = ""
    phase: str = ""  # counted from 1
    suv: bool = True  # whether PET is converted

    def phase_of(self, count: int) -> int:
        """As an index. Text that is no number only describes a scan of one phase."""
        number = int(float(self.phase)) if re.fullmatch(r"[0-9]+(\.0+)?", self.phase) else None
        if (number is None and count > 1) or (number is not None and not 1 <= number <= count):
            wrong = "" if not self.phase else f", not '{shown(self.phase)}'"
            raise ValueError(
                f"it has {count} phase{'s, echoes or other volumes' * (count > 1)}. "
                f"Pick one in a phase column or with --phase, from 1 to {count}{wrong}"
            )
        return (number or 1) - 1


class Identity(NamedTuple):
    """From a DICOM header. None of it may reach a file or a message."""

    patient: str = ""
    frame: str = ""  # of reference
    series: str = ""


@dataclass(frozen=True, eq=False)
class Scan:
    """Voxels with their place in the patient.

    Attributes:
        affine: [4, 4], from indices to millimetres toward the right, anterior and superior, as in NIfTI.
    """

    _stored: np.ndarray = field(repr=False)  # in the file's own type, so that a whole CT takes little memory
    affine: np.ndarray
    _path: Path = Path("the scan")
    _scaling: tuple[float, float] = (1.0, 0.0)  # slope and intercept
    _notices: list[str] = field(default_factory=list)
    _placed: bool = True  # whether the file gave a position and an orientation
    _slices: np.ndarray | None = None  # where uneven slices lay, along the third axis of the even grid
    _missing: np.ndarray | None = None  # whether each slice of that grid stands in for one that is missing
    _padding: np.ndarray | None = field(default=None, repr=False)  # the voxels that only fill the image up
    _lacks: str = ""  # what the file would need to give the size of a voxel
    _identity: Identity = field(default=Identity(), repr=False)
    _modality: str = ""
    _units: str = ""  # empty if they are arbitrary or unknown
    _segments: list[Any] = field(default_factory=list)  # of a Slicer segmentation

    def __post_init__(self) -> None:
        if not np.isfinite(self.affine).all() or np.linalg.matrix_rank(self.affine[:3, :3]) < 3:
            raise ScanError(f"{shown(self._path)}: its header gives no valid voxel size and orientation")

    @cached_property
    def data(self) -> np.ndarray:
        """The voxels in float32, with the header's scaling applied."""
        return self._part(np.s_[:])

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `data`."""
        return self._stored.shape

    @property
    def spacing(self) -> np.ndarray:
        """Millimetres between neighbours, along each axis."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def _part(self, box: Any) -> np.ndarray:
        values = self._stored[box].astype(np.float32)
        if self._scaling != (1, 0):
            values *= self._scaling[0]
            values += self._scaling[1]
        return values

    def _range(self) -> tuple[float, float]:
        real = self._stored if self._padding is None or self._padding.all() else self._stored[~self._padding]
        ends = [float(reduce(real, axis=None)) for reduce in (np.fmin.reduce, np.fmax.reduce)]
        low, high = sorted(end * self._scaling[0] + self._scaling[1] for end in ends)
        return low, high

    def _digest(self) -> str:
        """Of its values, whatever format, type and order of axes they were stored in."""
        from nibabel import orientations

        upright = orientations.apply_orientation(self._stored, orientations.io_orientation(self.affine))
        digest, same = hashlib.sha256(ascii(upright.shape).encode()), replace(self, _stored=upright)
        for plane in range(upright.shape[2]):
            digest.update(np.ascontiguousarray(same._part(np.s_[:, :, plane]) + np.float32(0)).data)  # -0 becomes 0
        return digest.hexdigest()[:16]

    def _grid(self) -> str:
        from nibabel import aff2axcodes

        sides, steps = " x ".join(map(str, self.shape[:3])), " x ".join(f"{step:.4g}" for step in self.spacing)
        origin = ", ".join(f"{value + 0:.1f}" for value in self.affine[:3, 3])
        return f"{sides} voxels of {steps} mm, {''.join(aff2axcodes(self.affine))}, from ({origin})"


class Region(NamedTuple):
    """Some voxels of a grid, in the smallest box that holds them."""

    start: np.ndarray
    inside: np.ndarray

    @staticmethod
    def of(values: np.ndarray, start: np.ndarray | int = 0) -> Region:
        box = bounds(values)
        return Region(np.array([part.start for part in box]) + start, values[box] != 0)

    @property
    def box(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.start, self.start + self.inside.shape))

    @property
    def centre(self) -> np.ndarray:
        counts = [self.inside.sum(tuple({0, 1, 2} - {a})) for a in range(3)]
        return self.start + [count @ np.arange(len(count)) / count.sum() for count in counts]

    def within(self, start: np.ndarray, shape: np.ndarray | tuple[int, ...]) -> np.ndarray:
        """As an array of another box."""
        result = np.zeros(shape, bool)
        first = np.maximum(start, self.start)
        last = np.maximum(first, np.minimum(start + shape, self.start + self.inside.shape))
        result[tuple(map(slice, first - start, last - start))] = self.inside[
            tuple(map(slice, first - self.start, last - self.start))
        ]
        return result

    def volume(self, scan: Scan) -> float:
        return float(np.count_nonzero(self.inside) * abs(np.linalg.det(scan.affine[:3, :3])))


def bounds(values: np.ndarray) -> tuple[slice, ...]:
    """The smallest box around what is not zero."""
    box = [slice(None)] * 3
    for axis in np.argsort(np.abs(values.strides))[::-1]:
        found = np.flatnonzero(values[tuple(box)].any(tuple({0, 1, 2} - {int(axis)})))
        box[axis] = slice(found[0], found[-1] + 1) if len(found) else slice(0, 0)
    return tuple(box)


def corners(shape: np.ndarray | tuple[int, ...], margin: float) -> np.ndarray:
    """[4, 8]: those of a grid, `margin` voxels beyond its outermost centres, as an affine takes them."""
    return np.array(list(itertools.product(*((-margin, side - 1 + margin) for side in shape), [1]))).T


def shifted(affine: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The affine of the box that starts at this voxel."""
    result = affine.copy()
    result[:3, 3] += affine[:3, :3] @ start
    return result
