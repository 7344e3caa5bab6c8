"""`python -m bench segmentation FOLDER`: trains MONAI networks and their equivariant copies on the hippocampus.

FOLDER holds images/ and labels/ of task 4 of the Medical Segmentation Decathlon. Finished runs are kept in the
results folder, so the command resumes.
"""

from __future__ import annotations

import argparse
import json
import math
import statistics
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from monai.losses import DiceCELoss
from monai.networks.nets import DynUNet, SegResNet
from torch import Tensor, nn

from bench import report
from examples.unet import SIDE, load, resample
from experiments.rounding import tensor_core_rounding
from lri_cuda import SSBConv3d, make_equivariant

NETWORKS: dict[str, Callable[[], nn.Module]] = {
    "DynUNet": lambda: DynUNet(3, 1, 3, [3] * 4, [1, 2, 2, 2], [2] * 3, filters=(8, 16, 32, 64)),
    "SegResNet": lambda: SegResNet(3, 8, 1, 3),
}
ROUNDED = "S-LRI-rounded"  # as the tensor-core kernels round in bfloat16
VARIANTS: dict[str, Callable[[nn.Module], nn.Module]] = {
    "original": lambda model: model,
    "augmented": lambda model: model,
    "S-LRI": make_equivariant,
    "S-LRI-augmented": make_equivariant,
    ROUNDED: make_equivariant,
    "SSB": lambda model: make_equivariant(model, SSBConv3d),
}
WARM_UP, LOST = 50, 0.2  # steps; the Dice below which a class counts as never learned


class Data(NamedTuple):
    train: Tensor
    upright: tuple[Tensor, Tensor]  # the training volumes, on the network's grid
    tests: dict[str, tuple[Tensor, Tensor]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path)
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument(
        "--variants", nargs="+", choices=VARIANTS, default=[name for name in VARIANTS if name != ROUNDED]
    )
    parser.add_argument("--rates", nargs="+", type=float, default=[0.005, 0.02], help="tried on validation data")
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--side", type=int, choices=range(16, 129, 8), default=SIDE, metavar="N", help="of the grid")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cases", type=int, help="train on only this many volumes")


def split(folder: Path, device: torch.device, cases: int | None, side: int) -> Data:
    """Of every five subjects, one is for the test, one for validation and three for training."""
    volumes, fifth = (tensor.to(device) for tensor in load(folder))
    train, test = volumes[fifth > 1][:cases], volumes[fifth == 0]
    tests = {
        "validation": resample(volumes[fifth == 1], None, side),
        "upright": resample(test, None, side),
        "arbitrary": resample(test, np.random.default_rng(1), side),
    }
    return Data(train, resample(train, None, side), tests)


def train(model: nn.Module, data: Data, steps: int, rate: float, seed: int, augment: bool = False) -> nn.Module:
    optimiser, criterion = torch.optim.Adam(model.parameters()), DiceCELoss(to_onehot_y=True, softmax=True)
    rng, side = np.random.default_rng(seed), data.upright[0].shape[-1]
    for step in range(steps):
        batch = rng.integers(len(data.train), size=2)
        images, labels = resample(data.train[batch], rng, side) if augment else (part[batch] for part in data.upright)
        optimiser.param_groups[0]["lr"] = rate * min((step + 1) / WARM_UP, (1 + math.cos(math.pi * step / steps)) / 2)
        optimiser.zero_grad()
        criterion(model(images), labels).backward()
        optimiser.step()
    return model.eval()


@torch.no_grad()
def dice(model: nn.Module, images: Tensor, labels: Tensor) -> list[float]:
    """The Dice score of each class, as the mean over the volumes."""
    predicted = torch.cat([model(part).max(1, keepdim=True).indices for part in images.split(4)])
    pairs = [((predicted == label).flatten(1), (labels == label).flatten(1)) for label in (1, 2)]
    return [float((2 * (a & b).sum(1) / (a.sum(1) + b.sum(1))).mean()) for a, b in pairs]


def main(arguments: argparse.Namespace) -> None:
    data, rows = split(arguments.folder, arguments.device, arguments.cases, arguments.side), []

    def run(network: str, variant: str, rate: float, seed: int) -> Any:
        name = f"{network}-{variant}-{len(data.train)}-{arguments.side}-{arguments.steps}-{rate:g}-{seed}.json"
        if not (path := arguments.out / "segmentation" / name).exists():
            torch.manual_seed(seed)
            model = VARIANTS[variant](NETWORKS[network]()).to(arguments.device)
            with tensor_core_rounding() if variant == ROUNDED else nullcontext():
                train(model, data, arguments.steps, rate, seed, augment=variant.endswith("augmented"))
                report.write_json(path, {key: dice(model, *test) for key, test in data.tests.items()})
        return json.loads(path.read_text())

    for network, variant in report.progress([(n, v) for n in arguments.networks for v in arguments.variants], " ".join):
        rate = max(arguments.rates, key=lambda rate: sum(run(network, variant, rate, 0)["validation"]))
        runs = [run(network, variant, rate, seed) for seed in range(arguments.seeds)]
        scores = [[statistics.mean(each[key]) for each in runs] for key in ("upright", "arbitrary")]
        cells = [report.over_seeds(each) for each in scores]
        rows.append([network, variant, rate, *cells, sum(min(each["upright"]) < LOST for each in runs)])
    title = f"Dice on {len(data.tests['upright'][0])} held-out volumes, after training on {len(data.train)}"
    report.table(title, ["network", "variant", "rate", "upright", "arbitrary angles", "runs that lost a class"], rows)
