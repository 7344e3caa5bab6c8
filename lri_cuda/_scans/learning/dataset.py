"""A folder of scans as a PyTorch data set."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

from torch import Tensor
from torch.utils.data import Dataset

from lri_cuda._scans.cases import folder, labelled
from lri_cuda._scans.cases.subjects import SUBJECT
from lri_cuda._scans.learning.preprocessing import Preprocessing, preprocess
from lri_cuda._scans.messages import Notices, ScanError


class ScanFolder(Dataset[tuple[Tensor, Tensor, int]]):
    """Scans in one folder for each class, preprocessed and held in memory. It needs the `scans` extra.

    An item is (image, mask, label). Either every scan has a mask or none has. A scan's subject is what the
    regular expression `subject` (or its first group) finds in its name: by default, all up to the end of the
    first number. Faulty files raise one `ValueError` that names them all.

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
        self.classes, self.masked, self.subjects = found.classes, found.masked, found.grouping.subjects
        self.labels = [self.classes.index(name) for name in found.names if name]
        self.paths = [case.image for case in found.cohort.cases]
        self._items, faults, notices = [], [], Notices()
        for case in found.cohort.cases:
            try:
                scan, region = case.read()
                self._items.append(preprocess(scan, region, preprocessing or Preprocessing())[:2])
                notices.add(case.image, scan._notices)
            except ScanError as error:
                faults.append(str(error))
        if faults:
            raise ScanError("\n".join(faults))
        notices.finish()
        for doubt in (*found.cohort.notices, *found.grouping.doubts):
            warnings.warn(doubt, stacklevel=2)

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor, int]:
        return *self._items[index], self.labels[index]
