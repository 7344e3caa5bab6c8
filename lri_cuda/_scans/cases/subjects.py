"""Which cases belong to one subject, and must stay on one side of every split.

Joining two patients by mistake costs little, and parting one leaks. So any sign of a shared subject joins two cases.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from scipy.cluster.hierarchy import DisjointSet

from lri_cuda._scans.cases.records import Case, Cohort
from lri_cuda._scans.messages import folded, listed, shown

SUBJECT = r"^\D*\d*"
_COLUMN = re.compile(r"(patient|pat|pt|subject|subj|participant|person)(id|no|nr|number|name|code)?|mrn|pid")
_PATIENT = re.compile(r"(?:patient|subject|participant|(?<![^\W\d_])(?:pat|pt|subj?|case|id|p))[\W_]*\d+")
_DATE = r"(?:19|20)\d\d(?:[-_.]?[01]\d[-_.]?[0-3]\d)?|[0-3]\d[-_.]?[0-3]\d[-_.]?(?:19|20)\d\d"
# What a name may start with, that tells one patient's scans apart.
_VISIT = re.compile(
    r"(?:(?:pre|post)(?:op|rt|tx|treatment)?|baseline|follow.?up|before|after|left|right|arterial|venous|"
    r"ct|pet|mri?|t[12][a-z]{0,2}|flair|adc|dwi|(?:visit|tp|timepoint|week|month|day|ses|session|phase|t|v)[-_ ]?\d+)"
    r"[-_. ]+(?=.*\d)"
)


class Grouping(NamedTuple):
    subjects: list[str]  # empty where there is none
    how: str
    stated: list[list[str]]  # the identifiers that a table or a header gives each case. They are never shown

    @property
    def summary(self) -> str:
        return f"{len(self.subjects)} scans are grouped into {len(set(self.subjects) - {''})} subjects {self.how}"


def _names(cases: Sequence[Case]) -> list[str]:
    """A file's name, unless it has no number or many folders have one like it, as with p50/image.nii or p50/T1.nii."""
    folders = Counter(stem for stem, _ in {(folded(case.stem), case.image.parent) for case in cases})

    def of(case: Case) -> str:
        alike, parent = folders[folded(case.stem)], case.image.parent
        if re.search(r"\d", case.stem) and (alike <= 2 or not re.search(r"\d", parent.name)):
            return case.stem
        numbered = [part for part in parent.parts[-2:] if re.search(r"\d", part)]
        return case.stem if alike == 1 else numbered[-1] if numbered else parent.name

    return [case.name or of(case) for case in cases]


def _plain(identifier: str) -> str:
    """The same for 7, 007 and 7.0, and for P-1 and p_01."""
    without_zeros = re.sub(r"(?<!\d)0+(?=\d)", "", re.sub(r"^(\d+)[.,]0+$", r"\1", identifier))
    return re.sub(r"(?<!\d)[\W_]+|[\W_]+(?!\d)", "", without_zeros) or identifier


def _in_a_name(name: str) -> tuple[str, list[str]]:
    """The subject, and all that may tie the name to another."""
    rest = re.sub(rf"^(?:{_DATE})(?:[t_-]\d{{4}}(?:\d\d)?(?=[-_. ].*\d))?[-_. ]+(?=\w)", "", name := folded(name))
    rest = rest if len(name) - len(rest) > len("2020_") or _PATIENT.search(rest) else name  # a year may be a number
    while visit := _VISIT.match(rest):
        rest = rest[visit.end() :]
    first = re.findall(SUBJECT, rest)[0]
    patients, last_word = _PATIENT.findall(rest), re.findall(r"[^\W\d_]+[\W_]?\d+$", first)
    subject = patients[0] if patients and patients[0] not in first else first
    return subject, [subject, *patients[:1], *(last_word if subject == first else ())]


