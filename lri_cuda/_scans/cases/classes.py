"""Tells a column of classes from one with typing errors, missing values or measurements."""

from __future__ import annotations

import difflib
import itertools
import re
import statistics
from collections import Counter
from collections.abc import Sequence

from lri_cuda._scans.messages import ScanError, folded, listed, shown

_MISSING = re.compile(r"#?n[./ ]?a\.?|nan|<na>|null|nd|unknown|missing|tbd|not available|[-?.–—]+|#\w+[/\w]*[!?]|-?99+")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?")
_MEASUREMENT = re.compile(r"month|day|year|week|(?<![a-z])(age|time|mm|size|volume)(?![a-z])")
_MOST_NUMBERED, _RARE, _ALIKE = 10, 2, 0.85


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(folded(text)))


def _bare(name: str) -> str:
    """Without stray punctuation. A sign stays, as in HER2+ and HER2-."""
    text = re.sub(r"(?<=[^\W\d])[\s_-]+(?=\w)", "", folded(name).strip(" .,;:'\"?!*"))
    return str(float(text.replace(",", "."))) if _NUMBER.fullmatch(text) else text


def _is_a_slip(rare: str, usual: str) -> bool:
    """Names that differ in a numeral or a sign are meant to differ."""
    words = [re.sub(r"[\d+-]|\b[ivx]+\b|\b\w\b", "", folded(name)) for name in (rare, usual)]
    return words[0] != words[1] and difflib.SequenceMatcher(None, words[0], words[1]).ratio() >= _ALIKE


def _are_measurements(counts: Counter[str], target: str) -> bool:
    matches = [_NUMBER.match(name) for name in counts]
    if len(counts) < 3 or not all(matches):
        return False
    numbers = [float(match[0].replace(",", ".")) for match in matches if match]
    spread_out = max(numbers) - min(numbers) > 2 * len(numbers) or not all(map(float.is_integer, numbers))
    sparse = len(numbers) > _MOST_NUMBERED or statistics.median(counts.values()) <= _RARE
    return spread_out or sparse or bool(_MEASUREMENT.search(folded(target)))


def classes_in(cells: Sequence[str], target: str) -> list[str]:
    """Each in its most frequent spelling of upper and lower case."""
    given = [text for text in cells if text and not is_missing(text)]
    spellings = {folded(name): name for name, _ in reversed(Counter(given).most_common())}
    counts = Counter(spellings[folded(name)] for name in given)
    for (usual, _), (rare, count) in itertools.combinations(counts.most_common(100), 2):
        if _bare(rare) == _bare(usual) or (count <= _RARE < counts[usual] and _is_a_slip(rare, usual)):
            raise ScanError(
                f"{shown(target)} has both '{shown(usual)}' and '{shown(rare)}': spell each class in one way"
            )
    if _are_measurements(counts, target):
        raise ScanError(
            f"{shown(target)} holds measurements rather than classes ({listed(counts, 6)}). Make a column that sorts "
            "them into a few named classes, and give that as --target"
        )
    return sorted(counts)
