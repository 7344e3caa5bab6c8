"""A scan in memory, and a region of one."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lri_cuda._scans.messages import ScanError, shown

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # between the axes of DICOM and ITK, and NIfTI's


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
    _series: str = ""  # DICOM's identifier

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

    def _part(self, box: slice | tuple[slice, ...]) -> np.ndarray:
        values = self._stored[box].astype(np.float32)
        if self._scaling != (1, 0):
            values *= self._scaling[0]
            values += self._scaling[1]
        return values

    def _range(self) -> tuple[float, float]:
        ends = [float(reduce(self._stored, axis=None)) for reduce in (np.fmin.reduce, np.fmax.reduce)]
        low, high = sorted(end * self._scaling[0] + self._scaling[1] for end in ends)
        return low, high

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


def shifted(affine: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The affine of the box that starts at this voxel."""
    result = affine.copy()
    result[:3, 3] += affine[:3, :3] @ start
    return result
