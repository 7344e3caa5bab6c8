"""Which cases belong to one subject, and must stay on one side of every split."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from lri_cuda._scans.cases.records import Case, Cohort
from lri_cuda._scans.messages import folded, listed, shown

SUBJECT = r"^\D*\d*"
_DATE = re.compile(r"(?<!\d)(19|20)\d\d([01]\d[0-3]\d)?$|(?<!\d)[0-3]\d[01]\d(19|20)\d\d$")


class Grouping(NamedTuple):
    subjects: list[str]  # empty where there is none
    how: str
    doubts: list[str]


def _names(cases: Sequence[Case]) -> list[str]:
    """A file's name, unless it has no number or many folders have one like it, as with p50/image.nii or p50/T1.nii."""
    folders = Counter(stem for stem, _ in {(folded(case.stem), case.image.parent) for case in cases})

    def of(case: Case) -> str:
        if re.search(r"\d", case.stem) and (
            folders[folded(case.stem)] <= 2 or not re.search(r"\d", case.image.parent.name)
        ):
            return case.stem
        numbered = [part for part in case.image.parent.parts[-2:] if re.search(r"\d", part)]
        return (
            numbered[-1]
            if numbered and folders[folded(case.stem)] > 1
            else case.stem
            if folders[folded(case.stem)] == 1
            else case.image.parent.name
        )

    return [case.name or of(case) for case in cases]


def _alike(subjects: Sequence[str], key: Callable[[str], str]) -> list[str]:
    groups = defaultdict(list)
    for subject in dict.fromkeys(subjects):
        groups[key(subject)].append(subject)
    return next((members for name, members in groups.items() if name and len(members) > 1), [])


def _without_zeros(subject: str) -> str:
    return re.sub(r"(?<!\d)0+(?=\d)", "", subject)


def _last_word(subject: str) -> str:
    found = re.search(r"[^\W\d_]*[\W_]?\d+$", subject)
    return _without_zeros(found[0]) if found else ""


def group(cohort: Cohort, regex: str | None) -> Grouping:
    try:
        pattern = re.compile(regex or SUBJECT, re.IGNORECASE)
    except re.error as error:
        raise ValueError(f"subject is not a regular expression: {error}") from None
    doubts = []
    if cohort.has("subject"):
        subjects, how = list(map(folded, cohort.column("subject"))), "by the subject column"
        if regex not in (None, SUBJECT):
            doubts.append("--subject is not used, because the table has a subject column")
        owners: dict[object, str] = {}
        if shared := [
            c.image.name
            for c, s in zip(cohort.cases, subjects, strict=True)
            if s and owners.setdefault((c.image, c.series), s) != s
        ]:
            doubts.append(f"one scan is listed under several subjects, so it may both train and test: {listed(shared)}")
    else:
        names = _names(cohort.cases)
        matches = [pattern.search(name) for name in names]
        subjects = [folded((match[min(pattern.groups, 1)] if match else "") or "") for match in matches]
        rule = (
            "up to the end of the first number"
            if pattern.pattern == SUBJECT
            else f"by the pattern {shown(pattern.pattern)}"
        )
        how = f"by their names, {rule}: {shown(names[0])} is subject {shown(subjects[0])}"
        cure = r"Give a subject column, or a pattern such as --subject 'patient\d+'"
        numbered = defaultdict(set)
        for name, subject in zip(names, subjects, strict=True):
            for later in re.findall(
                r"(?:pat(?:ient)?|sub(?:ject)?|case|\bp|_p)[\W_]?\d+", folded(name)[len(subject) :]
            ):
                numbered[later].add(subject)
        if pattern.pattern != SUBJECT:
            pass
        elif dated := [
            name
            for name, s in zip(names, subjects, strict=True)
            if _DATE.search(s) and re.search(r"\d", name[len(s) :]) and not re.match(r"\D", s)
        ]:
            doubts.append(
                f"{shown(dated[0])} seems to start with a date, which is taken for its subject, so one patient "
                f"may both train and test. {cure}"
            )
        elif (
            alike := _alike(subjects, _last_word)
            or _alike(subjects, lambda s: re.sub(r"^(pre|post|baseline|follow.?up)", "", s))
            or next((sorted(s) for s in numbered.values() if len(s) > 1), [])
        ):
            doubts.append(
                f"{listed(alike[:3])} count as different subjects, but may be one patient, who would both train "
                f"and test. {cure}"
            )
    if not doubts and (alike := _alike(subjects, _without_zeros)):
        doubts.append(f"{listed(alike[:3])} count as different subjects, though they differ only in leading zeros")
    return Grouping(
        subjects, f"{len(subjects)} scans are grouped into {len(set(subjects) - {''})} subjects {how}", doubts
    )
