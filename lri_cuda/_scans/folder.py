"""Finds scans and their masks in folders, and loads them."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from torch import Tensor
from torch.utils.data import Dataset

from lri_cuda._scans import nifti
from lri_cuda._scans.nifti import ScanError, shown
from lri_cuda._scans.preprocessing import Preprocessing, preprocess

SUBJECT = r"^\D*\d*"
_ROLE = re.compile(r"[_.-](image|mask)$", re.IGNORECASE)


class Scan(NamedTuple):
    name: str
    image: Path
    mask: Path | None


def _visible(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX")))
    except OSError as error:
        raise ScanError(f"{shown(folder)}: can't be listed: {error.strerror}") from None


def find_scans(folder: Path) -> tuple[list[Scan], list[str]]:
    """The scans in a folder, and its faults. NAME or NAME_image has the mask NAME_mask."""
    found: dict[str, dict[str, Path]] = {"image": {}, "mask": {}}
    faults = []
    for path in _visible(folder):
        if not nifti.SUFFIX.search(path.name) or path.is_dir():
            continue
        stem = nifti.SUFFIX.sub("", path.name)
        role = _ROLE.search(stem)
        first = found[role[1].lower() if role else "image"].setdefault(_ROLE.sub("", stem).casefold(), path)
        if first != path:
            faults.append(f"{shown(path)}: it has the same name as {shown(first.name)}")
    images, masks = found["image"], found["mask"]
    faults += [f"{shown(path)}: the mask has no scan" for name, path in masks.items() if name not in images]
    return [
        Scan(_ROLE.sub("", nifti.SUFFIX.sub("", path.name)), path, masks.get(name)) for name, path in images.items()
    ], faults


def load_scans(
    scans: Iterable[Scan], settings: Preprocessing, masked: bool, faults: Sequence[str] = ()
) -> list[tuple[Tensor, Tensor]]:
    """Reads every scan before it raises, so that one error names all faults."""
    loaded, faults = [], list(faults)
    for scan in scans:
        try:
            volume = nifti.read(scan.image)
            if masked and scan.mask is None:
                raise ScanError(f"{shown(scan.image)}: its mask {shown(scan.name)}_mask.nii[.gz] is missing")
            loaded.append(
                preprocess(volume, nifti.read_mask(scan.mask, volume) if masked and scan.mask else None, settings)
            )
        except ScanError as error:
            faults.append(str(error))
    if faults:
        raise ScanError("\n".join(faults))
    return loaded


class ScanFolder(Dataset[tuple[Tensor, Tensor, int]]):
    """NIfTI scans in one folder for each class, preprocessed and held in memory. It needs the `scans` extra.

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
        progress: Callable[[Sequence[Scan]], Iterable[Scan]] = iter,
    ) -> None:
        try:
            pattern = re.compile(subject)
        except re.error as error:
            raise ValueError(f"subject is not a regular expression: {error}") from None
        self.classes: list[str] = []
        self.labels: list[int] = []
        scans, faults = [], []
        for folder in filter(Path.is_dir, _visible(Path(root))):
            members, problems = find_scans(folder)
            faults += problems
            if members:
                scans += members
                self.labels += [len(self.classes)] * len(members)
                self.classes.append(folder.name)
        if not scans:
            raise ScanError(f"{shown(root)}: none of its folders holds a .nii or .nii.gz scan")
        matches = [pattern.search(scan.name) for scan in scans]
        self.subjects = [((match[min(pattern.groups, 1)] if match else "") or "").casefold() for match in matches]
        faults += [
            f"{shown(scan.image)}: the subject pattern finds nothing in its name"
            for scan, name in zip(scans, self.subjects, strict=True)
            if not name
        ]
        self.paths = [scan.image for scan in scans]
        self.masked = any(scan.mask for scan in scans)
        self._items = load_scans(progress(scans), preprocessing or Preprocessing(), self.masked, faults)

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor, int]:
        return *self._items[index], self.labels[index]
