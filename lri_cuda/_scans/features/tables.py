"""The tables of `lri-cuda features` and `lri-cuda inspect`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path

from lri_cuda._scans import patches, ranges
from lri_cuda._scans.cases.records import Case, Cohort
from lri_cuda._scans.features.bank import Bank
from lri_cuda._scans.formats.nifti import is_sheared
from lri_cuda._scans.output.maps import MapFolder
from lri_cuda._scans.output.table import Table
from lri_cuda._scans.output.workers import Result
from lri_cuda._scans.patches import Patch


def _like_the_others(cohort: Cohort) -> Cohort:
    return cohort.needing_masks() if any(case.mask and not case.fault for case in cohort.cases) else cohort


def _review(at: int, cases: Sequence[Case], results: Iterable[Result]) -> dict[int, str]:
    """The modality is value `at` of each result, and the units follow it."""
    kinds = {row: each.values[at : at + 2] for row, each in enumerate(results) if not each.error}
    return ranges.unlike_units(cases, kinds)


def _measure(bank: Bank, maps: MapFolder | None, case: Case, row: int) -> Result:
    from nibabel import orientations

    scan, region = case.read()
    found: dict[str, Patch] = {}
    values, resampled = bank.measure(scan, region, found if maps else None)
    if maps:
        maps.write(case, row, found, scan)
    if region is None:
        scan._notices.append("it has no mask, so all of it counts")
    spacing = " x ".join(
        f"{step:.4g}" for step in scan.spacing[orientations.io_orientation(scan.affine)[:, 0].argsort()]
    )
    return Result([*values, scan._modality, scan._units, spacing, resampled], scan._notices)


def feature_table(cohort: Cohort, bank: Bank, folder: Path | None, overwrite: bool) -> Table:
    maps = MapFolder(folder, repr(bank), overwrite) if folder else None
    columns, settings = (
        [*bank.columns, "modality", "units", "spacing", "resampled"],
        {"command": "features", **asdict(bank)},
    )
    review = partial(_review, columns.index("modality"))
    return Table(_like_the_others(cohort), columns, partial(_measure, bank, maps), settings, maps, review)


def _describe(case: Case, row: int) -> Result:
    scan, region = case.read()
    patches.require_measurable(scan, region)
    if region:
        patches.measured_part(scan, region.box, region.inside)
    notices = list(scan._notices)
    if is_sheared(scan.affine):
        notices.append("its grid is sheared, as by a tilted gantry")
    sizes = [int(region.inside.sum()), region.volume(scan)] if region else [None, None]
    return Result([scan._grid(), *scan._range(), *sizes, scan._modality, scan._units], notices)


def description_table(cohort: Cohort) -> Table:
    columns = ["grid", "lowest", "highest", "mask_voxels", "volume_mm3", "modality", "units"]
    return Table(_like_the_others(cohort), columns, _describe, {}, review=partial(_review, columns.index("modality")))
