"""Which voxels of a mask file are meant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lri_cuda._scans.messages import ScanError, folded, listed, shown
from lri_cuda._scans.volume import Region, Scan, bounds

_MOST_LEVELS = 16  # of whole numbers up to 100 or 255. With more, they are percentages or bytes of a probability


class Segment(NamedTuple):
    name: str
    value: int
    layer: int = 0


def _number(label: str) -> float | None:
    try:
        return float(label.replace(",", "."))
    except ValueError:
        return None


def pick(segments: Sequence[Segment], label: str, path: object) -> Segment:
    """By its name, or else by its number."""
    matches = [s for s in segments if s.name == label] or [
        s for s in segments if not label or folded(s.name) == folded(label)
    ]
    matches = matches or [s for s in segments if s.value == _number(label)]
    if len(matches) == 1:
        return matches[0]
    choices = listed((f"{s.value} '{s.name}'" for s in matches or segments), most=100)
    if not segments:
        raise ScanError(f"{shown(path)}: the mask is empty")
    problem = (
        f"has {'several structures' if matches else 'no structure'} '{shown(label)}'"
        if label
        else "has several structures"
    )
    raise ScanError(f"{shown(path)}: the mask {problem}. Which one? Give a label column or --label, from: {choices}")


def choose(mask: Scan, segments: Sequence[Segment], label: str) -> Region:
    if segments:
        segment = pick(segments, label, mask._path)
        layer = mask._stored if len(mask.shape) == 3 else mask._stored[..., segment.layer]
        box = bounds(layer)
        # A layer of its own may hold any value.
        alone = sum(other.layer == segment.layer for other in segments) == 1
        return Region.of(layer[box] if alone else layer[box] == segment.value, np.array([part.start for part in box]))
    if len(mask.shape) != 3:
        raise ValueError(f"it must hold one 3D volume, but has shape {list(mask.shape)}")

    if mask._scaling[1]:  # a stored zero is not the background
        mask = replace(mask, _stored=mask.data.round(4), _scaling=(1.0, 0.0))
    box = bounds(mask._stored)
    values, start = np.nan_to_num(mask._part(box), posinf=0, neginf=0), np.array([part.start for part in box])
    levels, wanted = np.unique(values[values != 0]), _number(label)
    if label and wanted is None:
        if len(levels) > 1 or not len(levels):
            raise ScanError(
                f"{shown(mask._path)}: label '{shown(label)}' is a name, but this mask has only the values "
                f"{_values(levels)}"
            )
        mask._notices.append(f"it has no names, so its one value is taken for '{shown(label)}'")
    whole = bool((abs(levels - levels.round()) < 1e-3).all() and (abs(levels) > 0.5).all())
    graded = len(levels) > _MOST_LEVELS and (levels[0] < 0 or levels[-1] in (100, 255))
    if len(levels) > 1 and (not whole or (graded and wanted is None)):
        if wanted is not None and wanted != 1 and abs(wanted - levels[-1]) > levels[-1] / 3:
            raise ScanError(
                f"{shown(mask._path)}: its values are fractions up to {levels[-1]:.3g}, so label {wanted:g} can't "
                "be told from the others"
            )
        mask._notices.append(f"its values are fractions, so it is cut at half of the largest, {levels[-1] / 2:.3g}")
        return Region.of(values >= levels[-1] / 2, start)
    if wanted is None:
        if len(levels := np.unique(levels.round())) > 1:
            mask._notices.append(
                f"it has the labels {_values(levels)}, and all count: a label column or --label picks one"
            )
        return Region.of(values, start)
    if len(levels) and not (abs(levels - wanted) < 1e-3).any():
        raise ScanError(f"{shown(mask._path)}: the mask has no label {wanted:g}, only {_values(levels)}")
    return Region.of(abs(values - wanted) < 1e-3, start)


def _values(levels: np.ndarray) -> str:
    return listed(f"{level:g}" for level in levels) or "none"
