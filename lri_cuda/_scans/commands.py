"""`lri-cuda train` and `lri-cuda predict`."""

from __future__ import annotations

import argparse
import json
import math
import os
from pathlib import Path

import torch

from lri_cuda import _limits
from lri_cuda._scans import training
from lri_cuda._scans.classifier import Classifier
from lri_cuda._scans.folder import SUBJECT, Scan, ScanFolder, find_scans, load_scans
from lri_cuda._scans.nifti import ScanError, shown
from lri_cuda._scans.preprocessing import Preprocessing
from lri_cuda.models import NETWORKS, nodule_network


def add_train(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, help="holds a folder for each class, with NAME.nii[.gz] and optionally NAME_mask.nii[.gz]")
    add("--out", type=Path, required=True, help="folder for model.pt and report.json")
    add("--overwrite", action="store_true", help="replace those two files if they exist")
    add("--network", choices=NETWORKS, default="s-lri", help="default: %(default)s")
    add("--separable", action="store_true", help="one radial profile for all degrees")
    add("--max-degree", type=int, default=2, help="default: %(default)s")
    add("--rotations", type=int, help="default: 72, or 24 for g-lri and g-ri")
    add("--spacing", type=float, default=1.0, help="mm, after resampling (default: %(default)s)")
    add("--crop", type=int, default=64, help="voxels a side, around the mask (default: %(default)s)")
    clip = parser.add_mutually_exclusive_group().add_argument
    clip("--clip", type=float, nargs=2, default=(-1000.0, 400.0), metavar=("LOW", "HIGH"), help="default: -1000 400")
    clip("--clip-percentiles", type=float, nargs=2, metavar=("LOW", "HIGH"), help="clip each scan by its own, for MR")
    add(
        "--subject",
        default=SUBJECT,
        metavar="REGEX",
        help="finds the subject in a name (default: up to its first number's end)",
    )
    add("--test-share", type=float, default=0.2, help="of the subjects (default: %(default)s)")
    add("--steps", type=int, default=10_000, help="default: %(default)s")
    add("--batch-size", type=int, default=8, help="default: %(default)s")
    add("--learning-rate", type=float, default=0.001, help="default: %(default)s")
    add("--augment", action="store_true", help="turn each training scan by random right angles")
    add("--seed", type=int, default=0)
    add("--device", default="cpu")


def add_predict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="model.pt, or the folder that holds it")
    parser.add_argument("scans", type=Path, nargs="+", help="scans, or folders of them; masks lie beside them")
    parser.add_argument("--device", default="cpu")


def _device(name: str) -> torch.device:
    try:
        torch.zeros(1, device=name).item()
    except Exception as error:  # each backend has its own kind
        raise ValueError(f"--device {shown(name)} is not usable: {shown(str(error).splitlines()[0])}") from None
    return torch.device(name)


def check_outputs(folder: Path, names: list[str], overwrite: bool) -> None:
    """Before any long work: the files can be written, and nothing is lost by it."""
    for path in (folder / name for name in names):
        if path.is_dir() or (os.path.lexists(path) and not overwrite):
            raise ScanError(f"{shown(path)} exists; choose another --out, or pass --overwrite to replace a file")
    parent = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise ScanError(f"--out: {shown(parent)} is not a folder that can be written to")


def train(options: argparse.Namespace) -> int:
    from tqdm import tqdm

    _limits.integer("--steps", options.steps, 1, 10**9)
    _limits.integer("--batch-size", options.batch_size, 1, 10**6)
    _limits.integer("--crop", options.crop, 9, 512)
    _limits.integer("--seed", options.seed, 0, 2**63 - 1)
    _limits.positive_real("--learning-rate", options.learning_rate)
    if not 0 < options.test_share < 1:
        raise ValueError(f"--test-share must be between 0 and 1, got {options.test_share}")
    low, high = options.clip_percentiles or options.clip
    preprocessing = Preprocessing(options.spacing, options.crop, (low, high), options.clip_percentiles is not None)
    settings = {
        "kind": options.network,
        "separable": options.separable,
        "max_degree": options.max_degree,
        "rotations": options.rotations,
    }
    nodule_network(**settings)  # refuses bad settings before any scan is read
    device, outputs = _device(options.device), ["model.pt", "report.json"]
    check_outputs(options.out, outputs, options.overwrite)

    data = ScanFolder(
        options.folder,
        preprocessing,
        subject=options.subject,
        progress=lambda scans: tqdm(scans, "reading", leave=False, disable=None),
    )
    if len(data.classes) < 2:
        raise ScanError(f"{shown(options.folder)}: it needs a folder of scans for each of at least two classes")
    torch.manual_seed(options.seed)
    model = Classifier(settings, data.classes, preprocessing, data.masked)
    model.check_masks(data.paths, [data[i] for i in range(len(data))])
    parts = dict(zip(("train", "test"), training.split_by_subject(data, options.test_share, options.seed), strict=True))
    items = [data[i] for i in parts["train"]]
    training.standardise(model, items)
    model.network.to(device)
    training.fit(model, items, options.steps, options.batch_size, options.learning_rate, options.augment)

    report = {name: training.evaluate(model, data, indices) for name, indices in parts.items()}
    check_outputs(options.out, outputs, options.overwrite)
    options.out.mkdir(parents=True, exist_ok=True)
    model.save(options.out / "model.pt")
    (options.out / "report.json").write_text(
        json.dumps({"classes": data.classes, **report}, indent=1), encoding="utf-8"
    )
    for name, part in report.items():
        accuracy, count = part["accuracy"], len(part["scans"])
        error = math.sqrt(accuracy * (1 - accuracy) / count)
        print(
            f"{name} accuracy {accuracy:.1%} (standard error {error:.1%}) "
            f"on {count} scans of {len(part['subjects'])} subjects"
        )
    print(f"wrote {shown(options.out / 'model.pt')} and report.json")
    return 0


def predict(options: argparse.Namespace) -> int:
    model = Classifier.load(options.model / "model.pt" if options.model.is_dir() else options.model)
    model.network.to(_device(options.device))
    scans, faults = [], []
    for path in options.scans:
        if path.is_dir():
            members, problems = find_scans(path)
            faults += problems if members else [f"{shown(path)}: it holds no .nii or .nii.gz scan"]
            scans += members
        else:
            siblings = find_scans(path.parent)[0]
            if not any(
                scan.mask == path and scan.image in options.scans for scan in siblings
            ):  # as `*.nii.gz` lists them
                scans.append(next((scan for scan in siblings if scan.image == path), Scan(path.name, path, None)))
    items = load_scans(scans, model.preprocessing, model.masked, faults)
    model.check_masks([scan.image for scan in scans], items)
    for scan, row in zip(scans, model.probabilities(items), strict=True):
        probabilities = {name: round(value, 6) for name, value in zip(model.classes, row.tolist(), strict=True)}
        print(
            json.dumps(
                {"scan": str(scan.image), "class": model.classes[int(row.argmax())], "probabilities": probabilities}
            )
        )
    return 0
