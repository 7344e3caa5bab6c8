"""`lri-cuda train`: reads a cohort, trains a model for each fold and a last one, and reports on them."""

from __future__ import annotations

import hashlib
import json
import sys
import time
import warnings
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lri_cuda import _validate
from lri_cuda._scans.cases.labelled import Labelled
from lri_cuda._scans.cases.records import Case
from lri_cuda._scans.learning import classifier, scores, splits, training
from lri_cuda._scans.learning.classifier import Classifier, Item
from lri_cuda._scans.learning.preprocessing import Preprocessing
from lri_cuda._scans.messages import Notices, ScanError, listed, reading, shown
from lri_cuda._scans.output import files, report, streaming

_FILES, _CHECKPOINT, _SAVE_SECONDS = ("model.pt", "report.json", "report.html", "predictions.csv"), "checkpoint.pt", 10


@dataclass(frozen=True)
class Settings:
    network: dict[str, Any]  # of `nodule_network`
    preprocessing: Preprocessing
    schedule: training.Schedule
    volume: bool
    folds: int | None
    test_share: float
    target: str
    subject: str | None
    skip_bad: bool
    seed: int

    def __post_init__(self) -> None:
        _validate.integer("--crop", self.preprocessing.crop, 9, 512)
        _validate.integer("--seed", self.seed, 0, 2**63 - 1)
        if self.folds is not None:
            _validate.integer("--folds", self.folds, 2, 10**4)
        if not 0 <= self.test_share < 1:
            raise ValueError(f"--test-share must be at least 0 and below 1, got {self.test_share}")
        with torch.random.fork_rng([]):
            Classifier(
                self.network, ["", ""], self.preprocessing, False
            )  # refuses bad settings before any scan is read

    def flat(self) -> dict[str, Any]:
        values = asdict(self)
        return json.loads(
            json.dumps(values.pop("network") | values.pop("preprocessing") | values.pop("schedule") | values)
        )


def _prepared(model: Classifier, case: Case, row: int) -> streaming.Result:
    crop, notices = model.read(case)
    image = crop.image.double()
    return streaming.Result([model.trimmed(crop), (float(image.mean()), float(image.square().mean()))], notices)


class _Checkpoint:
    """The finished models, and the latest snapshot of the next."""

    def __init__(self, path: Path, identity: dict[str, Any], resume: bool) -> None:
        self._path, self._saved = path, time.monotonic()
        self.state: dict[str, Any] = {"identity": identity, "models": [], "snapshot": None}
        if resume and path.exists():
            with reading(path):
                self.state = classifier.load_checked(path)
                _require_same(self.state["identity"], identity, path)

    def keep(self, snapshot: dict[str, Any]) -> None:
        self.state = self.state | {"snapshot": snapshot}
        if snapshot["step"] == 0 or time.monotonic() - self._saved > _SAVE_SECONDS:
            self.save()

    def finish(self, model: Classifier) -> None:
        self.state = self.state | {"models": [*self.state["models"], model.content()], "snapshot": None}
        self.save()

    def save(self) -> None:
        classifier.save(self.state, self._path)
        self._saved = time.monotonic()


def _require_same(found: dict[str, Any], identity: dict[str, Any], path: Path) -> None:
    if changed := [key for key in identity if found.get(key) != identity[key]]:
        raise ScanError(
            f"{shown(path)}: can't resume, because these differ from that run's: {listed(changed)}. Pass "
            "--overwrite to start anew"
        )


