"""From scans and a table of cases to features and a tested classifier. It needs the `scans` extra.

The functions are those of the command line, and their arguments are its flags. `cases` is a CSV or .xlsx file, a
folder, a scan, a list of those, or a data frame. Tables come back as data frames. A case that fails has its cause in
`error`, and anything else that is wrong with the input raises `ValueError`.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import nn

from lri_cuda._scans import formats
from lri_cuda._scans.cases import find_cases
from lri_cuda._scans.cases.labelled import Labelled
from lri_cuda._scans.features import filtering
from lri_cuda._scans.features.bank import Bank
from lri_cuda._scans.features.tables import description_table, feature_table
from lri_cuda._scans.formats import nifti
from lri_cuda._scans.learning import applying, study
from lri_cuda._scans.learning.classifier import Classifier
from lri_cuda._scans.learning.preprocessing import Preprocessing
from lri_cuda._scans.learning.training import Schedule
from lri_cuda._scans.messages import Notices, shown
from lri_cuda._scans.output import files, report
from lri_cuda._scans.output.streaming import Table
from lri_cuda._scans.volume import Scan

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = [
    "Scan",
    "evaluate",
    "features",
    "filter_scan",
    "inspect",
    "predict",
    "read_cases",
    "read_mask",
    "read_scan",
    "train",
    "write_nifti",
]

_File = str | os.PathLike[str]
_Choice = str | int | None


def _path(file: _File | None) -> Path | None:
    return None if file is None else Path(file)


def _frame(table: Table, jobs: int | None, out: _File | None = None, overwrite: bool = False) -> DataFrame:
    import pandas

    return pandas.DataFrame(list(table.rows(jobs, _path(out), overwrite)), columns=table.columns)


def _device(name: str | torch.device) -> torch.device:
    try:
        torch.zeros(1, device=name).item()
    except Exception as error:  # each backend has its own kind
        raise ValueError(f"--device {shown(name)} is not usable: {shown(str(error).splitlines()[0])}") from None
    return torch.device(name)


def _model(run: _File, device: str | torch.device) -> Classifier:
    model = Classifier.load(Path(run))
    model.network.to(_device(device))
    return model


def read_scan(path: _File, *, series: _Choice = None) -> Scan:
    """NIfTI, NRRD, MetaImage, a multi-frame DICOM file, or a folder with a DICOM series.

    Of several series, `series` picks one by its number, description or UID.
    """
    scan = formats.read_scan(Path(path), "" if series is None else str(series))
    Notices().add(path, scan._notices)
    return scan


def read_mask(path: _File, scan: Scan, *, label: _Choice = None) -> np.ndarray:
    """Booleans of the scan's shape. The file may also be a Slicer .seg.nrrd, a DICOM SEG or an RTSTRUCT, on any grid.

    `label` is the mask's value, or the name of a segment or a structure.
    """
    known = len(scan._notices)
    region = formats.read_mask(Path(path), scan, "" if label is None else str(label))
    Notices().add(scan._path, scan._notices[known:])
    return region.within(np.zeros(3, int), scan.shape)


def filter_scan(scan: Scan, make_layer: Callable[[tuple[float, ...]], nn.Module]) -> np.ndarray:
    """A layer's maps on the scan's own voxels, as [*scan.shape, channels], whatever order the file stored its axes in.

    `make_layer` gets the spacing, for its `Ball`, and gives a layer without padding.
    A sheared scan is resampled there and back.
    """
    return filtering.filter_scan(scan, make_layer)


def write_nifti(path: _File, values: np.ndarray, scan: Scan, *, overwrite: bool = False) -> None:
    """Writes maps of the scan's shape, with its geometry and nothing else of its header."""
    path = Path(path)
    if values.shape[:3] != scan.shape:
        raise ValueError(f"values must start with the scan's shape, {list(scan.shape)}, got {list(values.shape)}")
    files.check_outputs(path.parent, [path.name], overwrite)
    files.write_bytes(path, nifti.to_bytes(values, scan.affine, path.suffix.lower() == ".gz"))


def read_cases(cases: Any) -> DataFrame:
    """The cases' columns as text, with `image` and `mask` as the paths that they were found to mean."""
    import pandas

    cohort = find_cases(cases)
    for notice in cohort.notices:
        warnings.warn(notice, stacklevel=2)

    def cell(case: Any, name: str) -> str:
        text = case.cells.get(name, "")
        return (
            os.path.abspath(getattr(case, name.lower())) if name.lower() in ("image", "mask") and text.strip() else text
        )

    return pandas.DataFrame(
        [[cell(case, name) for name in cohort.columns] for case in cohort.cases], columns=cohort.columns
    )


