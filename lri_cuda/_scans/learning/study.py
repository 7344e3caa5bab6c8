"""`lri-cuda train`: reads a cohort, trains a model for each fold and a last one, and reports on them."""

from __future__ import annotations

import hashlib
import json
import sys
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lri_cuda import _validate
from lri_cuda._scans import ranges
from lri_cuda._scans.cases.labelled import Labelled
from lri_cuda._scans.cases.records import Case
from lri_cuda._scans.learning import baselines, classifier, intensities, samples, scores, splits, training
from lri_cuda._scans.learning.checkpoint import Checkpoint, require_same
from lri_cuda._scans.learning.classifier import Classifier, Item
from lri_cuda._scans.learning.preprocessing import Preprocessing
from lri_cuda._scans.learning.samples import Traits
from lri_cuda._scans.messages import ScanError, listed, shown
from lri_cuda._scans.output import figures, files, report, workers
from lri_cuda._scans.output.workers import Result

FILES, _CHECKPOINT = ("model.pt", "predictions.csv", "report.html", "report.json"), "checkpoint.pt"
_TEST = -1  # a case's part is this, or else its fold, which is 0 without folds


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
        if self.preprocessing.crop is not None:
            _validate.integer("--crop", self.preprocessing.crop, 9, 512)
        _validate.integer("--seed", self.seed, 0, 2**63 - 1)
        if self.folds is not None:
            _validate.integer("--folds", self.folds, 2, 10**4)
        if not 0 <= self.test_share < 1:
            raise ValueError(f"--test-share must be at least 0 and below 1, got {self.test_share}")
        with torch.random.fork_rng([]):  # it refuses bad settings before any scan is read
            model = Classifier(self.network, ["", ""], self.preprocessing, False)
        self.network["rotations"] = model.described["rotations"]

    def flat(self) -> dict[str, Any]:
        values = asdict(self)
        return json.loads(
            json.dumps(values.pop("network") | values.pop("preprocessing") | values.pop("schedule") | values)
        )


def _prepared(model: Classifier, case: Case, row: int) -> Result:
    crop, scan, region = model.read(case)
    image = crop.image.double()
    moments = float(image.mean()), float(image.square().mean())
    return Result([model.trimmed(crop), moments, Traits.of(scan, region)], scan._notices)


