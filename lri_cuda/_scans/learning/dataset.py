"""A folder of scans as a PyTorch data set."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.utils.data import Dataset

from lri_cuda._scans.cases import folder, labelled, subjects
from lri_cuda._scans.cases.records import Case
from lri_cuda._scans.cases.subjects import SUBJECT
from lri_cuda._scans.learning.intensities import Window
from lri_cuda._scans.learning.preprocessing import Crop, Preprocessing, preprocess, sides_around
from lri_cuda._scans.messages import Notices, ScanError
from lri_cuda._scans.volume import Region, Scan


def _of_each(cases: Sequence[Case], work: Callable[[Scan, Region | None], Any]) -> list[Any]:
    results, faults = [], []
    for case in cases:
        try:
            results.append(work(*case.read()))
        except ScanError as error:
            faults.append(str(error))
    if faults:
        raise ScanError("\n".join(faults))
    return results


class ScanFolder(Dataset[tuple[Tensor, Tensor, int]]):
    """Scans in one folder for each class, preprocessed and held in memory. It needs the `scans` extra.

    An item is (image, mask, label). Either every scan has a mask or none has. Scans are grouped into subjects as
    `train` groups them, and `subject` is its option of that name. Faulty files raise one `ValueError` that names them
    all. By default the preprocessing is `train`'s too, with one cube for all: 65 voxels a side, or as many as the
    largest mask needs. The window of intensities then comes from all the lesions in the folder.

    Attributes:
        classes: the folders' names, in the order of the labels.
        paths, labels, subjects: one entry for each scan.
        masked: whether the scans have masks.
    """

    def __init__(
        self,
        root: str | os.PathLike[str],
        preprocessing: Preprocessing | None = None,
        *,
        subject: str = SUBJECT,
    ) -> None:
        found = labelled.Labelled(folder.find(Path(root)), "class", subject)
        self.classes, self.masked, cases = found.classes, found.masked, found.cohort.cases
        self.labels = [self.classes.index(name) for name in found.names if name]
        self.paths = [case.image for case in cases]
        settings = preprocessing or Preprocessing(crop=None, clip=None)
        if settings.crop is None:
            sides = _of_each(cases, lambda scan, region: int(sides_around(scan, region, settings.spacing).max()))
            settings = replace(settings, crop=max(Preprocessing.crop or 0, *sides))
        notices = Notices()

        def read(scan: Scan, region: Region | None) -> tuple[Crop, str, str]:
            crop = preprocess(scan, region, settings)
            notices.add(scan._path, scan._notices)
            return crop, scan._identity.patient, scan._digest()

        crops, patients, digests = zip(*_of_each(cases, read), strict=True)
        self.subjects = subjects.with_contents(found.grouping, patients, digests).subjects
        images, masks, _, _, levels = zip(*crops, strict=True)
        if settings.clip is None:
            window = Window.of(images, masks, levels)
            for image, own in zip(images, levels, strict=True):
                image.copy_(window.applied(image, own))
        self._items = list(zip(images, masks, strict=True))
        notices.finish()
        for doubt in found.cohort.notices:
            warnings.warn(doubt, stacklevel=2)

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor, int]:
        return *self._items[index], self.labels[index]
