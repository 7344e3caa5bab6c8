"""From a frame's stored pixels to values in known units. pydicom decodes them."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from lri_cuda._scans.formats.dicom import headers
from lri_cuda._scans.formats.dicom.frames import Frame

SUV, ACTIVITY = "SUV", "Bq/ml"
_UNITS = {
    "BQML": ACTIVITY, "GML": SUV, "g/ml{SUVbw}": SUV, "{SUVbw}g/ml": SUV, "CNTS": "counts", "GY": "Gy",
    "[hnsf'U]": "HU", "US": "", "1": "",
}  # fmt: skip
_PHILIPS_TO_SUV, _PHILIPS_TO_ACTIVITY, _GE_SCAN_START = 0x70531000, 0x70531009, 0x0009100D
_DAY, _SHORT_LIVED = 86_400, 6 * 3600  # in seconds. Such a tracer is injected less than a day before its scan
_EARLIEST_SCAN = -3600  # a dynamic scan may start a little before the injection
_PLAUSIBLE = {"PatientWeight": (0.005, 700), "RadionuclideTotalDose": (1e4, 1e11)}  # in kg and Bq


def padding(frame: Frame, stored: np.ndarray) -> np.ndarray | None:
    """The pixels that only fill the image up to a rectangle."""
    ends = [frame.header.get(key) for key in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    if ends[0] is None or stored.dtype.kind == "f":
        return None
    # Writers mix up the signed and the unsigned form.
    numbers = [int.from_bytes(end, "little") if isinstance(end, bytes) else end for end in ends if end is not None]
    limits = np.array(numbers).astype(stored.dtype)
    return (stored >= limits.min()) & (stored <= limits.max())


def _mappings(frame: Frame) -> list[Any]:
    """Real world value mappings. They may be alternatives in several units, or cover the stored values in pieces."""
    items = list(frame.get("RealWorldValueMappingSequence") or ())
    wanted = SUV if SUV in map(_units_of, items) else _units_of(items[0]) if items else ""
    return [item for item in items if _units_of(item) == wanted]


def _units_of(mapping: Any) -> str:
    code = str((mapping.get("MeasurementUnitsCodeSequence") or [{}])[0].get("CodeValue") or "")
    return _UNITS.get(code, code)


def scaled(frame: Frame, stored: np.ndarray) -> np.ndarray:
    from pydicom.pixels import apply_modality_lut

    if mappings := _mappings(frame):
        values = np.full(stored.shape, np.nan)
        for item in mappings:
            first, last = item.get("RealWorldValueFirstValueMapped"), item.get("RealWorldValueLastValueMapped")
            table = item.get("RealWorldValueLUTData")
            own: Any = ... if len(mappings) == 1 and table is None else (stored >= first) & (stored <= last)
            if table is None:
                values[own] = stored[own] * float(item.RealWorldValueSlope) + float(item.RealWorldValueIntercept)
            else:
                values[own] = np.array(table, float)[stored[own].astype(int) - first]
        return values
    if frame.header.get("ModalityLUTSequence"):
        return apply_modality_lut(stored, frame.header)
    slope, intercept = (
        frame.get("PixelValueTransformationSequence", f"Rescale{key}") for key in ("Slope", "Intercept")
    )
    return stored * float(frame.header.get("DoseGridScaling") or slope or 1) + float(intercept or 0)


def units(frame: Frame) -> str:
    """Of what `scaled` gives. Empty if they are arbitrary or unknown."""
    header = frame.header
    if (mappings := _mappings(frame)) and _units_of(mappings[0]):
        found = _units_of(mappings[0])
    else:
        given = (
            header.get("Units")
            or header.get("DoseUnits")
            or frame.get("PixelValueTransformationSequence", "RescaleType")
        )
        found = _UNITS.get(str(given or ""), str(given or "")) or ("HU" if header.get("Modality") == "CT" else "")
        if found == SUV and header.get("SUVType", "BW") not in ("BW", "", None):
            found = f"SUV by {header.SUVType}"
    return found if found in ("", "HU", *_UNITS.values()) else headers.without_identifiers(found, header)


def _moment(date: Any, time: Any) -> datetime.datetime | None:
    from pydicom.valuerep import DT

    return DT(f"{date or '20000101'}{str(time).replace(':', '')}").replace(tzinfo=None) if time else None


def _acquired(frame: Frame) -> datetime.datetime | None:
    return _moment(
        frame.header.get("AcquisitionDate") or frame.header.get("SeriesDate"), frame.header.get("AcquisitionTime")
    )


def _given(item: Any, keyword: str) -> float:
    if not item.get(keyword):
        raise LookupError(f"its header has no {keyword}")
    low, high = _PLAUSIBLE.get(keyword, (0, np.inf))
    if not low <= float(item.get(keyword)) <= high:
        raise ValueError(f"its {keyword} is implausible, so its SUV would be wrong. Correct it, or pass --no-suv")
    return float(item.get(keyword))


def _scan_start(frames: Sequence[Frame]) -> datetime.datetime | None:
    """A series that was reconstructed again may carry that later time."""
    header = frames[0].header
    private = header.get(_GE_SCAN_START) if "GE" in str(header.get("Manufacturer")).split() else None
    if stated := str(
        header.get("DecayCorrectionDateTime") or (private.value if private and private.VR == "DT" else "")
    ):
        return _moment(stated[:8], stated[8:])
    moments = [_moment(header.get("SeriesDate"), header.get("SeriesTime")), *map(_acquired, frames)]
    return min(filter(None, moments), default=None)


def _seconds_since_injection(moment: datetime.datetime | None, tracer: Any) -> float:
    stated = str(tracer.get("RadiopharmaceuticalStartDateTime") or "")
    injected = _moment(stated[:8], stated[8:] or tracer.get("RadiopharmaceuticalStartTime"))
    if moment is None or injected is None:
        raise LookupError("its header lacks the time of the injection or of the scan")
    seconds = (moment - injected).total_seconds()
    if tracer.RadionuclideHalfLife < _SHORT_LIVED:  # so the dates aren't needed, which anonymisation may have moved
        seconds = (seconds - _EARLIEST_SCAN) % _DAY + _EARLIEST_SCAN
    elif not stated:
        raise LookupError("its header lacks the date of the injection")
    if not _EARLIEST_SCAN <= seconds <= max(8 * tracer.RadionuclideHalfLife, -_EARLIEST_SCAN):
        raise ValueError(
            "its injection's time doesn't fit its scan's, so its SUV would be wrong. Correct it, or pass --no-suv"
        )
    return seconds


def to_suv(frames: Sequence[Frame], found: str) -> list[float]:
    """Each PET frame's factor from these units to body-weight SUV, by QIBA's rules. `LookupError` says what lacks."""
    header = frames[0].header
    if found == "counts" and float(getattr(header.get(_PHILIPS_TO_SUV), "value", 0) or 0):
        return [float(frame.header[_PHILIPS_TO_SUV].value) for frame in frames]
    if found == "counts" and float(getattr(header.get(_PHILIPS_TO_ACTIVITY), "value", 0) or 0):
        pairs = zip(frames, to_suv(frames, ACTIVITY), strict=True)
        return [float(frame.header[_PHILIPS_TO_ACTIVITY].value) * factor for frame, factor in pairs]
    if found != ACTIVITY:
        raise LookupError("its values are no activity")
    tracer: Any = (header.get("RadiopharmaceuticalInformationSequence") or [{}])[0]
    grams_per_dose = 1000 * _given(header, "PatientWeight") / _given(tracer, "RadionuclideTotalDose")
    correction = "NONE" if header.get("DecayCorrected") == "NO" else header.get("DecayCorrection") or "START"
    if correction == "ADMIN":
        return [grams_per_dose] * len(frames)
    half_life = _given(tracer, "RadionuclideHalfLife")
    if correction == "START":
        elapsed = [_seconds_since_injection(_scan_start(frames), tracer)] * len(frames)
    else:  # to the middle of each frame, whose duration is in milliseconds
        halves = [float(frame.header.get("ActualFrameDuration") or 0) / 2000 for frame in frames]
        elapsed = [
            _seconds_since_injection(_acquired(f), tracer) + half for f, half in zip(frames, halves, strict=True)
        ]
    return [grams_per_dose * 2 ** (seconds / half_life) for seconds in elapsed]
