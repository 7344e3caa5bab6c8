"""A model's scores on some cases, with intervals over their subjects."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

_RESAMPLES, _FEW, _Z = 1000, 20, 1.96
_BINS, _PER_BIN, _SHOWN_ERRORS = 10, 10, 6  # the most bins of the calibration, and the fewest cases in one
SHARES = "shares"  # among a model's probabilities, the classes' shares in its training
Score = Callable[[np.ndarray], float]  # of a weight for each case


def _curve(ranks: np.ndarray, positive: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The false and the true positive rate at each threshold."""
    false, true = (np.cumsum([0, *np.bincount(ranks, weights * side)]) for side in (~positive, positive))
    return false / false[-1], true / true[-1]


def _wilson(value: float, count: int) -> tuple[float, float]:
    centre, half = (
        value + _Z**2 / (2 * count),
        _Z * math.sqrt(max(value * (1 - value), 0) / count + (_Z / (2 * count)) ** 2),
    )
    return max((centre - half) / (1 + _Z**2 / count), 0), min((centre + half) / (1 + _Z**2 / count), 1)


class Scorer:
    """For one set of cases. Classes that don't occur among them are left out of each mean."""

    def __init__(self, labels: np.ndarray, subjects: Sequence[str]) -> None:
        self._labels, self._present = labels, np.unique(labels)
        self._subjects = np.unique(subjects, return_inverse=True)[1]
        self._fewest = min(len(set(self._subjects[labels == label])) for label in self._present)

    def _resampled(self, score: Score) -> list[float]:
        """Its value, and the ends of its 95% interval from resampling the subjects. All scores get the same samples."""
        rng, count, values = np.random.default_rng(0), self._subjects.max() + 1, []
        value = score(np.ones(len(self._labels)))
        for _ in range(_RESAMPLES):
            weights = np.bincount(rng.integers(count, size=count), minlength=count)[self._subjects]
            if np.bincount(self._labels, weights)[self._present].all():
                values.append(score(weights))
        return [value, *np.percentile(values or [value], [2.5, 97.5])]

    def _with_interval(self, score: Score) -> dict[str, Any]:
        """With few subjects in a class, or no error, resampling gives too narrow a one. Wilson's then widens it."""
        ends = self._resampled(score)
        if self._fewest < _FEW or ends[0] in (0, 1):
            ends += _wilson(ends[0], self._fewest)
        return {"value": ends[0], "low": float(min(ends)), "high": float(max(ends))}

    def _curves(self, probabilities: np.ndarray, labels: Sequence[int]) -> Callable[[np.ndarray], list[Any]]:
        ranks = [np.unique(-probabilities[:, label], return_inverse=True)[1] for label in labels]
        return lambda weights: [
            _curve(own, self._labels == label, weights) for label, own in zip(labels, ranks, strict=True)
        ]

    @property
    def _positives(self) -> list[int]:
        """With over two classes, a score is the mean of each against the rest."""
        return self._present[-1 if len(self._present) == 2 else 0 :].tolist()

    def _auc(self, probabilities: np.ndarray) -> Score:
        curves = self._curves(probabilities, self._positives)
        return lambda weights: float(np.mean([np.diff(f) @ (t[1:] + t[:-1]) / 2 for f, t in curves(weights)]).round(12))

    def _share(self, hits: np.ndarray, among: np.ndarray) -> Score:
        return lambda weights: float(weights[hits & among].sum() / weights[among].sum())

    def scores(self, probabilities: np.ndarray, predicted: np.ndarray | None = None) -> dict[str, Any]:
        predicted = probabilities.argmax(1) if predicted is None else predicted
        right, present, ranked = predicted == self._labels, self._present.tolist(), len(self._present) > 1
        recalls = [self._share(right, self._labels == label) for label in present]
        curves = self._curves(probabilities, present)(np.ones(len(right))) if ranked else []
        return {
            "auc": self._with_interval(self._auc(probabilities)) if ranked else None,
            "balanced_accuracy": self._with_interval(
                lambda weights: float(np.mean([each(weights) for each in recalls]))
            ),
            "accuracy": float(right.mean()),
            "roc": [[label, *_corners(*curve)] for label, curve in zip(present, curves, strict=False)],
        }

    def of_a_constant(self, predicted: np.ndarray) -> dict[str, Any]:
        """Its AUC and its balanced accuracy follow from the number of classes, so they have no interval."""
        right, exact = predicted == self._labels, {"low": None, "high": None}
        balanced = float(np.mean([right[self._labels == label].mean() for label in self._present]))
        auc = {"value": 0.5, **exact} if len(self._present) > 1 else None
        return {
            "auc": auc,
            "balanced_accuracy": {"value": balanced, **exact},
            "accuracy": float(right.mean()),
            "roc": [],
        }

    def by_class(self, predicted: np.ndarray, classes: int) -> list[dict[str, Any]]:
        def rate(hits: np.ndarray, among: np.ndarray) -> dict[str, Any] | None:
            return self._with_interval(self._share(hits, among)) if among.any() else None

        pairs = [(predicted == label, self._labels == label) for label in range(classes)]
        return [{"sensitivity": rate(called, true), "specificity": rate(~called, ~true)} for called, true in pairs]

    def difference(self, first: np.ndarray, second: np.ndarray) -> dict[str, float] | None:
        """Of two models' AUCs on the same resamplings. With few subjects, the models' own intervals widen it."""
        if len(self._present) < 2:
            return None
        one, other = self._auc(first), self._auc(second)
        value, *ends = self._resampled(lambda weights: one(weights) - other(weights))
        if self._fewest < _FEW:
            (a, low_a, high_a), (b, low_b, high_b) = (self._with_interval(each).values() for each in (one, other))
            ends += value - math.hypot(a - low_a, high_b - b), value + math.hypot(high_a - a, b - low_b)  # Newcombe's
        return {"value": value, "low": float(min(*ends, value)), "high": float(max(*ends, value))}

    def calibration(self, probabilities: np.ndarray) -> dict[str, Any] | None:
        """The slope of a logistic regression on the logits, and each class's share in bins of equally many cases."""
        from sklearn.linear_model import LogisticRegression

        if len(self._present) < 2:
            return None
        slopes, bins = [], []
        for label in self._positives:
            own, true = probabilities[:, label], self._labels == label
            logits = special.logit(own.clip(1e-7, 1 - 1e-7))[:, None]
            slopes.append(LogisticRegression(C=1e3, max_iter=1000).fit(logits, true).coef_[0, 0])
            groups = np.array_split(own.argsort(kind="stable"), np.clip(len(own) // _PER_BIN, 2, _BINS))
            found = [[own[each].mean(), true[each].mean(), *_wilson(true[each].mean(), len(each))] for each in groups]
            bins.append([label, np.round(found, 4).tolist()])
        return {"slope": float(np.mean(slopes)), "bins": bins}


def _corners(false: np.ndarray, true: np.ndarray) -> list[list[float]]:
    bends = np.diff(false)[:-1] * np.diff(true)[1:] != np.diff(true)[:-1] * np.diff(false)[1:]
    return [rates[[True, *bends, True]].round(4).tolist() for rates in (false, true)]


def decisions(probabilities: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The class that has gained most on its share in training. By probability alone, a rare one would seldom win."""
    return (probabilities / shares).argmax(-1)


def summary(
    labels: np.ndarray, subjects: Sequence[str], scans: Sequence[str], probabilities: dict[str, np.ndarray]
) -> dict[str, Any]:
    """One part of a report. `probabilities` has the network's and each baseline's, and the SHARES."""
    scorer, others = Scorer(labels, subjects), dict(probabilities)
    own, shares, constant = others.pop("network"), others.pop(SHARES), others.pop("larger_class", None)
    predicted, confusion = decisions(own, shares), np.zeros((own.shape[1],) * 2, int)
    np.add.at(confusion, (labels, predicted), 1)
    baselines = {} if constant is None else {"larger_class": scorer.of_a_constant(constant.argmax(1))}
    sure = own[np.arange(len(own)), predicted]
    errors = [int(i) for i in np.argsort(-sure, kind="stable") if predicted[i] != labels[i]][:_SHOWN_ERRORS]
    return {
        **scorer.scores(own, predicted),
        "auc_over_volume": scorer.difference(own, others["volume_alone"]) if "volume_alone" in others else None,
        "by_class": scorer.by_class(predicted, own.shape[1]),
        "calibration": scorer.calibration(own),
        "baselines": baselines | {name: scorer.scores(each, decisions(each, shares)) for name, each in others.items()},
        "confusion": confusion.tolist(),  # [true class][predicted class]
        "errors": [
            {"case": i, "true": int(labels[i]), "predicted": int(predicted[i]), "probability": float(sure[i])}
            for i in errors
        ],
        "subjects": sorted(set(subjects)),
        "scans": list(scans),
    }
