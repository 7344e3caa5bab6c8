"""`lri-cuda predict` and `lri-cuda evaluate`: a trained model on new cases."""

from __future__ import annotations

import hashlib
import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lri_cuda._scans.cases.labelled import Labelled
from lri_cuda._scans.cases.records import Case, Cohort
from lri_cuda._scans.learning import scores
from lri_cuda._scans.learning.classifier import Classifier, Item
from lri_cuda._scans.learning.preprocessing import Crop
from lri_cuda._scans.messages import Notices, ScanError, listed
from lri_cuda._scans.output import files, maps, streaming
from lri_cuda._scans.patches import Patch
from lri_cuda._scans.volume import shifted


@torch.no_grad()
def _responses(model: Classifier, crop: Crop) -> dict[str, Patch]:
    centres, x = model.centres, (crop.image[None] - model.mean) / model.std
    mask = model.mask_at_centres(crop).numpy()
    affine = shifted(crop.affine, np.full(3, centres.start)) * [*[centres.step] * 3, 1]
    channels = model.network.layer(x.to(next(model.network.parameters()).device))[0].relu().cpu().numpy()
    found = {f"channel_{number}": Patch(values, mask, affine) for number, values in enumerate(channels)}
    return {"scan": Patch(crop.image[0].numpy(), crop.weights[0].numpy(), crop.affine), **found}


def _identity(model: Classifier) -> str:
    content = model.content()
    weights = b"".join(tensor.numpy().tobytes() for tensor in content.pop("state_dict").values())
    return hashlib.sha256(ascii(content).encode() + weights).hexdigest()[:32]


def _predict(
    model: Classifier, identity: str, folder: Path | None, overwrite: bool, case: Case, row: int
) -> streaming.Result:
    crop, notices = model.read(case)
    (probabilities,) = model.probabilities([Item(crop.image, crop.weights, crop.volume)])
    if folder:
        maps.write(folder, case, row, _responses(model, crop), identity, overwrite)
    return streaming.Result([model.classes[int(probabilities.argmax())], *probabilities.tolist()], notices)


def prediction_table(model: Classifier, cohort: Cohort, folder: Path | None, overwrite: bool) -> streaming.Table:
    if folder and model.settings["kind"].endswith("-ri"):
        raise ValueError(f"--maps: a {model.settings['kind']} network has no maps, since it pools over space first")
    maps.check_folder(folder)
    folder = folder and Path(os.path.abspath(folder))
    identity = _identity(model)
    settings = {"command": "predict", "model": identity, "maps": folder and str(folder)}
    columns = ["prediction", *(f"p_{name}" for name in model.classes)]
    return streaming.Table(
        cohort.needing_masks() if model.masked else cohort,
        columns,
        partial(_predict, model, identity, folder, overwrite),
        settings,
    )


def _scored(model: Classifier, case: Case, row: int) -> streaming.Result:
    crop, notices = model.read(case)
    return streaming.Result([crop.volume, *model.probabilities([model.trimmed(crop)])[0].tolist()], notices)


def evaluate(run: Path, model: Classifier, found: Labelled, jobs: int | None) -> dict[str, Any]:
    """Cases with a fault are named under "skipped"."""
    cases, notices = found.cohort.cases, Notices()
    results = list(streaming.each_result(partial(_scored, model), cases, range(len(cases)), jobs, "cases"))
    rows, faults = (
        [row for row, result in enumerate(results) if not result.error],
        [r.error for r in results if r.error],
    )
    if not rows:
        raise ScanError("\n".join(faults))
    values, labels = (
        np.array([results[row].values for row in rows]),
        np.array([model.classes.index(found.names[row]) for row in rows]),
    )
    subjects, doubts = [found.grouping.subjects[row] for row in rows], [*found.cohort.notices, *found.grouping.doubts]
    trained = files.read_json((run if run.is_dir() else run.parent) / "report.json")
    if seen := sorted({*subjects} & {*trained.get("train", {}).get("subjects", ())}):
        doubts.append(
            f"{len(seen)} of these subjects were also in its training, which would flatter it: {listed(seen, 5)}"
        )
    baseline = model.baseline
    if not baseline and len(set(labels)) == len(model.classes):
        baseline = scores.fit_baselines(labels, values[:, 0])
        doubts.append("this model's file has no baselines, so they are fitted to these cases")
    for case, result in zip(cases, results, strict=True):
        notices.add(case.image, result.notices)
    notices.finish()
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    probabilities = {"network": values[:, 1:]} | (
        scores.baseline_probabilities(baseline, values[:, 0], len(model.classes)) if baseline else {}
    )
    return {
        "classes": model.classes,
        "test": scores.summary(labels, subjects, [str(cases[row].image) for row in rows], probabilities),
        "grouping": found.grouping.how,
        "doubts": doubts,
        "skipped": faults,
        "settings": model.settings | vars(model.preprocessing) | {"volume": model.volume},
        "versions": files.versions(),
    }