class Study:
    def __init__(self, labelled: Labelled, settings: Settings, out: Path, device: torch.device) -> None:
        self._found, self._settings, self._out, self._device = labelled, settings, out, device
        if len(labelled.classes) < 2:
            raise ScanError(
                f"training needs at least two classes, and the cases have: {listed(labelled.classes) or 'none'}"
            )
        cases = [case.fingerprint() for case in labelled.cohort.cases], labelled.names, labelled.grouping.subjects
        self._identity: dict[str, Any] = settings.flat() | labelled.cohort.options
        self._identity |= {
            "volume": settings.volume and labelled.masked,
            "cases": hashlib.sha256(ascii(cases).encode()).hexdigest()[:32],
        }

    def _new_model(self, seed: int) -> Classifier:
        found, settings = self._found, self._settings
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(seed)
            more = {key: self._identity[key] for key in ("volume", "suv")}
            return Classifier(settings.network, found.classes, settings.preprocessing, found.masked, **more)

    def _unlike_the_others(self) -> dict[int, str]:
        cases, rows = self._found.cohort.cases, [row for row, result in enumerate(self._results) if not result.error]
        levels = {row: self._results[row].values[0].levels for row in rows}
        errors = ranges.unlike_units(cases, {row: each[-2:] for row, each in levels.items()}, one_modality=True)
        if rows and self._settings.preprocessing.clip is None:
            for row in np.array(rows)[intensities.stored_with_an_offset(list(levels.values()))]:
                errors[row] = (
                    f"{shown(cases[row].image)}: its lowest value is {levels[row].lowest:.4g}, where the other scans "
                    "have air. Is it CT that is stored with an offset such as +1024? If it is right, give --clip"
                )
        return errors

    def _read(self, jobs: int | None) -> None:
        """Every scan is read before a fault is raised, so that one error names them all."""
        cases, work = self._found.cohort.cases, partial(_prepared, self._new_model(0))
        self._results = list(workers.each_result(work, cases, range(len(cases)), jobs, "reading"))
        self._grouping = samples.regrouped(self._found.grouping, self._results)
        for row, error in self._unlike_the_others().items():
            self._results[row] = Result([], error=error)
        self._faults = [result.error for result in self._results if result.error]
        self._rows = np.array([row for row, result in enumerate(self._results) if not result.error], int)
        if self._faults and not (self._settings.skip_bad and len(self._rows)):
            raise ScanError("\n".join(self._faults))
        self._items: list[Item]
        self._items, moments, self._traits = map(
            list, zip(*(self._results[row].values for row in self._rows), strict=True)
        )
        self._moments, self._volumes = np.array(moments), np.array([item.volume for item in self._items])
        self._features = np.array([each.features for each in self._traits])
        self._labels = np.array([self._found.classes.index(self._found.names[row]) for row in self._rows])
        self._subjects = np.array(self._grouping.subjects)[self._rows]
        if empty := [name for label, name in enumerate(self._found.classes) if label not in self._labels]:
            raise ScanError("\n".join([*self._faults, f"class {shown(empty[0])} has no usable scan"]))

    def _split(self) -> list[int]:
        settings, classes = self._settings, self._found.classes
        subjects, labels = self._subjects, self._labels
        try:
            rest = ~np.array(
                splits.held_out(subjects.tolist(), labels.tolist(), classes, settings.test_share, settings.seed)
            )
            parts = np.where(rest, 0, _TEST)
            if settings.folds:
                parts[rest] = splits.folds(
                    subjects[rest].tolist(), labels[rest].tolist(), classes, settings.folds, settings.seed
                )
        except ScanError as error:
            raise ScanError(f"{error}. The {self._grouping.summary}") from None
        return parts.tolist()

    def _doubts(self) -> list[str]:
        doubts, crop = list(self._found.cohort.notices), self._settings.preprocessing.crop
        if crop is not None and crop % 2 == 0:
            doubts.append(
                f"with an even --crop of {crop}, stride 2 leaves a voxel over, so a rotated scan may change its "
                f"class: use {crop + 1}"
            )
        return doubts

    def _model(self, number: int, chosen: np.ndarray, label: str, checkpoint: Checkpoint) -> Classifier:
        if number < len(checkpoint.state["models"]):
            model = Classifier.of(checkpoint.state["models"][number])
            model.network.to(self._device)
            return model
        seed, places = (self._settings.seed + 7919 * number) % 2**63, np.flatnonzero(chosen)
        model, items, labels = self._new_model(seed), [self._items[i] for i in places], self._labels[chosen]
        training.set_intensities(model, items, self._moments[chosen])
        model.baseline = baselines.fit(labels, self._volumes[chosen], self._features[chosen])
        scans = sorted({self._traits[i].digest for i in places})
        stated = (each for row in self._rows[chosen] for each in self._grouping.stated[row])
        model.seen = {"scans": scans, "subjects": samples.hidden(stated, scans)}
        model.network.to(self._device)
        validation = np.array(splits.for_validation(self._subjects[chosen].tolist(), labels.tolist(), seed))
        snapshot, schedule = checkpoint.state["snapshot"], self._settings.schedule
        training.fit(model, items, labels, validation, schedule, seed, label, snapshot, checkpoint.keep)
        checkpoint.finish(model)
        if not sys.stderr.isatty():
            print(f"{label}: done, after {schedule.steps} steps", file=sys.stderr, flush=True)
        return model

    def _apply(self, model: Classifier, chosen: np.ndarray, into: dict[str, np.ndarray]) -> None:
        if chosen.any():
            found = baselines.probabilities(
                model.baseline, self._volumes[chosen], self._features[chosen], len(model.classes)
            )
            found["network"] = model.probabilities([self._items[i] for i in np.flatnonzero(chosen)]).numpy()
            for name, values in found.items():
                into.setdefault(name, np.zeros((len(chosen), len(model.classes))))[chosen] = values
            into.setdefault(scores.SHARES, np.ones((len(chosen), len(model.classes))))[chosen] = model.shares

    def _trained(self, checkpoint: Checkpoint, parts: np.ndarray) -> tuple[Classifier, dict[str, np.ndarray]]:
        """The last model, and the probabilities of each case that some model has not seen."""
        count, unseen = self._settings.folds or 0, dict[str, np.ndarray]()
        try:
            for fold in range(1, count + 1):
                model = self._model(
                    fold - 1, (parts != _TEST) & (parts != fold), f"training fold {fold} of {count}", checkpoint
                )
                self._apply(model, parts == fold, unseen)
            model = self._model(count, parts != _TEST, "training", checkpoint)
        except KeyboardInterrupt:
            checkpoint.save()
            raise
        except ValueError:  # it diverged, and going on can't help
            (self._out / _CHECKPOINT).unlink(missing_ok=True)
            raise
        self._apply(model, parts == _TEST, unseen)
        return model, unseen

    def _write_predictions(self, parts: np.ndarray, unseen: dict[str, np.ndarray]) -> None:
        cohort, classes, places = self._found.cohort, self._found.classes, {row: i for i, row in enumerate(self._rows)}

        def rows() -> Iterator[list[object]]:
            for row, (case, result) in enumerate(zip(cohort.cases, self._results, strict=True)):
                i = places.get(row)
                fold = None if i is None else "test" if parts[i] == _TEST else int(parts[i]) or "train"
                values = [None] * len(classes) if fold in (None, "train") else unseen["network"][i].tolist()
                own = (case.cells.get(name, "") for name in cohort.columns)
                yield [*own, fold, *values, "; ".join(result.notices), result.error]

        columns = files.joined_columns(cohort.columns, ["fold", *(f"p_{name}" for name in classes), "notice", "error"])
        with files.replacing(self._out / "predictions.csv") as partial_file:
            files.write_csv(partial_file, columns, rows())

    def _report(
        self, model: Classifier, parts: np.ndarray, unseen: dict[str, np.ndarray]
    ) -> tuple[dict[str, Any], Any]:
        """Its content, and a slice of each case that it shows."""
        self._apply(model, parts != _TEST, seen := dict[str, np.ndarray]())
        content: dict[str, Any] = {"classes": self._found.classes}
        slices = {}
        for name, chosen, found in (
            ("train", parts != _TEST, seen),
            ("cross_validation", parts > 0, unseen),
            ("test", parts == _TEST, unseen),
        ):
            if chosen.any():
                scans = [str(self._found.cohort.cases[row].image) for row in self._rows[chosen]]
                own = {key: values[chosen] for key, values in found.items()}
                content[name] = scores.summary(self._labels[chosen], self._subjects[chosen].tolist(), scans, own)
                items = [self._items[np.flatnonzero(chosen)[each["case"]]] for each in content[name]["errors"]]
                slices[name] = [figures.slice_of(model.windowed(item), item.mask) for item in items]
        content |= {"grouping": self._grouping.summary, "doubts": self._doubts(), "skipped": self._faults}
        return content | {"settings": self._identity, "model": model.described, "versions": files.versions()}, slices

    def run(self, resume: bool, overwrite: bool, jobs: int | None) -> dict[str, Any]:
        files.check_outputs(self._out, [], overwrite)
        with files.locked(self._out / ".lock", "folder"):
            return self._run(resume, overwrite, jobs)

    def _run(self, resume: bool, overwrite: bool, jobs: int | None) -> dict[str, Any]:
        out, path, wanted = self._out, self._out / _CHECKPOINT, list(FILES)
        resume = resume and (path.exists() or not overwrite)
        if resume and not overwrite and "settings" in (done := files.read_json(out / "report.json")):
            if not path.exists():
                require_same(done["settings"], self._identity, out / "report.json")
            # The same settings give the same model, so a finished run's deleted files can be made again.
            if not path.exists() and not (wanted := [name for name in FILES if not (out / name).exists()]):
                return done
        if path.exists() and not (resume or overwrite):
            raise ScanError(
                f"{shown(path)} holds an unfinished run: pass --resume to go on, or --overwrite to start anew"
            )
        checkpoint = Checkpoint(path, self._identity, resume)
        wanted = checkpoint.state.setdefault("wanted", wanted)
        if overwrite:
            checkpoint.state["replaces"] = {name: files.digest(out / name) for name in FILES}
        was_writing = checkpoint.state.get("writing", False)

        def check_files() -> None:
            allowed = checkpoint.state["replaces"]
            files.check_outputs(out, wanted, True)
            files.check_outputs(
                out, [n for n in wanted if allowed.get(n) != files.digest(out / n)], overwrite or was_writing
            )

        check_files()
        if overwrite and not resume and any(checkpoint.state["replaces"].values()):
            checkpoint.save()  # so that even a run that is stopped while it reads can be resumed
        try:
            self._read(jobs)
            parts = np.array(checkpoint.split(self._rows.tolist(), self._split()))
            training.set_intensities(
                self._new_model(0), self._items, self._moments
            )  # it refuses scans without contrast
        except ValueError:
            if not resume:
                path.unlink(missing_ok=True)
            raise
        skipped = (f"skipped {fault}" for fault in self._faults)
        samples.warn(self._found.cohort.cases, self._results, [*skipped, *self._doubts()])
        model, unseen = self._trained(checkpoint, parts)
        content, slices = self._report(model, parts, unseen)
        content = {"verdict": report.verdict(content), **content}
        check_files()
        checkpoint.state["writing"] = True
        checkpoint.save()
        writers = {
            "model.pt": lambda: classifier.save(model.content(), out / "model.pt"),
            "predictions.csv": lambda: self._write_predictions(parts, unseen),
            "report.html": lambda: report.write_page(out, content, slices),
            "report.json": lambda: files.write_json(out / "report.json", content),
        }
        for name in wanted:
            writers[name]()
        path.unlink(missing_ok=True)
        return content
