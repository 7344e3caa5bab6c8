"""`python -m bench classifier TABLE`: the tutorial's small classifier on lung nodules, beside the same with Conv3d.

TABLE lists LIDC-IDRI's nodules. Both networks get the same optimiser and rate.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn

from bench import report
from lri_cuda import SLRIConv3d, scans
from lri_cuda._scans.learning.preprocessing import Preprocessing, preprocess
from lri_cuda._scans.volume import Region

Part = tuple[Tensor, Tensor]  # volumes and their classes
LAYERS: dict[str, Callable[..., nn.Module]] = {
    "Conv3d": nn.Conv3d,
    "S-LRI": partial(SLRIConv3d, centered=True, absolute=False),
}
OPTIMISERS: dict[str, Any] = {
    "Adam": partial(torch.optim.Adam, lr=1e-3),
    "SGD": partial(torch.optim.SGD, lr=1e-2, momentum=0.9),
}
_SIDE, _BATCH = 32, 16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", type=Path)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--validation", action="store_true", help="score the subjects on which settings are chosen")


def network(conv: Callable[..., nn.Module]) -> nn.Module:
    stages = [
        [conv(inputs, outputs, size, 2, size // 2), nn.BatchNorm3d(outputs), nn.ReLU()]
        for inputs, outputs, size in ((1, 8, 5), (8, 16, 3), (16, 32, 3))
    ]
    body = [module for stage in stages for module in stage]
    return nn.Sequential(*body, nn.AdaptiveAvgPool3d(1), nn.Flatten(), nn.Linear(32, 2))


def load(table: Path, device: torch.device) -> dict[str, Part]:
    """Of every four subjects, one is for the test, one for validation and two for training."""
    cases, volumes = scans.read_cases(table), []
    for image, mask in zip(cases["image"], cases["mask"], strict=True):
        scan = scans.read_scan(image)
        volumes.append(preprocess(scan, Region.of(scans.read_mask(mask, scan)), Preprocessing(crop=_SIDE)).image)
    quarter = torch.tensor(cases["subject"].factorize(sort=True)[0] % 4)
    x, classes = torch.stack(volumes), torch.tensor((cases["class"] == "malignant").to_numpy()).long()
    parts = {"test": quarter == 0, "validation": quarter == 1, "training": quarter > 1}
    x = (x - x[parts["training"]].mean()) / x[parts["training"]].std()
    return {name: (x[chosen].to(device), classes[chosen].to(device)) for name, chosen in parts.items()}


def trained(model: nn.Module, optimiser: Any, data: Part, steps: int, seed: int) -> nn.Module:
    generator = torch.Generator().manual_seed(seed)
    for _ in range(steps):
        batch = torch.randint(len(data[0]), (_BATCH,), generator=generator)
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(data[0][batch]), data[1][batch]).backward()
        optimiser.step()
    return model.eval()


@torch.no_grad()
def auc(model: nn.Module, data: Part) -> float:
    logits = torch.cat([model(part) for part in data[0].split(_BATCH)])
    return float(roc_auc_score(data[1].cpu(), (logits[:, 1] - logits[:, 0]).cpu()))


def main(arguments: argparse.Namespace) -> None:
    parts, rows = load(arguments.table, arguments.device), []
    scored = parts["validation" if arguments.validation else "test"]
    for name, optimiser in report.progress([(n, o) for o in OPTIMISERS for n in LAYERS], " with ".join):
        scores, moves = [], dict[str, list[float]]()
        for seed in range(arguments.seeds):
            torch.manual_seed(seed)
            model = network(LAYERS[name]).to(arguments.device)
            filters = [(key.split(".")[1], each) for key, each in model[:9].named_parameters() if each.dim() > 1]  # type: ignore[index]
            before = [each.detach().clone() for _, each in filters]
            trained(model, OPTIMISERS[optimiser](model.parameters()), parts["training"], arguments.steps, seed)
            scores.append(auc(model, scored))
            for (kind, each), start in zip(filters, before, strict=True):
                moves.setdefault(kind, []).append(float((each.detach() - start).norm() / start.norm()))
        moved = ", ".join(f"{kind} {sum(values) / len(values):.0%}" for kind, values in moves.items())
        rows.append([name, optimiser, report.over_seeds(scores), moved])
    title = f"AUC on {len(scored[0])} held-out nodules, after {arguments.steps} steps on {len(parts['training'][0])}"
    report.table(title, ["layer", "optimiser", "AUC", "the filters' parameters moved by"], rows)
