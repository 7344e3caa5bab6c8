"""AUC and balanced accuracy with intervals over subjects, and the two baselines that a model must beat."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import softmax

_RESAMPLES, _FEW, _Z = 1000, 20, 1.96
Score = Callable[[np.ndarray], float]  # of a weight for each case


def fit_baselines(labels: np.ndarray, volumes: np.ndarray) -> dict[str, Any]:
    """The larger class, and where there are masks, a logistic regression on the logarithm of their volume."""
    from sklearn.linear_model import LogisticRegression

    fitted: dict[str, Any] = {"larger_class": int(np.bincount(labels).argmax())}
    if np.isfinite(volumes).all():
        line = LogisticRegression(class_weight="balanced", max_iter=1000).fit(np.log(volumes)[:, None], labels)
        fitted["volume_alone"] = [
            [0.0] * (len(values) == 1) + values.tolist() for values in (line.coef_[:, 0], line.intercept_)
        ]
    return fitted


def baseline_probabilities(fitted: dict[str, Any], volumes: np.ndarray, classes: int) -> dict[str, np.ndarray]:
    found = {"larger_class": np.eye(classes)[[fitted["larger_class"]] * len(volumes)]}
    if "volume_alone" in fitted:
        slopes, intercepts = fitted["volume_alone"]
        found["volume_alone"] = softmax(np.outer(np.log(volumes), slopes) + intercepts, axis=1)
    return found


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

    def _with_interval(self, score: Score) -> dict[str, float]:
        """95%, by resampling subjects. With few in a class, or no error, that is too narrow: Wilson's widens it."""
        rng, count, values = np.random.default_rng(0), self._subjects.max() + 1, []
        value = score(np.ones(len(self._labels)))
        for _ in range(_RESAMPLES):
            weights = np.bincount(rng.integers(count, size=count), minlength=count)[self._subjects]
            if np.bincount(self._labels, weights)[self._present].all():
                values.append(score(weights))
        ends = [*np.percentile(values or [value], [2.5, 97.5]), value]
        if self._fewest < _FEW or value == 1:
            ends += _wilson(value, self._fewest)
        return {"value": value, "low": float(min(ends)), "high": float(max(ends))}

    def scores(self, probabilities: np.ndarray) -> dict[str, Any]:
        """With over two classes, the AUC is the mean of each against the rest."""
        labels, predicted = self._labels, probabilities.argmax(1)
        positives = self._present[-1:] if len(self._present) == 2 else self._present
        ranks = {int(label): np.unique(-probabilities[:, label], return_inverse=True)[1] for label in positives}

        def curves(weights: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
            return {label: _curve(own, labels == label, weights) for label, own in ranks.items()}

        def auc(weights: np.ndarray) -> float:
            return float(
                np.mean(
                    [np.diff(false) @ (true[1:] + true[:-1]) / 2 for false, true in curves(weights).values()]
                ).round(12)
            )

        def balanced(weights: np.ndarray) -> float:
            right, every = (
                np.bincount(labels, weights * counted)[self._present] for counted in (predicted == labels, 1)
            )
            return float((right / every).mean())

        ranked = len(self._present) > 1
        return {
            "auc": self._with_interval(auc) if ranked else None,
            "balanced_accuracy": self._with_interval(balanced),
            "accuracy": float((predicted == labels).mean()),
            "roc": [[label, *_corners(*curve)] for label, curve in curves(np.ones(len(labels))).items()]
            if ranked
            else [],
        }


def _corners(false: np.ndarray, true: np.ndarray) -> list[list[float]]:
    bends = np.diff(false)[:-1] * np.diff(true)[1:] != np.diff(true)[:-1] * np.diff(false)[1:]
    return [rates[[True, *bends, True]].round(4).tolist() for rates in (false, true)]


def summary(
    labels: np.ndarray, subjects: Sequence[str], scans: Sequence[str], probabilities: dict[str, np.ndarray]
) -> dict[str, Any]:
    """One part of a report. `probabilities` has the network's, and each baseline's."""
    scorer, own = Scorer(labels, subjects), probabilities["network"]
    confusion = np.zeros((own.shape[1],) * 2, int)
    np.add.at(confusion, (labels, own.argmax(1)), 1)
    return {
        **scorer.scores(own),
        "baselines": {name: scorer.scores(values) for name, values in probabilities.items() if name != "network"},
        "confusion": confusion.tolist(),  # [true class][predicted class]
        "subjects": sorted(set(subjects)),
        "scans": list(scans),
    }
