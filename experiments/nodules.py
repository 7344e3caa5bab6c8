"""`python -m bench nodules TABLE`: the paper's nodule networks and the fixed bank, in five folds by subject.

TABLE lists LIDC-IDRI's nodules. Every run is kept in the results folder, so the command resumes.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import torch
from scipy.spatial.transform import Rotation
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from bench import report
from lri_cuda import scans
from lri_cuda._scans.features.bank import Bank
from lri_cuda._scans.learning import splits
from lri_cuda._scans.volume import Region
from lri_cuda._turning import turn

NETWORKS: dict[str, dict[str, Any]] = {
    "Z3": {"network": "z3"},
    "Z3, augmented": {"network": "z3", "augment": True},
    "G-LRI": {"network": "g-lri"},
    "SSE-LRI": {"network": "sse-lri"},
    "S-LRI": {"network": "s-lri"},
    "S-RI": {"network": "s-ri"},
    "SSB-LRI": {"network": "ssb-lri"},
}
_TEST_SHARE = 0.7  # so that training has about 480 nodules
FOLDS, MIDDLING = 5, (113, 905)  # mm³: balls of 6 to 12 mm, where size says less


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", type=Path)
    parser.add_argument(
        "--cubes", type=Path, help="a table of whole cubes of 1 mm voxels, on which to turn the features"
    )
    parser.add_argument("--networks", nargs="*", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument("--splits", type=int, default=5, help="on which `train`'s defaults are set against volume")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1)


def _regressed(values: np.ndarray, malignant: np.ndarray, subjects: list[str], seed: int) -> np.ndarray:
    """Each nodule's score from a logistic regression that has not seen its subject."""
    folds, scores = (
        np.array(splits.folds(subjects, malignant.tolist(), ["benign", "malignant"], FOLDS, seed)),
        np.zeros(len(values)),
    )
    for fold in range(1, FOLDS + 1):
        model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=2000)).fit(
            values[folds != fold], malignant[folds != fold]
        )
        scores[folds == fold] = model.predict_proba(values[folds == fold])[:, 1]
    return scores


def movement(table: Path, bank: Bank) -> pandas.Series:
    """Each feature's standard deviation between two random turns of one nodule, over that between nodules."""
    rng, pairs = np.random.default_rng(0), []
    for _, case in scans.read_cases(table).iterrows():
        scan = scans.read_scan(case["image"])
        both = torch.from_numpy(np.stack([scan.data, scans.read_mask(case["mask"], scan)]))
        turns = [turn(both, rotation).numpy() for rotation in Rotation.from_quat(rng.normal(size=(2, 4))).as_matrix()]
        pairs.append([bank.measure(scans.Scan(image, scan.affine), Region.of(mask > 0.5))[0] for image, mask in turns])
    values = np.array(pairs)
    return pandas.Series(np.sqrt(values.var(1, ddof=1).mean(0)) / values.mean(1).std(0, ddof=1), bank.columns)


def _train(arguments: argparse.Namespace, run: Path, **settings: Any) -> dict[str, Any]:
    return scans.train(arguments.table, run, resume=True, jobs=arguments.jobs, device=arguments.device, **settings)


def _small_cohorts(arguments: argparse.Namespace, out: Path) -> None:
    rows = []
    for seed in range(arguments.splits):
        found = _train(arguments, out / f"split-{seed}", test_share=_TEST_SHARE, seed=seed)
        test, others = found["test"], found["test"]["baselines"]
        aucs = [f"{each['auc']['value']:.3f}" for each in (others["volume_alone"], others["fixed_bank"], test)]
        gain = "{value:+.3f} ({low:+.3f} to {high:+.3f})".format(**test["auc_over_volume"])
        sizes = f"{len(found['train']['scans'])} / {len(test['scans'])}"
        rows.append([sizes, *aucs, gain, f"{test['calibration']['slope']:.2f}"])
    columns = ["trained on / tested on", "volume alone", "the fixed bank", "`train`", "over volume", "slope"]
    report.table("AUC and calibration of `train`'s defaults", columns, rows)


def main(arguments: argparse.Namespace) -> None:
    start, out = time.process_time(), arguments.out / "nodules"
    fresh = not (out / "features.csv").exists()
    table = scans.features(arguments.table, out / "features.csv")
    if fresh:
        print(f"features: {1e3 * (time.process_time() - start) / len(table):.1f} ms of CPU time a nodule")
    malignant, subjects = (table["class"] == "malignant").to_numpy(), table["subject"].tolist()
    middling, seeds = table["volume_mm3"].between(*MIDDLING).to_numpy(), range(arguments.seeds)

    def row(name: str, runs: list[np.ndarray]) -> list[str]:
        each = [[roc_auc_score(malignant[part], scores[part]) for scores in runs] for part in (np.s_[:], middling)]
        return [name, *map(report.over_seeds, each)]

    rows = []
    shapes = scans.features(arguments.table, out / "bispectrum.csv", bispectrum=True, jobs=arguments.jobs)
    for name, part in (
        ("volume alone", table[["volume_mm3"]]),
        ("the fixed bank", table[Bank().columns]),
        ("the bank with the bispectrum", shapes[Bank(bispectrum=True).columns]),
    ):
        values = part.assign(volume_mm3=np.log(part["volume_mm3"])).to_numpy()
        rows.append(row(name, [_regressed(values, malignant, subjects, seed) for seed in seeds]))
    for name in arguments.networks:
        runs = []
        for seed in seeds:
            run = out / f"{name.replace(', ', '-')}-{seed}"
            _train(arguments, run, folds=FOLDS, seed=seed, **NETWORKS[name])
            runs.append(pandas.read_csv(run / "predictions.csv")["p_malignant"].to_numpy())
        rows.append(row(name, runs))
    report.table(
        f"AUC of {len(table)} nodules, and of the {middling.sum()} of 6 to 12 mm", ["model", "all", "6 to 12 mm"], rows
    )
    _small_cohorts(arguments, out)
    if arguments.cubes:
        moved = movement(arguments.cubes, Bank(bispectrum=True))
        groups = {
            "the bank": Bank().columns,
            "its lri_ columns": moved.filter(regex=r"_n\d_").index,
            "the bispectrum's": moved.filter(regex=r"_b\d").index,
        }
        lines = [
            [name, f"{moved[part].median():.1%}", f"{moved[part].max():.1%}", moved[part].idxmax()]
            for name, part in groups.items()
        ]
        report.table("movement under a turn", ["features", "median", "worst", "which"], lines)
