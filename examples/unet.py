"""Converts a small MONAI U-Net, and trains it beside the original to segment the hippocampus.

    python examples/unet.py FOLDER [--seconds 120]

FOLDER holds images/ and labels/ of task 4 of the Medical Segmentation Decathlon. Each of the four runs gets the
same time. Dice is the mean over the two labels and the held-out volumes. It needs the `examples` extra.
"""

from __future__ import annotations

import argparse
import math
import statistics
import time
from pathlib import Path

import nibabel
import numpy as np
import torch
import torch.nn.functional as F
from monai.losses import DiceCELoss
from monai.networks.nets import BasicUNet
from scipy.spatial.transform import Rotation
from torch import Tensor, nn
from tqdm import tqdm

import lri_cuda
from lri_cuda.datasets import random_right_angles

FIELD, SIDE = 56, 32  # a cube of 56 mm, which holds a hippocampus at any angle, on 32 voxels a side


def load(folder: Path) -> tuple[Tensor, Tensor]:
    """[N, 3, FIELD³] of the standardised image and the labels' indicators, and each one's fifth of the subjects."""
    volumes, numbers = [], []
    for path in sorted((folder / "images").glob("hippocampus_*.nii.gz")):
        image, labels = (
            torch.tensor(nibabel.Nifti1Image.from_filename(p).get_fdata())
            for p in (path, folder / "labels" / path.name)
        )
        stack = torch.stack([(image - image.mean()) / image.std(), labels == 1, labels == 2]).float()
        widths = [width for side in reversed(image.shape) for width in ((FIELD - side) // 2, (FIELD - side + 1) // 2)]
        volumes.append(F.pad(stack, widths))
        numbers.append(int(path.name[len("hippocampus_") : -len(".nii.gz")]))
    # The files give no subjects. Numbers 2n - 1 and 2n may be one person's two sides, so they stay together.
    subjects = torch.unique((torch.tensor(numbers) + 1) // 2, return_inverse=True)[1]
    return torch.stack(volumes), subjects % 5


def resample(volumes: Tensor, rng: np.random.Generator | None, side: int = SIDE) -> tuple[Tensor, Tensor]:
    """Images and labels on the network's grid: upright, or with `rng` each under a uniform random rotation."""
    count = len(volumes)
    matrices = (
        np.tile(np.eye(3), (count, 1, 1))
        if rng is None
        else Rotation.from_quat(rng.normal(size=(count, 4))).as_matrix()
    )
    grid = F.affine_grid(
        F.pad(torch.tensor(matrices).to(volumes), (0, 1)), [count, 1, side, side, side], align_corners=False
    )
    image, shares = F.grid_sample(volumes, grid, align_corners=False).split([1, 2], dim=1)
    return image, torch.cat([1 - shares.sum(1, keepdim=True), shares], dim=1).max(1, keepdim=True).indices


def train(model: nn.Module, volumes: Tensor, seconds: float, augment: bool) -> list[float]:
    """Returns the time of each step."""
    optimiser, criterion = torch.optim.Adam(model.parameters()), DiceCELoss(to_onehot_y=True, softmax=True)
    rng, times = np.random.default_rng(0), list[float]()
    with tqdm(total=seconds, leave=False, disable=None, bar_format="{l_bar}{bar}") as progress:
        while (spent := sum(times)) < seconds:
            images, labels = resample(volumes[torch.randperm(len(volumes))[:2]], rng if augment else None)
            start = time.perf_counter()
            optimiser.param_groups[0]["lr"] = 0.01 * (1 + math.cos(math.pi * spent / seconds)) / 2
            optimiser.zero_grad()
            loss = criterion(model(images), labels)
            loss.backward()
            optimiser.step()
            loss.item()  # waits for a GPU
            times.append(time.perf_counter() - start)
            progress.update(min(times[-1], seconds - spent))
    return times


@torch.no_grad()
def dice(model: nn.Module, images: Tensor, labels: Tensor) -> float:
    predicted = torch.cat([model(part).max(1, keepdim=True).indices for part in images.split(4)])
    pairs = [((predicted == label).flatten(1), (labels == label).flatten(1)) for label in (1, 2)]
    return float(torch.stack([2 * (a & b).sum(1) / (a.sum(1) + b.sum(1)) for a, b in pairs]).mean())


def build(converted: bool) -> nn.Module:
    torch.manual_seed(0)
    # Max pooling by 2, linear upsampling and instance norm all turn with the input. A transposed convolution wouldn't.
    model = BasicUNet(3, 1, 3, features=(8, 16, 32, 32, 32, 8), upsample="nontrainable")
    return lri_cuda.convert(model, example_input=torch.zeros(1, 1, SIDE, SIDE, SIDE)) if converted else model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seconds", type=float, default=120, help="of training, for each run")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    if not any((options.folder / "images").glob("hippocampus_*.nii.gz")) or not options.seconds > 0:
        parser.error("FOLDER must hold images/hippocampus_*.nii.gz, and --seconds must be positive")
    volumes, fifth = (tensor.to(options.device) for tensor in load(options.folder))
    held_out = fifth == 0
    upright = resample(volumes[held_out], None)
    tests = (
        upright,
        random_right_angles(*upright, generator=torch.Generator().manual_seed(1)),
        resample(volumes[held_out], np.random.default_rng(1)),
    )
    rows: list[list[object]] = []
    for converted in (False, True):
        for augment in (False, True):
            model = build(converted).to(options.device)
            times = train(model, volumes[~held_out], options.seconds, augment)
            name = ("S-LRI" if converted else "Conv3d") + (", augmented" if augment else "")
            cost = [sum(p.numel() for p in model.parameters()), f"{1e3 * statistics.median(times):.0f}", len(times)]
            rows.append([name, *cost, *(f"{dice(model.eval(), *test):.4f}" for test in tests)])
    print(f"Dice on {int(held_out.sum())} held-out volumes\n")
    header = ["network", "parameters", "ms a step", "steps", "upright", "right angles", "arbitrary"]
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |")


if __name__ == "__main__":
    main()
