"""From scans and a table of cases to features and a tested classifier. It needs the `scans` extra.

The functions are those of the command line, and their arguments are its flags. `cases` is a CSV or .xlsx file, a
folder, a scan, a list of those, or a data frame. In place of a scan's or a mask's path, you may give a `Scan`, or an
image of nibabel or SimpleITK. Tables come back as data frames. A case that fails has its cause in `error`, and anything
else that is wrong with the input raises `ValueError`.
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
from lri_cuda._scans.cases import Options, find_cases, text_of
from lri_cuda._scans.cases.labelled import Labelled
from lri_cuda._scans.cases.records import source_of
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
from lri_cuda._scans.output.table import Table
from lri_cuda._scans.volume import Scan, Which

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
_Label = _Choice | Sequence[str | int]
_Image = Any  # a path, a Scan, or an image of nibabel or SimpleITK
_DEGREE, _RATE = 2, 0.01  # of `train`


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


def read_scan(path: _Image, *, series: _Choice = None, phase: int | None = None, suv: bool = True) -> Scan:
    """NIfTI, NRRD, MetaImage, a multi-frame DICOM file, or a folder with a DICOM series.

    Of several series, `series` picks one by its number, description or UID. Of several phases, `phase` picks one, from
    1. PET in DICOM is converted to body-weight SUV, unless `suv` is false.
    """
    scan = formats.read_scan(source_of(path, "path"), Which(text_of(series), text_of(phase), suv))
    if series is not None and not scan._identity.series:
        raise ValueError(f"series applies to nothing, since {shown(scan._path)} is not DICOM")
    Notices().add(scan._path, scan._notices)
    return scan


def read_mask(path: _Image, scan: _Image, *, label: _Label = None) -> np.ndarray:
    """Booleans of the scan's shape. The file may also be a Slicer .seg.nrrd, a DICOM SEG or an RTSTRUCT, on any grid.

    `label` is the mask's value, or the name of a segment or a structure. Several, as in "1,2", are joined.
    """
    scan = _scan(scan)
    known = len(scan._notices)
    region = formats.read_mask(source_of(path, "mask"), scan, text_of(label))
    Notices().add(scan._path, scan._notices[known:])
    return region.within(np.zeros(3, int), scan.shape)


def _scan(value: _Image) -> Scan:
    return value if isinstance(value, Scan) else read_scan(value)


def filter_scan(scan: _Image, make_layer: Callable[[tuple[float, ...]], nn.Module]) -> np.ndarray:
    """A layer's maps on the scan's own voxels, as [*scan.shape, channels], whatever order the file stored its axes in.

    `make_layer` gets the spacing, for its `Ball`, and gives a layer without padding.
    A sheared scan is resampled there and back. The maps are NaN where the scan has NaN or padding.
    """
    return filtering.filter_scan(_scan(scan), make_layer)


def write_nifti(path: _File, values: np.ndarray, scan: _Image, *, overwrite: bool = False) -> None:
    """Writes maps of the scan's shape, with its geometry and nothing else of its header."""
    path, scan = Path(path), _scan(scan)
    if values.shape[:3] != scan.shape:
        raise ValueError(f"values must start with the scan's shape, {list(scan.shape)}, got {list(values.shape)}")
    files.check_outputs(path.parent, [path.name], overwrite)
    files.write_bytes(path, nifti.to_bytes(values, scan.affine, path.suffix.lower() == ".gz"))


def read_cases(cases: Any, *, encoding: str | None = None) -> DataFrame:
    """The cases' columns as text, with `image` and `mask` as the paths that they were found to mean."""
    import pandas

    cohort = find_cases(cases, None, Options(encoding=encoding))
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
    cases: Any,
    *,
    mask: _Image = None,
    label: _Label = None,
    series: _Choice = None,
    phase: int | None = None,
    each_label: bool = False,
    encoding: str | None = None,
    suv: bool = True,
    jobs: int | None = None,
) -> DataFrame:
    """Reads every case, and gives its grid, its range of intensities, its mask's size and whatever is wrong with it."""
    options = Options(label, series, phase, each_label, encoding, suv)
    return _frame(description_table(find_cases(cases, mask, options)), jobs)


