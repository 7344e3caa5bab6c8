"""Cases with their classes and subjects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from lri_cuda._scans.cases import subjects
from lri_cuda._scans.cases.classes import classes_in
from lri_cuda._scans.cases.records import Cohort
from lri_cuda._scans.messages import ScanError, folded, listed, shown


class Labelled:
    """A case that lacks a class, a subject or a needed mask gets a fault. `classes` and `masked` are a model's."""

    def __init__(
        self, cohort: Cohort, target: str, regex: str | None, classes: Sequence[str] = (), masked: bool | None = None
    ) -> None:
        in_folders = all(case.name for case in cohort.cases)
        if in_folders and not cohort.has("class"):
            raise ScanError(f"{shown(cohort.sources[0])}: it needs a folder of scans for each of at least two classes")
        if in_folders and (loose := [case.image.name for case in cohort.cases if not case.cells.get("class")]):
            notice = f"these scans are in no class's folder, and are skipped: {listed(loose)}"
            cohort = replace(
                cohort,
                cases=[case for case in cohort.cases if case.cells.get("class")],
                notices=[*cohort.notices, notice],
            )
        given = cohort.column(target)
        self.classes = list(classes) or classes_in(given, target)
        spellings = {folded(name): name for name in self.classes}
        self.names = [name if name in classes else spellings.get(folded(name), "") for name in given]
        self.masked = any(case.mask and not case.fault for case in cohort.cases) if masked is None else masked
        self.grouping = subjects.group(cohort, regex)
        cohort = cohort.needing_masks() if self.masked else cohort
        cases = []
        for case, text, name, subject in zip(cohort.cases, given, self.names, self.grouping.subjects, strict=True):
            fault = ""
            if text and not name and classes:
                fault = f"its {shown(target)} '{shown(text)}' is none of the model's: {listed(classes)}"
            elif not name:
                fault = f"its {shown(target)} is " + (
                    f"'{shown(text)}', which means that it is not known" if text else "empty"
                )
            elif not subject:
                fault = (
                    "its subject is empty"
                    if any(self.grouping.stated)
                    else "the subject pattern finds nothing in its name"
                )
            cases.append(replace(case, fault=f"{shown(case.image)}: {fault}") if fault and not case.fault else case)
        self.cohort = replace(cohort, cases=cases)