def inspect(
    cases: Any, *, mask: _File | None = None, label: _Choice = None, series: _Choice = None, jobs: int | None = None
) -> DataFrame:
    """Reads every case, and gives its grid, its range of intensities, its mask's size and whatever is wrong with it."""
    return _frame(description_table(find_cases(cases, mask, label, series)), jobs)


def features(
    cases: Any,
    out: _File | None = None,
    *,
    mask: _File | None = None,
    label: _Choice = None,
    series: _Choice = None,
    radius: float | Sequence[float] = (3.0, 6.0),
    clip: Sequence[float] | None = None,
    bispectrum: bool = False,
    maps: _File | None = None,
    jobs: int | None = None,
    overwrite: bool = False,
) -> DataFrame:
    """A row of the fixed bank's features for each case.

    With `out`, they also go to that CSV file, and a second call resumes.
    `jobs` goes to joblib, so within `joblib.parallel_config(backend="dask")` the cases run on a Dask cluster.
    """
    bank = Bank.of(radius, clip, bispectrum)
    return _frame(
        feature_table(find_cases(cases, mask, label, series), bank, _path(maps), overwrite), jobs, out, overwrite
    )


def train(
    cases: Any,
    out: _File,
    *,
    label: _Choice = None,
    series: _Choice = None,
    target: str = "class",
    subject: str | None = None,
    folds: int | None = None,
    test_share: float | None = None,
    network: str = "s-lri",
    separable: bool = False,
    max_degree: int = 2,
    rotations: int | None = None,
    volume: bool = True,
    spacing: float = 1.0,
    crop: int = 65,
    clip: Sequence[float] = (-1000.0, 400.0),
    clip_percentiles: Sequence[float] | None = None,
    steps: int = 10_000,
    batch_size: int = 8,
    learning_rate: float = 0.001,
    decay: bool = False,
    augment: bool = False,
    seed: int = 0,
    device: str | torch.device = "cpu",
    jobs: int | None = None,
    skip_bad: bool = False,
    resume: bool = False,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Trains one of the paper's nodule networks, writes it into the folder `out`, and returns its report."""
    low, high = clip_percentiles or clip
    settings = study.Settings(
        {"kind": network, "separable": separable, "max_degree": max_degree, "rotations": rotations},
        Preprocessing(spacing, crop, (float(low), float(high)), clip_percentiles is not None),
        Schedule(steps, batch_size, learning_rate, decay, augment),
        volume, folds, (0.0 if folds else 0.2) if test_share is None else test_share, target, subject, skip_bad, seed,
    )  # fmt: skip
    usable = _device(device)
    return study.Study(
        Labelled(find_cases(cases, None, label, series), target, subject), settings, Path(out), usable
    ).run(resume, overwrite, jobs)


def evaluate(
    run: _File,
    cases: Any,
    out: _File | None = None,
    *,
    label: _Choice = None,
    series: _Choice = None,
    target: str = "class",
    subject: str | None = None,
    device: str | torch.device = "cpu",
    jobs: int | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """The report of a trained model on cases of known class. With `out`, it is written into that folder."""
    model, names = _model(run, device), ("report.json", "report.html")
    if out is not None:
        files.check_outputs(Path(out), names, overwrite)
    found = Labelled(find_cases(cases, None, label, series), target, subject, model.classes, model.masked)
    content = applying.evaluate(Path(run), model, found, jobs)
    if out is not None:
        files.check_outputs(Path(out), names, overwrite)
        report.write(Path(out), content)
    return content


def predict(
    run: _File,
    cases: Any,
    out: _File | None = None,
    *,
    mask: _File | None = None,
    label: _Choice = None,
    series: _Choice = None,
    maps: _File | None = None,
    device: str | torch.device = "cpu",
    jobs: int | None = None,
    overwrite: bool = False,
) -> DataFrame:
    """Each case's `prediction`, and `p_CLASS` for each class. `out` is as in `features`."""
    table = applying.prediction_table(
        _model(run, device), find_cases(cases, mask, label, series), _path(maps), overwrite
    )
    return _frame(table, jobs, out, overwrite)
