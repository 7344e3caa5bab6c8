"""`lri-cuda predict` and `lri-cuda evaluate`: a trained model on new cases."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lri_cuda._scans.cases.labelled import Labelled
from lri_cuda._scans.cases.records import Case, Cohort
from lri_cuda._scans.cases.subjects import Grouping
from lri_cuda._scans.learning import baselines, samples, scores
from lri_cuda._scans.learning.classifier import Classifier, Item
from lri_cuda._scans.learning.preprocessing import Crop
from lri_cuda._scans.learning.samples import Traits
from lri_cuda._scans.messages import ScanError, listed, shown
from lri_cuda._scans.output import figures, files, report, workers
from lri_cuda._scans.output.maps import MapFolder
from lri_cuda._scans.output.table import Table
from lri_cuda._scans.output.workers import Result
from lri_cuda._scans.patches import Patch
from lri_cuda._scans.volume import shifted


@torch.no_grad()
def _responses(model: Classifier, crop: Crop) -> dict[str, Patch]:
    centres, image = model.centres, model.windowed(crop)
    mask, x = model.mask_at_centres(crop).numpy(), (image[None] - model.mean) / model.std
    affine = shifted(crop.affine, np.full(3, centres.start)) * [*[centres.step] * 3, 1]
    channels = model.network.layer(x.to(next(model.network.parameters()).device))[0].relu().cpu().numpy()
    found = {f"channel_{number}": Patch(values, mask, affine) for number, values in enumerate(channels)}
    return {"scan": Patch(image[0].numpy(), crop.weights[0].numpy(), crop.affine), **found}


def _identity(model: Classifier) -> str:
    content = model.content()
    weights = b"".join(tensor.numpy().tobytes() for tensor in content.pop("state_dict").values())
    return hashlib.sha256(ascii(content).encode() + weights).hexdigest()[:32]


def _probabilities(model: Classifier, case: Case, item: Item) -> np.ndarray:
    if reason := model.why_out_of_range(item):
        raise ScanError(f"{shown(case.image)}: {reason}")
    if not (found := model.probabilities([item])[0].numpy()).sum() > 0:
        raise ScanError(f"{shown(case.image)}: the model gives NaN for it. Its training may have diverged")
    return found


def _predict(model: Classifier, maps: MapFolder | None, case: Case, row: int) -> Result:
    crop, scan, _ = model.read(case)
    probabilities = _probabilities(model, case, model.trimmed(crop))
    if maps:
        maps.write(case, row, _responses(model, crop), scan)
    return Result(
        [model.classes[scores.decisions(probabilities, model.shares)], *probabilities.tolist()], scan._notices
    )


def _refuse_masks(model: Classifier, cohort: Cohort) -> None:
    if not model.masked and any(case.mask and not case.fault for case in cohort.cases):
        raise ValueError("the model was trained without masks, so it would ignore these: give the scans alone")


def prediction_table(model: Classifier, cohort: Cohort, folder: Path | None, overwrite: bool) -> Table:
    if folder and model.settings["kind"].endswith("-ri"):
        raise ValueError(f"--maps: a {model.settings['kind']} network has no maps, since it pools over space first")
    if cohort.options["label"] or cohort.options["each_label"] or cohort.options["mask"]:
        _refuse_masks(model, cohort)
    identity = _identity(model)
    maps = MapFolder(folder, identity, overwrite) if folder else None
    columns, settings = (
        ["prediction", *(f"p_{name}" for name in model.classes)],
        {"command": "predict", "model": identity},
    )
    cohort = cohort.needing_masks() if model.masked else cohort
    return Table(cohort, columns, partial(_predict, model, maps), settings, maps)


def _scored(model: Classifier, case: Case, row: int) -> Result:
    crop, scan, region = model.read(case)
    item, traits = model.trimmed(crop), Traits.of(scan, region, "fixed_bank" in model.baseline)
    view = figures.slice_of(model.windowed(item), item.mask)
    return Result([_probabilities(model, case, item), crop.volume, view, traits], scan._notices)


def _seen_subjects(
    run: Path, model: Classifier, cases: Sequence[Case], results: Sequence[Result], grouping: Grouping, new: bool
) -> tuple[set[str], list[str]]:
    """The subjects that the model was trained on, and doubts about the others."""
    trained = files.read_json((run if run.is_dir() else run.parent) / "report.json").get("train", {})
    scans, stated = model.seen.get("scans", []), set() if new else set(model.seen.get("subjects", ()))
    digests, paths = set(scans), set() if model.seen else set(map(os.path.abspath, trained.get("scans", ())))
    seen = {
        subject
        for case, result, subject, own in zip(cases, results, grouping.subjects, grouping.stated, strict=True)
        if (not result.error and result.values[-1].digest in digests)
        or os.path.abspath(case.image) in paths
        or stated.intersection(samples.hidden(own, scans))
    }
    doubts = []
    if not model.seen:
        doubts.append(
            "this model is from a release that kept no digests, so a copy of a training scan would count here"
        )
    if not new and (alike := sorted((set(grouping.subjects) - seen) & set(trained.get("subjects", ())))):
        doubts.append(
            f"{len(alike)} subjects have other scans than in its training, but the same name: {listed(alike, 5)}"
        )
    return seen, doubts


def evaluate(
    run: Path, model: Classifier, found: Labelled, jobs: int | None, new_subjects: bool
) -> tuple[dict[str, Any], dict[str, list[figures.Slice]]]:
    """The report, and the slices that it shows. It names the cases that are "skipped" for a fault, or "left_out"."""
    cases = found.cohort.cases
    if found.cohort.options["label"] or found.cohort.options["each_label"]:
        _refuse_masks(model, found.cohort)
    results = list(workers.each_result(partial(_scored, model), cases, range(len(cases)), jobs, "cases"))
    grouping, faults = samples.regrouped(found.grouping, results), [each.error for each in results if each.error]
    seen, doubts = _seen_subjects(run, model, cases, results, grouping, new_subjects)
    usable = [row for row, result in enumerate(results) if not result.error]
    rows = [row for row in usable if grouping.subjects[row] not in seen]
    left_out = [str(cases[row].image) for row in usable if grouping.subjects[row] in seen]
    hint = "" if new_subjects else ". If the same identifiers stand for other people here, pass --new-subjects"
    if not rows:
        nothing = (
            f"the model was trained on all {len(left_out)} of these scans or their subjects, so none can test it{hint}"
        )
        raise ScanError("\n".join([*faults, nothing] if left_out else faults))
    if left_out:
        doubts.append(
            f"{len(left_out)} scans are left out, since the model was trained on them or their subjects{hint}"
        )
    doubts += found.cohort.notices
    samples.warn(cases, results, doubts)

    network, volumes, views, traits = zip(*(results[row].values for row in rows), strict=True)
    features, count = np.array([each.features for each in traits]), len(model.classes)
    probabilities = baselines.probabilities(model.baseline, np.array(volumes), features, count)
    probabilities |= {"network": np.array(network, float), scores.SHARES: model.shares}
    labels = np.array([model.classes.index(found.names[row]) for row in rows])
    names = [grouping.subjects[row] for row in rows], [str(cases[row].image) for row in rows]
    content: dict[str, Any] = {
        "classes": model.classes,
        "test": (part := scores.summary(labels, *names, probabilities)),
        "grouping": grouping.summary,
        "doubts": doubts,
        "skipped": faults,
        "left_out": left_out,
        "settings": model.settings
        | vars(model.preprocessing)
        | found.cohort.options
        | {"volume": model.volume, "suv": model.suv},
        "model": model.described,
        "versions": files.versions(),
    }
    content["settings"]["rotations"] = model.described["rotations"]
    return {"verdict": report.verdict(content), **content}, {"test": [views[each["case"]] for each in part["errors"]]}
