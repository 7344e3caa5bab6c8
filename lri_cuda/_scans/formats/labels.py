"""Which voxels of a mask file are meant."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lri_cuda._scans.messages import ScanError, folded, listed, shown
from lri_cuda._scans.volume import Region, Scan, bounds

MOST_LEVELS = 16  # of whole numbers up to 100 or 255. With more, they are percentages or bytes of a probability
_FULL_SCALES = (1, 100, 255)  # of a probability
_OVERSHOOT = 1.5  # of a spline, where a mask was resampled with one
_WHICH = "Which one? Give a label column or --label, which joins several as in 1,2, or pass --each-label"


class Segment(NamedTuple):
    name: str  # as it may be shown
    value: int
    layer: int = 0
    typed: str = ""  # the name as the file has it, where that may hold an identifier


def _number(label: str) -> float | None:
    try:
        return float(label)
    except ValueError:
        return None


def _parts(label: str) -> list[str]:
    """A spreadsheet with decimal commas may write the label 2 as 2,0."""
    return [part.strip() for part in re.sub(r"^(\d+),0+$", r"\1", label).split(",")]


def _matching(segments: Sequence[Segment], label: str) -> list[Segment]:
    """By its place in the list, as in #2, or by its name, or else by its number."""
    return (
        [s for place, s in enumerate(segments, start=1) if label == f"#{place}"]
        or [s for s in segments if label in (s.name, s.typed)]
        or [s for s in segments if folded(label) in map(folded, (s.name, s.typed))]
        or [s for s in segments if s.value == _number(label)]
    )


def pick(segments: Sequence[Segment], label: str, path: object) -> list[Segment]:
    if not segments:
        raise ScanError(f"{shown(path)}: the mask is empty")
    chosen: list[Segment] = []
    for part in [label] if not label or _matching(segments, label) else _parts(label):
        matches = _matching(segments, part) if part else segments
        if len(matches) != 1:
            choices = listed((f"{s.value} '{s.name}'" for s in matches or segments), most=100)
            problem = ("several structures" if matches else "no structure") + (f" '{shown(part)}'" if part else "")
            raise ScanError(f"{shown(path)}: the mask has {problem}. {_WHICH}. It has: {choices}")
        chosen += matches
    return chosen


def of_segments(mask: Scan, segments: Sequence[Segment], label: str) -> Region:
    inside = np.zeros(mask.shape[:3], bool)
    for segment in pick(segments, label, mask._path):
        layer = mask._stored if len(mask.shape) == 3 else mask._stored[..., segment.layer]
        alone = sum(other.layer == segment.layer for other in segments) == 1  # then it may hold any value
        inside |= layer != 0 if alone else layer == segment.value
    return Region.of(inside)


class Levels:
    """The values of a mask. They are told apart as they are stored, since float32 would merge large labels."""

    def __init__(self, mask: Scan) -> None:
        if len(mask.shape) != 3:
            raise ValueError(f"it must hold one 3D volume, but has shape {list(mask.shape)}")
        slope, intercept = mask._scaling
        self._mask, self._box = mask, (slice(0, None),) * 3 if intercept else bounds(mask._stored)
        self._stored = np.unique(mask._stored[self._box])
        self.values = np.nan_to_num(self._stored.astype(float) * slope + intercept, posinf=0, neginf=0)
        # Scaled integers miss a whole number by up to half of their step.
        step = abs(slope) if mask._stored.dtype.kind != "f" and abs(slope) < 0.1 else 0
        self.whole = bool((abs(self.values - self.values.round()) <= max(1e-3, 0.51 * step)).all())
        self.values = self.values.round() if self.whole else self.values
        self.nonzero = np.unique(self.values[self.values != 0])
        self._has_zero = 0 in self.values or mask._stored[self._box].size < mask._stored.size

    def _where(self, chosen: np.ndarray) -> Region:
        start = np.array([part.start for part in self._box])
        return Region.of(np.isin(self._mask._stored[self._box], self._stored[chosen]), start)

    def _refusal(self, text: str) -> ScanError:
        return ScanError(f"{shown(self._mask._path)}: {text}")

    @property
    def is_binary(self) -> bool:
        """Two values, unless both could be labels."""
        if self._has_zero or len(self.nonzero) != 2:
            return len(self.nonzero) < 2
        return not self.whole or self.nonzero[0] < 0

    @property
    def is_graded(self) -> bool:
        """A probability, or a mask that was interpolated."""
        many = len(self.nonzero) > MOST_LEVELS and (self.nonzero[0] < 0 or self.nonzero[-1] in _FULL_SCALES)
        return not self.is_binary and (many or not self.whole)

    def _cut(self, wanted: list[float]) -> Region:
        """At half of the full scale. A label says what that is, for a mask that was interpolated."""
        top = self.nonzero[-1]
        scales = [each for each in (*wanted[:1], *_FULL_SCALES) if each / _OVERSHOOT < top < each * _OVERSHOOT]
        full = 1 if top < 1 else scales[0] if scales else None
        if full is None or wanted not in ([], [1], [full]) or self.nonzero[0] < -full / 2:
            raise self._refusal(
                f"its values run from {self.values.min():.3g} to {top:.3g} in many steps, so they are neither labels "
                "nor probabilities. Save it with whole labels. If it was interpolated from one label, give that --label"
            )
        if top < full / 2:
            raise self._refusal(f"its probabilities reach only {top:.3g}, so no voxel is at 0.5 or above")
        self._mask._notices.append(f"its values are fractions, so it is cut at half, {full / 2:g}")
        return self._where(self.values >= full / 2)

    def choose(self, label: str) -> Region:
        numbers = [_number(part) for part in _parts(label)] if label else []
        wanted, known = (
            [each for each in numbers if each is not None],
            listed(f"{level:.17g}" for level in self.nonzero),
        )
        if len(wanted) < len(numbers):
            if not self.is_binary or len(numbers) > 1:
                raise self._refusal(f"label '{shown(label)}' is a name, but this mask has only the values {known}")
            self._mask._notices.append(f"it has no names, so its one value is taken for '{shown(label)}'")
        if not len(self.nonzero):
            return self._where(self.values != 0)
        if self.is_graded and not (self.whole and wanted):
            return self._cut(wanted)
        if not wanted and not self.is_binary:
            raise self._refusal(f"the mask has several labels. {_WHICH}. It has: {known}")
        if not wanted:
            return self._where(self.values == self.nonzero[-1])
        if absent := [each for each in wanted if not (abs(self.nonzero - each) < 1e-3).any()]:
            raise self._refusal(f"the mask has no label {absent[0]:.17g}, only {known}")
        return self._where((abs(self.values[:, None] - wanted) < 1e-3).any(axis=1))
