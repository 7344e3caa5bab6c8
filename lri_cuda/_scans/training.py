"""Trains a classifier on a folder of scans, with whole subjects held out."""

from __future__ import annotations

import random
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch.utils.data import default_collate

from lri_cuda._scans.classifier import Classifier
from lri_cuda._scans.folder import ScanFolder
from lri_cuda._scans.nifti import ScanError, shown
from lri_cuda.datasets import random_right_angles


def split_by_subject(data: ScanFolder, test_share: float, seed: int) -> tuple[list[int], list[int]]:
    """Indices to train and to test on. Subjects with the same set of classes are shared out in proportion."""
    labels: dict[str, set[int]] = {}
    for subject, label in zip(data.subjects, data.labels, strict=True):
        labels.setdefault(subject, set()).add(label)
    strata: dict[frozenset[int], list[str]] = {}
    for subject in sorted(labels):
        strata.setdefault(frozenset(labels[subject]), []).append(subject)
    rng, held_out = random.Random(seed), set()
    for subjects in strata.values():
        held_out.update(rng.sample(subjects, min(len(subjects) - 1, max(1, round(test_share * len(subjects))))))
    train = [i for i, subject in enumerate(data.subjects) if subject not in held_out]
    test = [i for i, subject in enumerate(data.subjects) if subject in held_out]
    for label, name in enumerate(data.classes):
        if not any(data.labels[i] == label for i in test):
            raise ScanError(
                f"class {shown(name)} has too few subjects to hold one out; --subject says how names give subjects"
            )
    return train, test


def standardise(model: Classifier, items: Sequence[Any]) -> None:
    moments = torch.stack(
        [torch.stack([image.double().mean(), image.double().square().mean()]) for image, *_ in items]
    ).mean(0)
    model.mean, model.std = float(moments[0]), float((moments[1] - moments[0] ** 2).clamp(min=0).sqrt())
    if model.std < 1e-6:
        raise ScanError(
            f"every voxel is the same after clipping to {model.preprocessing.clip}; "
            "change --clip, or use --clip-percentiles for MR"
        )


def fit(model: Classifier, items: Sequence[Any], steps: int, batch: int, rate: float, augment: bool) -> None:
    from tqdm import trange

    optimiser = torch.optim.Adam(model.network.parameters(), rate, betas=(0.99, 0.9999))  # the paper's
    progress = trange(steps, desc="training", leave=False, disable=None)
    for step in progress:
        images, masks, labels = default_collate([items[i] for i in torch.randperm(len(items))[:batch].tolist()])
        logits = model.logits(*(random_right_angles(images, masks) if augment else (images, masks)))
        loss = F.cross_entropy(logits, labels.to(logits.device))
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        if step % 50 == 0 or step == steps - 1:
            if not loss.isfinite():
                raise ValueError(f"training diverged by step {step}; lower --learning-rate")
            progress.set_postfix(loss=f"{loss.item():.3f}")


def evaluate(model: Classifier, data: ScanFolder, indices: Sequence[int]) -> dict[str, Any]:
    predicted = model.probabilities([data[i] for i in indices]).argmax(1).tolist()
    confusion = [[0] * len(data.classes) for _ in data.classes]
    for index, guess in zip(indices, predicted, strict=True):
        confusion[data.labels[index]][guess] += 1
    return {
        "accuracy": sum(row[label] for label, row in enumerate(confusion)) / len(indices),
        "confusion": confusion,  # [true class][predicted class]
        "subjects": sorted({data.subjects[i] for i in indices}),
        "scans": [str(data.paths[i]) for i in indices],
    }
