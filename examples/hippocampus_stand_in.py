"""The nodule pipeline on a stand-in task: is this the anterior or the posterior part of a hippocampus?

    python examples/hippocampus_stand_in.py FOLDER

FOLDER holds images/ and labels/ of task 4 of the Medical Segmentation Decathlon. The paper's nodule annotations
are not public. This task shows `lri-cuda train` on MR, and under arbitrary rotations.
"""

from __future__ import annotations

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

NETWORKS = {
    "Z3": ["--network", "z3"],
    "Z3, augmented": ["--network", "z3", "--augment"],
    "SSE-LRI-hₙ": ["--network", "sse-lri"],
    "S-LRI-hₙ, M=72": ["--network", "s-lri"],
}


def lay_out(source: Path, upright: Path, turned: Path) -> None:
    """Writes a folder for each class, twice. Turning the header is enough: preprocessing resamples along it."""
    rng = np.random.default_rng(0)
    for path in sorted((source / "images").glob("hippocampus_*.nii.gz")):
        image, labels = (
            nibabel.Nifti1Image.from_filename(path),
            nibabel.Nifti1Image.from_filename(source / "labels" / path.name).get_fdata(),
        )
        number = int(path.name[len("hippocampus_") : -len(".nii.gz")])
        # The files give no subjects. Numbers 2n - 1 and 2n may be one person's two sides, so they stay together.
        stem = f"subject{(number + 1) // 2}_volume{number}"
        for label, name in enumerate(("anterior", "posterior"), start=1):
            rotation = np.eye(4)
            rotation[:3, :3] = Rotation.from_quat(rng.normal(size=4)).as_matrix()
            for root, affine in ((upright, image.affine), (turned, rotation @ image.affine)):
                (root / name).mkdir(parents=True, exist_ok=True)
                nibabel.Nifti1Image(image.get_fdata(dtype=np.float32), affine).to_filename(root / name / f"{stem}.nii")
                nibabel.Nifti1Image((labels == label).astype(np.uint8), affine).to_filename(
                    root / name / f"{stem}_mask.nii"
                )


def lri_cuda(*arguments: object) -> str:
    command = [sys.executable, "-m", "lri_cuda", *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    if not any((options.folder / "images").glob("hippocampus_*.nii.gz")):
        parser.error(f"{options.folder} has no images/hippocampus_*.nii.gz")
    with tempfile.TemporaryDirectory() as temporary:
        upright, turned, model = (Path(temporary, name) for name in ("upright", "turned", "model"))
        lay_out(options.folder, upright, turned)
        common = ["--crop", 33, "--clip-percentiles", 1, 99, "--steps", options.steps, "--out", model, "--overwrite"]
        print("| network | upright % | arbitrary rotations % |\n|---|---|---|")
        for name, flags in NETWORKS.items():
            scores: tuple[list[float], list[float]] = [], []
            for seed in range(options.seeds):
                lri_cuda("train", upright, *common, *flags, "--seed", seed)
                test = json.loads((model / "report.json").read_text())["test"]
                lines = lri_cuda(
                    "predict", model, *(turned / Path(scan).relative_to(upright) for scan in test["scans"])
                )
                right = [row["class"] == Path(row["scan"]).parent.name for row in map(json.loads, lines.splitlines())]
                scores[0].append(100 * test["accuracy"])
                scores[1].append(100 * statistics.mean(right))
            cells = [
                f"{statistics.mean(s):.1f}" + (f" ± {statistics.stdev(s):.1f}" if len(s) > 1 else "") for s in scores
            ]
            print(f"| {name} | {cells[0]} | {cells[1]} |", flush=True)


if __name__ == "__main__":
    main()
