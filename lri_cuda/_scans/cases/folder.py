"""Finds scans in a folder, pairs them with their masks, and takes their classes from the subfolders."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from lri_cuda._scans.cases.records import Case, Cohort
from lri_cuda._scans.formats import SUFFIX
from lri_cuda._scans.formats.dicom import headers
from lri_cuda._scans.messages import ScanError, folded, listed, reading, shown

_MASK_WORDS, _IMAGE_WORDS = "mask|seg|segmentation|roi|label|gt|rtstruct", "image|img"
_MASK, _IMAGE = (re.compile(rf"(^|[_. -])({words})s?$|^({words})[_. -]") for words in (_MASK_WORDS, _IMAGE_WORDS))
_ROLE_FOLDER = re.compile(rf"(?P<mask>{_MASK_WORDS})s?(tr|ts)?|({_IMAGE_WORDS})s?(tr|ts)?")
_NOT_SCANS = (".raw", ".zraw", ".raw.gz")  # the data beside a detached header


@dataclass
class _File:
    path: Path
    stem: str
    is_mask: bool
    home: Path  # its folder, apart from one such as images/ or masks/

    @property
    def key(self) -> str:
        stem = self.stem
        while self.is_mask and _MASK.search(stem):  # as in p1_mask.seg.nrrd
            stem = _MASK.sub("", stem, count=1)
        return _IMAGE.sub("", stem, count=1)


def _visible(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX")))
    except OSError as error:
        raise ScanError(f"{shown(folder)}: can't be listed: {error.strerror}") from None


def _dicom_role(path: Path) -> str:
    try:
        if not headers.is_dicom(path):
            return ""
        with reading(path):
            header = headers.dataset(path)
            if header.get("Modality") in headers.MASKS:
                return "mask"
            return (
                "other" if "Rows" not in header else "volume" if int(header.get("NumberOfFrames") or 1) > 1 else "slice"
            )
    except ScanError:
        return "slice" if path.suffix.lower() == ".dcm" else ""  # reading its series will name it


def _files(
    folder: Path, home: Path, masks: bool, skipped: list[Path], deep: bool, above: tuple[Path, ...] = ()
) -> Iterator[_File]:
    found, series = [], False
    for path in _visible(folder):
        if path.is_dir():
            if deep and path.resolve() not in (*above, folder.resolve()):
                role = _ROLE_FOLDER.fullmatch(folded(path.name))
                yield from _files(
                    path, home if role else path, bool(role and role["mask"]), skipped, deep, (*above, folder.resolve())
                )
        elif SUFFIX.search(path.name):
            stem = folded(SUFFIX.sub("", path.name))
            found.append(_File(path, stem, masks or bool(_MASK.search(stem)), home))
        elif (role_name := _dicom_role(path) if path.is_file() else "") in ("mask", "volume"):
            found.append(_File(path, folded(path.stem), role_name == "mask", home))
        elif role_name == "slice":
            series = True
        elif not path.name.lower().endswith(_NOT_SCANS):
            skipped.append(path)
    if series and deep:
        yield _File(
            folder, "" if home != folder else folded(folder.name), masks, home if home != folder else folder.parent
        )
    stems = {file.stem for file in found}
    for file in found:
        if file.is_mask and not masks and f"{file.stem}_mask" in stems:  # p1_roi, with its p1_roi_mask
            file.is_mask = False
        yield file


def _paired(files: list[_File], root: Path) -> list[Case]:
    by_key, by_stem, cases = dict[tuple[Path, str], _File](), dict[tuple[Path, str], _File](), dict[Path, Case]()
    for file in files:
        if not file.is_mask:
            first = by_key.setdefault((file.home, file.key), file)
            by_stem.setdefault((file.home, f"{file.stem}_mask"), file)
            fault = "" if first is file else f"{shown(file.path)}: it has the same name as {shown(first.path.name)}"
            cases[file.path] = Case(file.path, None, {}, name=file.key, fault=fault)
    loose = []
    for file in (file for file in files if file.is_mask):
        if not (image := by_stem.get((file.home, file.stem)) or by_key.get((file.home, file.key))):
            loose.append(file)
        elif other := cases[image.path].mask:
            cases[image.path] = replace(
                cases[image.path],
                fault=f"{shown(image.path)}: it has two masks, {shown(other.name)} and {shown(file.path.name)}",
            )
        else:
            cases[image.path] = replace(cases[image.path], mask=file.path)
    # A mask of another name belongs to the only scan in its patient's folder.
    below = defaultdict(list)
    for path in cases if loose else ():
        for folder in (path, *path.parents):
            below[folder].append(path)
    for file in loose:
        near = next(
            (below[folder] for folder in file.path.parents if below[folder] and folder.is_relative_to(root)), []
        )
        if (
            len(near) == 1
            and not cases[near[0]].mask
            and not (file.key and file.path.parent.parent == root and re.search(r"\d", file.key))
        ):
            cases[near[0]] = replace(cases[near[0]], mask=file.path)
        else:
            several = f", or {shown(near[0].name)} has several masks: list them in a table" if len(near) == 1 else ""
            cases[file.path] = Case(
                file.path, file.path, {}, name=file.key, fault=f"{shown(file.path)}: the mask has no scan{several}"
            )
    return sorted(cases.values(), key=lambda case: case.image)


def beside(folder: Path) -> list[Case]:
    """The scans that lie directly in a folder."""
    files = list(_files(folder, folder, False, [], deep=False)) if folder.is_dir() else []
    return [Case.of(case.image, case.mask) for case in _paired(files, folder) if not case.fault]


def find(root: Path) -> Cohort:
    skipped: list[Path] = []
    files = list(_files(root, root, False, skipped, deep=True))
    if not files:
        raise ScanError(f"{shown(root)}: it holds no NIfTI, NRRD, MetaImage or DICOM scan")
    homes, cases = {file.path: file.home for file in files}, []
    for case in _paired(files, root):
        folders = homes[case.image].relative_to(root).parts if homes[case.image].is_relative_to(root) else ()
        # With a folder for each patient, that says more of the subject than a file's name.
        patient = next(
            (part for part in folders[1:] if re.search(r"\d", part)),
            "" if re.search(r"\d", case.name) else "".join(folders[1:2]),
        )
        name = patient or case.name or (folders[-1] if folders else case.stem)
        kind = folders[0] if folders and (case.name or len(folders) > 1) else ""
        cells = {"image": str(case.image), "mask": str(case.mask or ""), "class": kind}
        cases.append(replace(case, cells=cells, name=name))
    columns = ["image", "mask", *(["class"] if any(case.cells["class"] for case in cases) else [])]
    names = listed((path.relative_to(root) for path in skipped), most=30)
    return Cohort(
        cases, columns, [f"{shown(root)}: these are no scans, and are skipped: {names}"] if skipped else [], [root]
    )
