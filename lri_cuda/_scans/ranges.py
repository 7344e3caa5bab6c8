"""Finds scans whose intensities don't suit the range that they are clipped to, or the other scans' units."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from lri_cuda._scans.cases.records import Case
from lri_cuda._scans.formats.dicom.values import SUV
from lri_cuda._scans.messages import shown
from lri_cuda._scans.volume import Scan


def doubts(scan: Scan, near: np.ndarray, mask: np.ndarray, clip: tuple[float, ...]) -> list[str]:
    """`near` surrounds the mask. CT has negative values; PET, MR and CT with an offset of 1024 have none."""
    (low, high), (least, most) = clip, scan._range()
    outside = (near < low) | (near > high)
    unsigned = low < 0 and np.isfinite(low) and least > 0.05 * low
    if not unsigned and not (outside.mean() > 0.5 and outside[mask > 0].mean() > 0.5):
        return []
    return [
        f"its intensities range from {least:.4g} to {most:.4g}, which doesn't suit clipping to {low:g} to {high:g}. "
        "Is it another modality, or CT that is stored with an offset such as +1024?"
    ]


def unlike_units(
    cases: Sequence[Case], kinds: Mapping[int, Sequence[str]], one_modality: bool = False
) -> dict[int, str]:
    """The errors of the rows whose modality and units are known, and differ from most others'.

    A table may hold several modalities, each in its own units, unless it is to have `one_modality`.
    """
    known = {row: (modality, units) for row, (modality, units) in kinds.items() if modality}
    counts, usual = Counter(known.values()), dict[str, tuple[str, str]]()
    for kind in sorted(counts, key=lambda kind: (-counts[kind], kind[1] != SUV)):
        usual.setdefault("" if one_modality else kind[0], kind)

    def words(kind: tuple[str, str]) -> str:
        return f"{kind[0]} in {kind[1] or 'arbitrary units'}"

    return {
        row: f"{shown(cases[row].image)}: it is {words(kind)}, and can't be compared with the others, which are "
        f"{words(expected)}. Export it in their units, or give it a table of its own"
        for row, kind in known.items()
        if kind != (expected := usual["" if one_modality else kind[0]])
    }
