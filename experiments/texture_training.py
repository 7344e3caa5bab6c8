"""Trains one of the paper's networks on its synthetic textures."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import trange

from lri_cuda.datasets import random_right_angles, synthetic_textures
from lri_cuda.models import Network, texture_network

TRAINING_VOLUMES, TEST_VOLUMES = 800, 2000
TEST_SEED = 1000  # training sets take the run's seed, and tuning took 2000
STEPS = {"quick": 360, "paper": 50_000}
QUICK_RATES = {"radial": 0.1, "coefficients": 0.03, "bias": 0.03, "weight": 0.03}


class Row(NamedTuple):
    kind: str
    separable: bool = False
    degree: int = 3
    rotations: int | None = None
    augment: bool = False

    @property
    def label(self) -> str:
        name = {"z3-wide": "Z3, 144 filters"}.get(self.kind, self.kind.upper())
        if self.kind.startswith("s"):
            name += "-h" if self.separable else "-hₙ"
        return name + (f", M={self.rotations}" if self.rotations else "") + (", augmented" if self.augment else "")

    @property
    def key(self) -> str:
        """Its name on the command line."""
        parts = [self.kind, "h" * self.separable, str(self.rotations or ""), "augmented" * self.augment]
        return "-".join(filter(None, parts))

    def network(self) -> Network:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "max_degree")  # the paper's curves go past its own bound
            return texture_network(
                self.kind, separable=self.separable, max_degree=self.degree, rotations=self.rotations
            )


@lru_cache(maxsize=5)
def textures(count: int, seed: int, device: torch.device) -> tuple[Tensor, ...]:
    return tuple(tensor.to(device) for tensor in synthetic_textures(count, seed).tensors)


def _batches(row: Row, data: tuple[Tensor, ...], size: int, steps: int) -> Iterator[tuple[Tensor, Tensor]]:
    for _ in trange(steps, desc=row.label, leave=False, disable=None):
        picks = torch.randperm(len(data[0]))[:size]
        yield random_right_angles(data[0][picks])[0] if row.augment else data[0][picks], data[1][picks]


@torch.no_grad()
def _features(network: Network, volumes: Tensor) -> Tensor:
    return torch.cat([network.features(part) for part in volumes.split(24)])


def _residual(features: Tensor, labels: Tensor) -> Tensor:
    """What the best linear head leaves of the labels. A small ridge keeps it defined when a filter is dead."""
    x, y = features.double() - features.double().mean(0), labels.double() * 2 - 1
    x, y = x / (x.square().mean(0) + 1e-18).sqrt(), y - y.mean()
    ridge = 1e-4 * x.shape[1] * torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    return (x @ torch.linalg.solve(x.T @ x + ridge, x.T @ y) - y).square().mean()


def _fit_head(network: Network, features: Tensor, labels: Tensor) -> None:
    """Logistic regression on the standardised features, written back in terms of the raw ones."""
    mean, scale = features.double().mean(0), features.double().std(0) + 1e-12
    x = (features - mean) / scale
    head = torch.nn.Linear(x.shape[1], 2, device=x.device, dtype=x.dtype)
    optimiser = torch.optim.LBFGS(head.parameters(), max_iter=500, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = F.cross_entropy(head(x), labels) + 1e-6 * head.weight.square().sum()
        value.backward()
        return value.detach()

    optimiser.step(loss)
    network.head.load_state_dict({"weight": head.weight / scale, "bias": head.bias - head.weight @ (mean / scale)})


def _train_quick(network: Network, row: Row, data: tuple[Tensor, ...], steps: int) -> None:
    """The number of patterns dominates every feature, so a learned head is ill-conditioned. This solves for it."""
    size, rates = 24, QUICK_RATES
    if row.kind == "ssb-lri":  # a head on its 16 features fits 24 volumes by chance; it sees as many in fewer steps
        size, steps, rates = 3 * size, math.ceil(steps / 3), rates | {"radial": 0.2}
    groups = [{"params": [tensor], "lr": rates[name]} for name, tensor in network.layer.named_parameters()]
    optimiser = torch.optim.Adam(groups)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for volumes, labels in _batches(row, data, size, steps):
        optimiser.zero_grad()
        _residual(network.features(volumes), labels).backward()
        torch.nn.utils.clip_grad_norm_(network.layer.parameters(), 1.0)
        optimiser.step()
        decay.step()
    volumes = random_right_angles(data[0])[0] if row.augment else data[0]
    _fit_head(network, _features(network, volumes), data[1])


def _train_paper(network: Network, row: Row, data: tuple[Tensor, ...], steps: int) -> None:
    optimiser = torch.optim.Adam(network.parameters(), 0.001, betas=(0.99, 0.9999))
    for volumes, labels in _batches(row, data, 8, steps):
        optimiser.zero_grad()
        F.cross_entropy(network(volumes), labels).backward()
        optimiser.step()


def train(row: Row, seed: int, schedule: str, steps: int, device: torch.device) -> dict[str, float]:
    """The accuracy, in per cent, on the training and on the test volumes."""
    torch.manual_seed(seed)
    network, data = row.network().to(device), textures(TRAINING_VOLUMES, seed, device)
    (_train_quick if schedule == "quick" else _train_paper)(network, row, data, steps)
    parts = {"train": data, "test": textures(TEST_VOLUMES, TEST_SEED, device)}
    return {
        name: 100 * float((network.head(_features(network, x)).argmax(1) == y).double().mean())
        for name, (x, y) in parts.items()
    }
