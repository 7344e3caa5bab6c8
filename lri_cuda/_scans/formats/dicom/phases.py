"""Tells apart the volumes within one series: phases in time, echoes, b-values or reconstructions."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from lri_cuda._scans.formats.dicom.frames import Frame

# Each as its functional group and its keyword, in the order that phases are counted by.
_TIMES = (
    ("FrameContentSequence", "TemporalPositionIndex"),
    ("", "TemporalPositionIdentifier"),
    ("CardiacSynchronizationSequence", "NominalCardiacTriggerDelayTime"),
    ("", "TriggerTime"),
)
# These also differ between the halves of one volume that MR acquires one after the other.
_ACQUISITIONS = (
    ("", "AcquisitionNumber"),
    ("FrameContentSequence", "FrameAcquisitionNumber"),
    ("FrameContentSequence", "FrameAcquisitionDateTime"),
    ("", "AcquisitionDate"),
    ("", "AcquisitionTime"),
    ("", "ContentTime"),
)
_CONTRASTS = (
    ("", "EchoNumbers"),
    ("", "EchoTime"),
    ("MREchoSequence", "EffectiveEchoTime"),
    ("MRDiffusionSequence", "DiffusionBValue"),
    ("", "ImageType"),
    ("", "ConvolutionKernel"),
    ("", "ContrastBolusAgent"),
    ("FrameContentSequence", "StackID"),
)
_KEYS = (*_TIMES, *_ACQUISITIONS, *_CONTRASTS)


def _value(frame: Frame, key: tuple[str, str]) -> tuple[float, str]:
    value: Any = frame.get(*key) if key[0] else frame.header.get(key[1])
    try:
        return float(value), ""
    except (TypeError, ValueError):
        return 0, str(value or "")


def _cover_each_other(first: np.ndarray, second: np.ndarray) -> bool:
    shared = min(first.max(), second.max()) - max(first.min(), second.min())
    return shared >= min(np.ptp(first), np.ptp(second)) / 2


def _are_one_volumes_halves(frames: Sequence[Frame], heights: np.ndarray) -> bool:
    """MR may acquire the odd slices first. Its header then says how far apart all of them lie."""
    gap = np.median(np.diff(np.sort(heights)))
    return frames[0].header.get("Modality") == "MR" and abs(abs(frames[0].step) / gap - 1) < 0.1


def split(frames: Sequence[Frame], nearest: float) -> list[list[Frame]]:
    """Frames that are less than `nearest` apart lie at one position."""
    frames = sorted(frames, key=lambda frame: frame.origin @ frames[0].normal)
    heights = np.array([frame.origin @ frames[0].normal for frame in frames])
    positions = np.split(np.arange(len(frames)), 1 + np.flatnonzero(np.diff(heights) >= nearest))
    counts = {len(each) for each in positions}
    if counts != {1} and len(counts) == 1:

        def order(frame: Frame) -> list[Any]:
            return [*(_value(frame, key) for key in (*_KEYS, ("", "InstanceNumber"))), frame.index]

        return list(map(list, zip(*(sorted((frames[i] for i in each), key=order) for each in positions), strict=True)))
    for key in _KEYS:
        if key in _ACQUISITIONS and counts == {1} and len(frames) > 1 and _are_one_volumes_halves(frames, heights):
            continue
        groups = defaultdict(list)
        for place, frame in enumerate(frames):
            groups[_value(frame, key)].append(place)
        members = [groups[value] for value in sorted(groups)]
        pairs = itertools.combinations((heights[each] for each in members), 2)
        if min(map(len, members)) > 1 and any(itertools.starmap(_cover_each_other, pairs)):
            return [phase for each in members for phase in split([frames[i] for i in each], nearest)]
    if counts != {1}:
        raise ValueError("its series has several slices at some positions, and no header tells their volumes apart")
    return [list(frames)]