def features(
    cases: Any,
    out: _File | None = None,
    *,
    mask: _Image = None,
    label: _Label = None,
    series: _Choice = None,
    phase: int | None = None,
    each_label: bool = False,
    encoding: str | None = None,
    suv: bool = True,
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
    cohort = find_cases(cases, mask, Options(label, series, phase, each_label, encoding, suv))
    return _frame(feature_table(cohort, bank, _path(maps), overwrite), jobs, out, overwrite)


def train(
    cases: Any,
    out: _File,
    *,
    label: _Label = None,
    series: _Choice = None,
    phase: int | None = None,
    each_label: bool = False,
    encoding: str | None = None,
    suv: bool = True,
    target: str = "class",
    subject: str | None = None,
    folds: int | None = None,
    test_share: float | None = None,
    network: str = "s-lri",
    separable: bool = False,
    max_degree: int = _DEGREE,
    rotations: int | None = None,
    volume: bool = True,
    spacing: float = 1.0,
    crop: int | None = None,
    clip: Sequence[float] | None = None,
    clip_percentiles: Sequence[float] | None = None,
    steps: int = 1000,
    batch_size: int = 8,
    learning_rate: float | None = None,
    decay: bool | None = None,
    augment: bool = False,
    seed: int = 0,
    device: str | torch.device = "cpu",
    jobs: int | None = None,
    skip_bad: bool = False,
    resume: bool = False,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Trains one of the paper's nodule networks, writes it into the folder `out`, and returns its report.

    By default the crop follows each mask, the intensities' window comes from the training lesions, and the rate decays
    from 0.01. A `learning_rate` that you give stays constant, unless you also ask for `decay`.
    """
    if clip is not None and clip_percentiles is not None:
        raise ValueError("clip and clip_percentiles exclude each other")
    if network[:2] in ("z3", "g-") and (separable or max_degree != _DEGREE):
        raise ValueError(f"--separable and --max-degree apply to nothing, since {network} has no spherical harmonics")
    window: Any = (
        None if (ends := clip if clip_percentiles is None else clip_percentiles) is None else tuple(map(float, ends))
    )
    decay, rate = learning_rate is None if decay is None else decay, _RATE if learning_rate is None else learning_rate
    settings = study.Settings(
        {"kind": network, "separable": separable, "max_degree": max_degree, "rotations": rotations},
        Preprocessing(spacing, crop, window, clip_percentiles is not None),
        Schedule(steps, batch_size, rate, decay, augment),
        volume, folds, (0.0 if folds else 0.2) if test_share is None else test_share, target, subject, skip_bad, seed,
    )  # fmt: skip
    usable, cohort = _device(device), find_cases(cases, None, Options(label, series, phase, each_label, encoding, suv))
    return study.Study(Labelled(cohort, target, subject), settings, Path(out), usable).run(resume, overwrite, jobs)


def evaluate(
    run: _File,
    cases: Any,
    out: _File | None = None,
    *,
    label: _Label = None,
    series: _Choice = None,
    phase: int | None = None,
    each_label: bool = False,
    encoding: str | None = None,
    target: str = "class",
    subject: str | None = None,
    new_subjects: bool = False,
    device: str | torch.device = "cpu",
    jobs: int | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """The report of a trained model on cases of known class. With `out`, it is written into that folder.

    Cases whose scan or subject the model was trained on are left out. With `new_subjects`, only its scans count.
    """
    model, names = _model(run, device), ("report.json", "report.html")
    if out is not None:
        files.check_outputs(Path(out), names, overwrite)
    elif overwrite:
        raise ValueError("--overwrite applies to nothing without --out")
    cohort = find_cases(cases, None, Options(label, series, phase, each_label, encoding))
    found = Labelled(cohort, target, subject, model.classes, model.masked)
    content, slices = applying.evaluate(Path(run), model, found, jobs, new_subjects)
    if out is not None:
        files.check_outputs(Path(out), names, overwrite)
        report.write_page(Path(out), content, slices)
        files.write_json(Path(out) / "report.json", content)
    return content


def predict(
    run: _File,
    cases: Any,
    out: _File | None = None,
    *,
    mask: _Image = None,
    label: _Label = None,
    series: _Choice = None,
    phase: int | None = None,
    each_label: bool = False,
    encoding: str | None = None,
    maps: _File | None = None,
    device: str | torch.device = "cpu",
    jobs: int | None = None,
    overwrite: bool = False,
) -> DataFrame:
    """Each case's `prediction`, and `p_CLASS` for each class. `out` is as in `features`."""
    model, cohort = _model(run, device), find_cases(cases, mask, Options(label, series, phase, each_label, encoding))
    table = applying.prediction_table(model, cohort, _path(maps), overwrite)
    return _frame(table, jobs, out, overwrite)
