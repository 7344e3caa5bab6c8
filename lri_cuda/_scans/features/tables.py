"""The tables of `lri-cuda features` and `lri-cuda inspect`."""

from __future__ import annotations

import os
from dataclasses import asdict
from functools import partial
from pathlib import Path

from lri_cuda._scans import patches
from lri_cuda._scans.cases.records import Case, Cohort
from lri_cuda._scans.features.bank import Bank
from lri_cuda._scans.formats.nifti import is_sheared
from lri_cuda._scans.output import maps
from lri_cuda._scans.output.streaming import Result, Table
from lri_cuda._scans.patches import Patch


def _like_the_others(cohort: Cohort) -> Cohort:
    return cohort.needing_masks() if any(case.mask and not case.fault for case in cohort.cases) else cohort


def _measure(bank: Bank, folder: Path | None, overwrite: bool, case: Case, row: int) -> Result:
    scan, region = case.read()
    found: dict[str, Patch] = {}
    values, resampled = bank.measure(scan, region, found if folder else None)
    if folder:
        maps.write(folder, case, row, found, repr(bank), overwrite)
    if region is None:
        scan._notices.append("it has no mask, so all of it counts")
    return Result([*values, resampled], scan._notices)


def feature_table(cohort: Cohort, bank: Bank, folder: Path | None, overwrite: bool) -> Table:
    maps.check_folder(folder)
    folder = folder and Path(os.path.abspath(folder))
    settings = {"command": "features", **asdict(bank), "maps": folder and str(folder)}
    return Table(
        _like_the_others(cohort), [*bank.columns, "resampled"], partial(_measure, bank, folder, overwrite), settings
    )


def _describe(case: Case, row: int) -> Result:
    scan, region = case.read()
    if region:
        patches.finite_part(scan, region.box, region.inside)
    notices = list(scan._notices)
    if is_sheared(scan.affine):
        notices.append("its grid is sheared, as by a tilted gantry")
    sizes = [int(region.inside.sum()), region.volume(scan)] if region else [None, None]
    return Result([scan._grid(), *scan._range(), *sizes], notices)


def description_table(cohort: Cohort) -> Table:
    return Table(_like_the_others(cohort), ["grid", "lowest", "highest", "mask_voxels", "volume_mm3"], _describe, {})
