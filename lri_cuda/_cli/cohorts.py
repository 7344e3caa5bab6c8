"""The commands on scans. Each flag is an argument of the function of the same name in `lri_cuda.scans`."""

from __future__ import annotations

import argparse
import json
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from lri_cuda import scans
from lri_cuda._scans.cases import Options, find_cases, subjects
from lri_cuda._scans.cases.records import Cohort
from lri_cuda._scans.features.bank import Bank
from lri_cuda._scans.features.tables import description_table, feature_table
from lri_cuda._scans.learning import applying
from lri_cuda._scans.learning.study import FILES
from lri_cuda._scans.messages import listed, shown
from lri_cuda._scans.output import report
from lri_cuda._scans.output.table import Table
from lri_cuda.models import NETWORKS

_DEFAULT = "default: %(default)s"


def _add_cases(parser: argparse.ArgumentParser, one_scan: bool, count: str | None = None, suv: bool = True) -> None:
    add = parser.add_argument
    forms = "a CSV or .xlsx table, a folder, or a scan" if one_scan else "a CSV or .xlsx table, or a folder"
    add("cases", type=Path, nargs=count, help=forms)  # type: ignore[arg-type]
    if one_scan:
        add("--mask", type=Path, help="the mask, if there is one scan")
    else:
        add("--target", default="class", metavar="COLUMN", help=f"what is learned ({_DEFAULT})")
        add(
            "--subject",
            metavar="COLUMN|REGEX",
            help="the column of the subjects, or a pattern that finds one in a name",
        )
    add(
        "--label",
        help="the mask's value, or a segment's or structure's name, where the table gives none. 1,2 joins two",
    )
    add("--each-label", action="store_true", help="make a row of each label, segment or structure")
    add("--series", help="the number, description or UID of a DICOM series, where a folder has several")
    add("--phase", type=int, metavar="N", help="which of a series' phases, from 1")
    add("--encoding", metavar="NAME", help="of a CSV table that is not UTF-8 and has no BOM, such as cp1252")
    if suv:
        add("--no-suv", dest="suv", action="store_false", help="leave PET in its stored units")
    add("--jobs", type=int, default=1, metavar="N", help=f"processes that read cases; -1 for all cores ({_DEFAULT})")


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, help="model.pt, or the folder that holds it")
    parser.add_argument("--device", default="cpu")


def _add_files(parser: argparse.ArgumentParser, what: str, required: bool, maps: bool) -> None:
    parser.add_argument("--out", type=Path, required=required, help=what)
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist, and start anew")
    if maps:
        parser.add_argument(
            "--maps", type=Path, metavar="DIR", help="also write each case's response maps, and a picture of them"
        )


def _cohort(options: argparse.Namespace) -> Cohort:
    given = {name: value for name, value in vars(options).items() if name in Options._fields}
    return find_cases(options.cases, options.mask, Options(**given))


def _arguments(options: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(options).items() if name != "command"}


def _status(errors: list[str]) -> int:
    for error in errors:
        print(f"lri-cuda: {error}", file=sys.stderr)
    return int(bool(errors))


def _write(table: Table, options: argparse.Namespace) -> int:
    count = sum(1 for _ in table.rows(options.jobs, options.out, options.overwrite))
    print(
        f"wrote {shown(options.out)}: {count} cases"
        + (f", of which {len(table.errors)} failed" if table.errors else "")
    )
    return _status(table.errors)


def add_inspect(parser: argparse.ArgumentParser) -> None:
    _add_cases(parser, one_scan=True)


def inspect(options: argparse.Namespace) -> int:
    table = description_table(cohort := _cohort(options))
    for case, (*_, grid, low, high, voxels, volume, _, units, notice, error) in zip(
        cohort.cases, table.rows(options.jobs), strict=True
    ):
        if not error:
            mask = f"mask of {voxels} voxels, {volume:.1f} mm3" if voxels else "no mask"
            print(
                f"{shown(case.image)}: {grid}; values {low:.5g} to {high:.5g}{units and ' ' + units}; {mask}"
                + (f"; {notice}" if notice else "")
            )
    print(f"{len(cohort.cases) - len(table.errors)} of {len(cohort.cases)} cases can be read")
    if cohort.has("class"):
        print(
            "classes:",
            listed(f"{name or '(none)'} ({count})" for name, count in sorted(Counter(cohort.column("class")).items())),
        )
    if cohort.has("class") or cohort.has("subject"):
        print(f"{subjects.group(cohort, None).summary}. train also joins those that share a scan or a PatientID")
    return _status(table.errors)


