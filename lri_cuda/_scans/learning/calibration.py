"""Turns a network's logits into probabilities. It has seen each class equally often, and may be too sure of itself."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

# How far the logarithm of the scale, and the offsets, are expected to lie from their first guess.
_SCALE_DEVIATION, _OFFSET_DEVIATION = 0.7, 0.7


class Calibration(NamedTuple):
    scale: float
    offsets: list[float]  # of each class's logit
    shares: list[float]  # of the classes in training

    @staticmethod
    def fitted(logits: np.ndarray, labels: np.ndarray, validation: np.ndarray) -> Calibration:
        """The `validation` cases give the scale. The fewer they are, the nearer it stays to 1.

        The offsets make each class's mean probability its share. That needs no case's own label, so the cases that were
        trained on steady it. They count for half, since the network may have learned them by heart.
        """
        shares, held = np.bincount(labels) / len(labels), np.flatnonzero(validation)

        def surprise(values: np.ndarray) -> float:
            scaled = np.exp(values[0]) * logits[held] + np.log(shares) + values[1:]
            prior = (values[0] / _SCALE_DEVIATION) ** 2 + np.square(values[1:] / _OFFSET_DEVIATION).sum()
            return prior / 2 - special.log_softmax(scaled, axis=1)[np.arange(len(held)), labels[held]].sum()

        def mismatch(offsets: np.ndarray) -> float:
            each = special.log_softmax(scale * logits + offsets, axis=1) @ shares
            return -sum(each[part].mean() for part in (validation, ~validation) if part.any())

        count = 1 + len(shares)
        scale = float(np.exp(optimize.minimize(surprise, np.zeros(count), bounds=[(-20, 20)] * count).x[0]))
        return Calibration(scale, optimize.minimize(mismatch, np.log(shares)).x.tolist(), shares.tolist())
