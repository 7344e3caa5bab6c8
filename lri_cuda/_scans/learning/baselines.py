"""What a network must beat: the larger class, the lesion's volume, and the fixed bank's features."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import softmax


def _regression(values: np.ndarray, labels: np.ndarray) -> list[list[Any]]:
    """The slopes and intercepts of a logistic regression, for each class."""
    from sklearn.linear_model import LogisticRegression

    line = LogisticRegression(max_iter=2000).fit(values, labels)
    return [
        np.concatenate([0 * each, each]).tolist() if len(each) == 1 else each.tolist()
        for each in (line.coef_, line.intercept_)
    ]


def _standardised(features: np.ndarray, scaling: Any) -> np.ndarray:
    """An empty cell counts as the mean."""
    return np.nan_to_num((features - scaling[0]) / scaling[1])


def fit(labels: np.ndarray, volumes: np.ndarray, features: np.ndarray) -> dict[str, Any]:
    """`features` are the bank's, and NaN where it has none. Without masks, the volumes are NaN too."""
    fitted: dict[str, Any] = {"larger_class": int(np.bincount(labels).argmax())}
    if np.isfinite(volumes).all():
        slopes, intercepts = _regression(np.log(volumes)[:, None], labels)
        fitted["volume_alone"] = [[slope for (slope,) in slopes], intercepts]
    if np.isfinite(features).any():
        known = np.ma.masked_invalid(features)
        scaling = [known.mean(0).filled(0).tolist(), np.maximum(known.std(0).filled(1), 1e-6).tolist()]
        fitted["fixed_bank"] = [*_regression(_standardised(features, scaling), labels), scaling]
    return fitted


def probabilities(
    fitted: dict[str, Any], volumes: np.ndarray, features: np.ndarray, classes: int
) -> dict[str, np.ndarray]:
    """A model of format 1 has no baselines."""
    found = {"larger_class": np.eye(classes)[[fitted["larger_class"]] * len(volumes)]} if fitted else {}
    if "volume_alone" in fitted:
        slopes, intercepts = fitted["volume_alone"]
        found["volume_alone"] = softmax(np.outer(np.log(volumes), slopes) + intercepts, axis=1)
    if "fixed_bank" in fitted:
        slopes, intercepts, scaling = fitted["fixed_bank"]
        found["fixed_bank"] = softmax(_standardised(features, scaling) @ np.transpose(slopes) + intercepts, axis=1)
    return found