def add_features(parser: argparse.ArgumentParser) -> None:
    _add_cases(parser, one_scan=True)
    _add_files(parser, "the CSV file. A second run resumes", required=True, maps=True)
    add = parser.add_argument
    add("--radius", type=float, nargs="+", action="extend", metavar="MM", help="the filters' radii (default: 3 6)")
    add("--clip", type=float, nargs=2, metavar=("LOW", "HIGH"), help="limit the intensities first")
    add("--bispectrum", action="store_true", help="add the features of shape that energies can't see")


def features(options: argparse.Namespace) -> int:
    bank = Bank.of(options.radius or Bank.radii, options.clip, options.bispectrum)
    return _write(feature_table(_cohort(options), bank, options.maps, options.overwrite), options)


def add_train(parser: argparse.ArgumentParser) -> None:
    _add_cases(parser, one_scan=False)
    _add_files(parser, "folder for model.pt, predictions.csv and the report", required=True, maps=False)
    add = parser.add_argument
    add("--resume", action="store_true", help="go on with a run that was stopped")
    add("--skip-bad", action="store_true", help="name faulty cases, and train without them")
    add("--folds", type=int, metavar="K", help="cross-validate by subject, before the last model is trained")
    add("--test-share", type=float, help="of the subjects, held out of all training (default: 0.2, or 0 with --folds)")
    add("--network", choices=NETWORKS, help=_DEFAULT)
    add("--separable", action="store_true", help="one radial profile for all degrees")
    add("--max-degree", type=int, help=_DEFAULT)
    add("--rotations", type=int, help="default: 72, or 24 for g-lri and g-ri")
    add("--no-volume", dest="volume", action="store_false", help="don't give the mask's volume to the classifier")
    add("--spacing", type=float, help=f"mm, after resampling ({_DEFAULT})")
    add("--crop", type=int, help="an odd number of voxels a side, around the mask (default: all of the mask)")
    clip = parser.add_mutually_exclusive_group().add_argument
    clip("--clip", type=float, nargs=2, metavar=("LOW", "HIGH"), help="default: from the training lesions")
    clip("--clip-percentiles", type=float, nargs=2, metavar=("LOW", "HIGH"), help="clip each scan by its own")
    add("--steps", type=int, help=_DEFAULT)
    add("--batch-size", type=int, help=_DEFAULT)
    add("--learning-rate", type=float, help="a constant rate (default: 0.01, which decays)")
    add("--decay", action=argparse.BooleanOptionalAction, help="lower the rate to 0 along a cosine")
    add("--augment", action="store_true", help="rotate each training scan by random right angles")
    add("--seed", type=int)
    add("--device")
    parser.set_defaults(**(scans.train.__kwdefaults__ or {}) | {"jobs": 1})


def train(options: argparse.Namespace) -> int:
    def stamps() -> dict[str, int]:
        return {name: path.stat().st_mtime_ns for name in FILES if (path := options.out / name).is_file()}

    before = stamps()
    print(*map(shown, report.lines(scans.train(**_arguments(options)))), sep="\n")
    written = [name for name, stamp in stamps().items() if before.get(name) != stamp]
    print(
        f"wrote {listed(written)} in {shown(options.out)}" if written else f"{shown(options.out)} is already complete"
    )
    return 0


def add_evaluate(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    _add_cases(parser, one_scan=False, suv=False)
    parser.add_argument(
        "--new-subjects", action="store_true", help="identifiers that were in training mean other people here"
    )
    _add_files(parser, "folder for report.json and report.html", required=False, maps=False)


def evaluate(options: argparse.Namespace) -> int:
    content = scans.evaluate(**_arguments(options))
    print(*map(shown, report.lines(content)), sep="\n")
    return _status(content["skipped"])


def add_predict(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    _add_cases(parser, one_scan=True, count="+", suv=False)
    _add_files(
        parser, "a CSV file, in place of a line of JSON for each scan. A second run resumes", required=False, maps=True
    )


def predict(options: argparse.Namespace) -> int:
    model = scans._model(options.run, options.device)
    table = applying.prediction_table(model, cohort := _cohort(options), options.maps, options.overwrite)
    if options.out:
        return _write(table, options)
    for case, row in zip(cohort.cases, table.rows(options.jobs), strict=True):
        prediction, *values, _, error = row[len(cohort.columns) :]
        if not error:
            probabilities = {name: round(value, 6) for name, value in zip(model.classes, values, strict=True)}
            print(
                json.dumps({"scan": str(case.image), "class": prediction, "probabilities": probabilities}), flush=True
            )
    return _status(table.errors)
