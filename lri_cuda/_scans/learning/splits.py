"""Splits that keep each subject on one side."""

from __future__ import annotations

import random
from collections import Counter, defaultdict
from collections.abc import Sequence

from lri_cuda._scans.messages import ScanError, shown

_VALIDATION_SHARE = 0.2
_HINT = "a subject column or --subject says which scans are one subject's"


def _strata(subjects: Sequence[str], labels: Sequence[int]) -> list[list[str]]:
    """Subjects with the same set of classes."""
    classes, strata = defaultdict(set), defaultdict(list)
    for subject, label in zip(subjects, labels, strict=True):
        classes[subject].add(label)
    for subject in sorted(classes):
        strata[frozenset(classes[subject])].append(subject)
    return list(strata.values())


def held_out(
    subjects: Sequence[str], labels: Sequence[int], classes: Sequence[str], share: float, seed: int
) -> list[bool]:
    """For each case, whether it is for the test. Each stratum is shared out in proportion."""
    rng, chosen = random.Random(seed), set[str]()
    for members in _strata(subjects, labels) if share else ():
        chosen.update(rng.sample(members, min(len(members) - 1, max(1, round(share * len(members))))))
    tested = {label for subject, label in zip(subjects, labels, strict=True) if subject in chosen}
    if share and (missing := [name for label, name in enumerate(classes) if label not in tested]):
        raise ScanError(f"class {shown(missing[0])} has too few subjects to hold one out; {_HINT}")
    return [subject in chosen for subject in subjects]


def for_validation(subjects: Sequence[str], labels: Sequence[int], seed: int) -> list[bool]:
    """For each training case, whether it is kept for calibration. Only strata that can spare subjects give any."""
    rng, chosen = random.Random(seed), set[str]()
    for members in _strata(subjects, labels):
        chosen.update(rng.sample(members, int(_VALIDATION_SHARE * len(members))))
    kept = [subject in chosen for subject in subjects]
    # With a class missing, they would misjudge how common it is.
    return (
        kept
        if {label for label, is_kept in zip(labels, kept, strict=True) if is_kept} == set(labels)
        else [False] * len(kept)
    )


def folds(subjects: Sequence[str], labels: Sequence[int], classes: Sequence[str], count: int, seed: int) -> list[int]:
    """For each case, its fold, from 1. Each stratum is dealt out in turn, subjects with most cases first."""
    if len(set(subjects)) < count:
        raise ScanError(f"--folds {count} needs as many subjects, and there are {len(set(subjects))}; {_HINT}")
    rng, sizes, order = random.Random(seed), Counter(subjects), list[str]()
    for members in _strata(subjects, labels):
        order += sorted(rng.sample(members, len(members)), key=lambda subject: -sizes[subject])
    fold = {subject: place % count + 1 for place, subject in enumerate(order)}
    for label, name in enumerate(classes):
        if len({fold[subject] for subject, own in zip(subjects, labels, strict=True) if own == label}) < 2:
            raise ScanError(f"class {shown(name)} has too few subjects to both train and test on; {_HINT}")
    return [fold[subject] for subject in subjects]
