"""Turns a network's logits into probabilities. It has seen each class equally often, and may be too sure of itself."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

# The first guess at the scale's logarithm is -_OVERFITTING / cases, since a network is the more overconfident the fewer
# cases it has seen. Those guesses miss by about _DEVIATION, and by half of their own size. Both come from lung nodules.
_OVERFITTING, _DEVIATION = 70, 0.12
_OFFSET_DEVIATION = 0.7  # from the logarithms of the classes' shares


class Calibration(NamedTuple):
    scale: float
    offsets: list[float]  # of each class's logit
    shares: list[float]  # of the classes in training

    @staticmethod
    def fitted(logits: np.ndarray, labels: np.ndarray, validation: np.ndarray) -> Calibration:
        """The `validation` cases give the scale. They are few, so they only move it from a first guess.

        The offsets make each class's mean probability its share. That needs no case's own label, so the cases that were
        trained on steady it. They count for half, since the network may have learned them by heart.
        """
        shares, held = np.bincount(labels) / len(labels), np.flatnonzero(validation)
        guess = -min(_OVERFITTING / len(labels), 1)

        def surprise(values: np.ndarray) -> float:
            scaled = np.exp(values[0]) * logits[held] + np.log(shares) + values[1:]
            prior = ((values[0] - guess) / (_DEVIATION - guess / 2)) ** 2 + np.square(
                values[1:] / _OFFSET_DEVIATION
            ).sum()
            return prior / 2 - special.log_softmax(scaled, axis=1)[np.arange(len(held)), labels[held]].sum()

        def mismatch(offsets: np.ndarray) -> float:
            each = special.log_softmax(scale * logits + offsets, axis=1) @ shares
            return -sum(each[part].mean() for part in (validation, ~validation) if part.any())

        count = 1 + len(shares)
        scale = float(np.exp(optimize.minimize(surprise, np.zeros(count), bounds=[(-20, 20)] * count).x[0]))
        return Calibration(scale, optimize.minimize(mismatch, np.log(shares)).x.tolist(), shares.tolist())