def _joined(subjects: Sequence[str], ties: Iterable[Iterable[object]]) -> list[str]:
    """Cases that share a tie get the first of their subjects."""
    groups, owners = DisjointSet(range(len(subjects))), dict[object, int]()
    for row, own in enumerate(ties):
        for tie in own if subjects[row] else ():
            groups.merge(row, owners.setdefault(tie, row))
    first: dict[int, str] = {}
    return [first.setdefault(groups[row], subject) for row, subject in enumerate(subjects)]


def _by_columns(cohort: Cohort, names: Sequence[str]) -> Grouping:
    columns = [list(map(folded, cohort.column(name))) for name in names]
    stated = [[_plain(value) for value in row if value] for row in zip(*columns, strict=True)]
    ties = [[(at, _plain(value)) for at, value in enumerate(row) if value] for row in zip(*columns, strict=True)]
    how = f"by the {listed(names)} column{'s' * (len(names) > 1)}"
    return Grouping(_joined(columns[0], ties), how, stated)


def group(cohort: Cohort, rule: str | None) -> Grouping:
    """`rule` is a column's name, or a regular expression that finds the subject in a scan's name."""
    if rule and cohort.has(rule):
        return _by_columns(cohort, [rule])
    columns = [name for name in cohort.columns if _COLUMN.fullmatch(re.sub(r"[\W_]", "", folded(name)))]
    columns = [name for name in columns if folded(name) == "subject" or len(set(cohort.column(name))) > 1]
    if rule not in (None, SUBJECT) and cohort.has("subject"):
        raise ValueError(f"--subject {shown(rule)} is no column, and as a pattern it would overrule the subject column")
    if columns and rule in (None, SUBJECT):
        return _by_columns(cohort, sorted(columns, key=lambda name: folded(name) != "subject"))
    names = _names(cohort.cases)
    if rule is None or rule == SUBJECT:
        subjects, ties = map(list, zip(*map(_in_a_name, names), strict=True))
        how = "by their names"
    else:
        try:
            pattern = re.compile(rule, re.IGNORECASE)
        except re.error as error:
            raise ValueError(f"subject is no column, and not a regular expression: {error}") from None
        matches = [pattern.search(name) for name in names]
        subjects = [folded((match[min(pattern.groups, 1)] if match else "") or "") for match in matches]
        ties, how = [[subject] for subject in subjects], f"by their names, with the pattern {shown(rule)}"
    subjects = _joined(subjects, (map(_plain, own) for own in ties))
    return Grouping(subjects, f"{how}: {shown(names[0])} is subject {shown(subjects[0])}", [[] for _ in names])


def with_contents(grouping: Grouping, patients: Sequence[str], digests: Sequence[str]) -> Grouping:
    """Also joins the cases that share a DICOM PatientID, or their scan's voxels. Both are empty where unknown."""
    read = [patient for patient, digest in zip(patients, digests, strict=True) if digest]
    if len(set(read)) == 1:  # anonymisation has given the whole cohort one
        patients = [""] * len(patients)
    subjects, how = grouping.subjects, grouping.how
    if len(set(subjects)) == 1 and not any(grouping.stated) and len(set(read)) > 1 and all(read):
        numbers: dict[str, int] = {}  # the names say nothing, as where folders are named by UIDs
        subjects = [f"patient {numbers.setdefault(each, len(numbers) + 1)}" for each in patients]
        how = "by DICOM's PatientID"
    for values, words in ((patients, "DICOM's PatientID"), (digests, "their voxels")):
        joined = _joined(
            subjects, ([(0, own), *[(1, value)] * bool(value)] for own, value in zip(subjects, values, strict=True))
        )
        subjects, how = joined, how if joined == subjects else f"{how}; and by {words}"
    stated = [
        [*own, *[_plain(folded(patient))] * bool(patient)]
        for own, patient in zip(grouping.stated, patients, strict=True)
    ]
    return Grouping(subjects, how, stated)
