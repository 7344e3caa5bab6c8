"""Trains one classifier, in a way that can stop at any time and go on to the same result."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from lri_cuda import _validate
from lri_cuda._scans.learning.calibration import Calibration
from lri_cuda._scans.learning.classifier import Classifier, Item
from lri_cuda._scans.learning.intensities import Range, Window
from lri_cuda._scans.messages import ScanError, progress
from lri_cuda.datasets import random_right_angles

_SNAPSHOT_STEPS, _SCALING_CASES = 25, 256
_DIVERGED = 1e8  # a loss or a logit this large is on its way to infinity


@dataclass(frozen=True)
class Schedule:
    steps: int
    batch_size: int
    learning_rate: float
    decay: bool
    augment: bool

    def __post_init__(self) -> None:
        _validate.integer("--steps", self.steps, 1, 10**9)
        _validate.integer("--batch-size", self.batch_size, 1, 10**6)
        _validate.positive_real("--learning-rate", self.learning_rate)


def set_intensities(model: Classifier, items: Sequence[Item], moments: np.ndarray) -> None:
    """`moments` has the mean and the mean square of each whole crop, where the preprocessing has clipped it."""
    images, masks, _, levels = zip(*items, strict=True)
    model.trained_on = Range.of(levels)
    if model.preprocessing.clip is None:
        model.window = Window.of(images, masks, levels)
        moments = np.array([[float(x.mean()), float(x.square().mean())] for x in map(model.windowed, items)])
    mean, square = moments.mean(0)
    model.mean, model.std = float(mean), math.sqrt(max(square - mean**2, 0))
    if model.std < 1e-6:
        raise ScanError(
            f"every voxel is the same after clipping to {model.preprocessing.clip}; change --clip, or leave it out"
        )


@torch.no_grad()
def _scale_inputs(model: Classifier, items: Sequence[Item]) -> None:
    """The features differ widely in size, and from the volume, which would leave the head ill-conditioned."""
    inputs = torch.cat([model.inputs([item]) for item in items[:: -(-len(items) // _SCALING_CASES)]]).double()
    centre, spread = inputs.mean(0), inputs.std(0, correction=0)
    # One that hardly varies now, as behind a ReLU, may vary later.
    floor = 0.05 * torch.maximum(centre.abs(), centre.abs().median()).clamp(min=1e-6)
    model.scaling = [centre.tolist(), torch.maximum(spread, floor).tolist()]


def fit(
    model: Classifier,
    items: Sequence[Item],
    labels: np.ndarray,
    validation: np.ndarray,
    schedule: Schedule,
    seed: int,
    label: str,
    snapshot: dict[str, Any] | None,
    keep: Callable[[dict[str, Any]], None],
) -> None:
    """Goes on from a `snapshot`, if there is one, and hands new ones to `keep`.

    Each class is drawn equally often. The `validation` cases are not trained on: they calibrate the result.
    """
    every, all_labels = items, labels
    items, labels = [every[i] for i in np.flatnonzero(~validation).tolist()], labels[~validation]
    optimiser = torch.optim.Adam(
        model.network.parameters(), schedule.learning_rate, betas=(0.99, 0.9999)
    )  # the paper's
    generator, first = torch.Generator().manual_seed(seed), 0
    _scale_inputs(model, items)
    if snapshot:
        model.network.load_state_dict(snapshot["network"])
        optimiser.load_state_dict(snapshot["optimiser"])
        generator.set_state(snapshot["generator"])
        first = snapshot["step"]
    targets, chances = torch.from_numpy(labels), torch.from_numpy(1 / np.bincount(labels)[labels])

    def rotated(item: Item) -> Item:
        image, mask = random_right_angles(item.image[None], item.mask[None], generator=generator)
        return item._replace(image=image[0], mask=mask[0])

    for step in progress(range(first, schedule.steps), label, schedule.steps, first):
        if step % _SNAPSHOT_STEPS == 0:
            state = {
                "network": model.network.state_dict(),
                "optimiser": optimiser.state_dict(),
                "generator": generator.get_state(),
            }
            keep({"step": step, **copy.deepcopy(state)})
        if schedule.decay:
            optimiser.param_groups[0]["lr"] = (
                schedule.learning_rate * (1 + math.cos(math.pi * step / schedule.steps)) / 2
            )
        drawn = torch.multinomial(chances, min(schedule.batch_size, len(items)), replacement=True, generator=generator)
        logits = model.logits([rotated(items[i]) if schedule.augment else items[i] for i in drawn.tolist()])
        loss = F.cross_entropy(logits, targets[drawn].to(logits.device))
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        if step % 50 == 0:
            _require_finite(loss, step)
    with torch.no_grad():
        logits = torch.cat([model.logits([item]) for item in every]).cpu()
    _require_finite(logits, schedule.steps)
    model.calibration = Calibration.fitted(logits.double().numpy(), all_labels, validation)


def _require_finite(values: torch.Tensor, step: int) -> None:
    if not values.abs().max() < _DIVERGED:
        raise ValueError(f"training diverged by step {step}; lower --learning-rate")
