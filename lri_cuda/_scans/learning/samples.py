"""What training and evaluation keep of a case, once its scan has been read."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lri_cuda._scans.cases import subjects
from lri_cuda._scans.cases.records import Case
from lri_cuda._scans.cases.subjects import Grouping
from lri_cuda._scans.features.bank import Bank
from lri_cuda._scans.messages import Notices, ScanError
from lri_cuda._scans.output.workers import Result
from lri_cuda._scans.volume import Region, Scan


class Traits(NamedTuple):
    digest: str  # of the scan's voxels
    patient: str  # DICOM's identifier, which reaches no file
    features: np.ndarray  # the fixed bank's, with the volume's logarithm. NaN where there are none

    @staticmethod
    def of(scan: Scan, region: Region | None, with_features: bool = True) -> Traits:
        features = np.full(len(Bank().columns), np.nan)
        if region and with_features:
            with suppress(ScanError):  # the network may do without what the bank needs
                features[:] = Bank().measure(replace(scan, _notices=[]), region)[0]
                features[0] = np.log(features[0])
        return Traits(scan._digest(), scan._identity.patient, features)


def regrouped(grouping: Grouping, results: Sequence[Result]) -> Grouping:
    """Each result's last value is its `Traits`."""
    traits = [result.values[-1] if not result.error else Traits("", "", np.zeros(0)) for result in results]
    return subjects.with_contents(grouping, [each.patient for each in traits], [each.digest for each in traits])


def warn(cases: Sequence[Case], results: Sequence[Result], doubts: Iterable[str]) -> None:
    """Of each case's notices, and then of the doubts about the whole cohort."""
    notices = Notices()
    for case, result in zip(cases, results, strict=True):
        notices.add(case.image, result.notices)
    notices.finish()
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=4)


def hidden(identifiers: Iterable[str], scans: Sequence[str]) -> list[str]:
    """Digests that tell whether a model has seen a subject, but differ between models and spell out no identifier."""
    return sorted({hashlib.sha256(ascii((scans[:1], each)).encode()).hexdigest()[:12] for each in identifiers})