class Study:
    def __init__(self, labelled: Labelled, settings: Settings, out: Path, device: torch.device) -> None:
        self._found, self._settings, self._out, self._device = labelled, settings, out, device
        if len(labelled.classes) < 2:
            raise ScanError(
                f"training needs at least two classes, and the cases have: {listed(labelled.classes) or 'none'}"
            )
        digest = hashlib.sha256(
            ascii(
                [[case.fingerprint() for case in labelled.cohort.cases], labelled.names, labelled.grouping.subjects]
            ).encode()
        )
        self._identity: dict[str, Any] = settings.flat() | {
            "volume": settings.volume and labelled.masked,
            "cases": digest.hexdigest()[:32],
        }

    def _new_model(self, seed: int) -> Classifier:
        found, settings = self._found, self._settings
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(seed)
            return Classifier(
                settings.network, found.classes, settings.preprocessing, found.masked, volume=self._identity["volume"]
            )

    def _read(self, jobs: int | None) -> None:
        """Every scan is read before a fault is raised, so that one error names them all."""
        cases = self._found.cohort.cases
        self._results = list(
            streaming.each_result(partial(_prepared, self._new_model(0)), cases, range(len(cases)), jobs, "reading")
        )
        self._faults = [result.error for result in self._results if result.error]
        self._rows = np.array([row for row, result in enumerate(self._results) if not result.error], int)
        if self._faults and not (self._settings.skip_bad and len(self._rows)):
            raise ScanError("\n".join(self._faults))
        self._items: list[Item] = [self._results[row].values[0] for row in self._rows]
        self._moments = np.array([self._results[row].values[1] for row in self._rows])
        self._volumes = np.array([item.volume for item in self._items])
        self._labels = np.array([self._found.classes.index(self._found.names[row]) for row in self._rows])
        self._subjects = np.array(self._found.grouping.subjects)[self._rows]
        if empty := [name for label, name in enumerate(self._found.classes) if label not in self._labels]:
            raise ScanError("\n".join([*self._faults, f"class {shown(empty[0])} has no usable scan"]))

    def _split(self) -> None:
        settings, classes = self._settings, self._found.classes
        self._tested = np.array(
            splits.held_out(self._subjects.tolist(), self._labels.tolist(), classes, settings.test_share, settings.seed)
        )
        self._folds, rest = np.zeros(len(self._rows), int), ~self._tested
        if settings.folds:
            self._folds[rest] = splits.folds(
                self._subjects[rest].tolist(), self._labels[rest].tolist(), classes, settings.folds, settings.seed
            )
        training.standardise(self._new_model(0), self._moments[rest])

    def _doubts(self) -> list[str]:
        doubts, crop = [*self._found.cohort.notices, *self._found.grouping.doubts], self._settings.preprocessing.crop
        if crop % 2 == 0:
            doubts.append(
                f"with an even --crop of {crop}, stride 2 leaves a voxel over, so a rotated scan may change its "
                f"class: use {crop + 1}"
            )
        owners: dict[bytes, str] = {}
        contents = (
            hashlib.sha256(item.image.numpy().tobytes() + item.mask.numpy().tobytes()).digest() for item in self._items
        )
        copies = [
            row
            for row, content, subject in zip(self._rows, contents, self._subjects, strict=True)
            if owners.setdefault(content, subject) != subject
        ]
        if copies:
            doubts.append(
                "these scans are copies of another subject's, so they may both train and test: "
                f"{listed(self._found.cohort.cases[row].image.name for row in copies)}"
            )
        return doubts

    def _model(self, number: int, chosen: np.ndarray, label: str, checkpoint: _Checkpoint) -> Classifier:
        if number < len(checkpoint.state["models"]):
            model = Classifier.of(checkpoint.state["models"][number])
            model.network.to(self._device)
            return model
        seed = (self._settings.seed + 7919 * number) % 2**63
        model, items = self._new_model(seed), [self._items[i] for i in np.flatnonzero(chosen)]
        training.standardise(model, self._moments[chosen])
        model.baseline = scores.fit_baselines(self._labels[chosen], self._volumes[chosen])
        model.network.to(self._device)
        training.fit(
            model,
            items,
            self._labels[chosen],
            self._settings.schedule,
            seed,
            label,
            checkpoint.state["snapshot"],
            checkpoint.keep,
        )
        checkpoint.finish(model)
        if not sys.stderr.isatty():
            print(f"{label}: done, after {self._settings.schedule.steps} steps", file=sys.stderr, flush=True)
        return model

    def _apply(self, model: Classifier, chosen: np.ndarray, into: dict[str, np.ndarray]) -> None:
        if chosen.any():
            found = scores.baseline_probabilities(model.baseline, self._volumes[chosen], len(model.classes))
            found["network"] = model.probabilities([self._items[i] for i in np.flatnonzero(chosen)]).numpy()
            for name, values in found.items():
                into.setdefault(name, np.zeros((len(chosen), len(model.classes))))[chosen] = values

    def _summary(self, chosen: np.ndarray, probabilities: dict[str, np.ndarray]) -> dict[str, Any]:
        scans = [str(self._found.cohort.cases[row].image) for row in self._rows[chosen]]
        return scores.summary(
            self._labels[chosen],
            self._subjects[chosen].tolist(),
            scans,
            {name: values[chosen] for name, values in probabilities.items()},
        )

    def _write_predictions(self, unseen: dict[str, np.ndarray]) -> None:
        cohort, classes, places = self._found.cohort, self._found.classes, {row: i for i, row in enumerate(self._rows)}

        def row(number: int, case: Case, result: streaming.Result) -> list[object]:
            i = places.get(number)
            fold = None if i is None else "test" if self._tested[i] else int(self._folds[i]) or "train"
            values = [None] * len(classes) if fold in (None, "train") else unseen["network"][i].tolist()
            return [
                *(case.cells.get(name, "") for name in cohort.columns),
                fold,
                *values,
                "; ".join(result.notices),
                result.error,
            ]

        columns = files.joined_columns(cohort.columns, ["fold", *(f"p_{name}" for name in classes), "notice", "error"])
        with files.replacing(self._out / "predictions.csv") as partial_file:
            files.write_csv(partial_file, columns, map(row, range(len(cohort.cases)), cohort.cases, self._results))

    def run(self, resume: bool, overwrite: bool, jobs: int | None) -> dict[str, Any]:
        out, path, count = self._out, self._out / _CHECKPOINT, self._settings.folds or 0
        resume = resume and (path.exists() or not overwrite)
        if resume and not path.exists() and "settings" in (done := files.read_json(out / "report.json")):
            _require_same(done["settings"], self._identity, out / "report.json")
            return done
        if path.exists() and not (resume or overwrite):
            raise ScanError(
                f"{shown(path)} holds an unfinished run: pass --resume to go on, or --overwrite to start anew"
            )
        checkpoint = _Checkpoint(path, self._identity, resume)
        overwrite |= len(checkpoint.state["models"]) > count  # it was stopped while it wrote its own files
        files.check_outputs(out, _FILES, overwrite)
        self._read(jobs)
        self._split()

        doubts, notices = self._doubts(), Notices()
        for case, result in zip(self._found.cohort.cases, self._results, strict=True):
            notices.add(case.image, result.notices)
        notices.finish()
        for doubt in [*(f"skipped {fault}" for fault in self._faults), *doubts]:
            warnings.warn(doubt, stacklevel=3)

        unseen: dict[str, np.ndarray] = {}
        try:
            for fold in range(1, count + 1):
                model = self._model(
                    fold - 1, ~self._tested & (self._folds != fold), f"training fold {fold} of {count}", checkpoint
                )
                self._apply(model, self._folds == fold, unseen)
            model = self._model(count, ~self._tested, "training", checkpoint)
        except KeyboardInterrupt:
            checkpoint.save()
            raise
        except ValueError:  # it diverged, and going on can't help
            path.unlink(missing_ok=True)
            raise
        self._apply(model, self._tested, unseen)
        self._apply(model, ~self._tested, seen := dict[str, np.ndarray]())

        parts = {
            "train": (~self._tested, seen),
            "cross_validation": (self._folds > 0, unseen),
            "test": (self._tested, unseen),
        }
        content = {
            "classes": self._found.classes,
            **{name: self._summary(*part) for name, part in parts.items() if part[0].any()},
        }
        content |= {
            "grouping": self._found.grouping.how,
            "doubts": doubts,
            "skipped": self._faults,
            "settings": self._identity,
            "versions": files.versions(),
        }
        files.check_outputs(out, _FILES, overwrite)
        classifier.save(model.content(), out / "model.pt")
        self._write_predictions(unseen)
        report.write(out, content)
        path.unlink(missing_ok=True)
        return content
