"""A run that is repeated, stopped or killed gives the right rows, and loses nothing."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

from lri_cuda import scans
from lri_cuda._scans.cases.records import Case
from lri_cuda._scans.features.bank import Bank
from lri_cuda._scans.learning import splits
from lri_cuda._scans.learning.checkpoint import Checkpoint
from lri_cuda._scans.output import files, workers
from tests.scans.test_leaks import cohort
from tests.support.scan_files import BOX, CUBE, CUBE_AFFINE, itk, nifti, run

SMALLER = BOX * np.roll(BOX, 4, 0)


@pytest.fixture
def table(tmp_path):
    nifti(tmp_path / "a.nii", CUBE, CUBE_AFFINE)
    for name, mask in (("m1.nii", BOX), ("m2.nii", SMALLER)):
        os.utime(nifti(tmp_path / name, mask, CUBE_AFFINE), ns=(10**18, 10**18))
    (tmp_path / "cases.csv").write_text("image,mask\na.nii,m1.nii\na.nii,m2.nii\n")
    return tmp_path / "cases.csv"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "features.csv"


def stop(*arguments):
    raise KeyboardInterrupt


def test_swapped_masks_and_a_changed_data_file_are_measured_again(table, out, tmp_path):
    assert scans.features(table, out)["volume_mm3"].tolist() == [512, 256]
    for old, new in (("m1.nii", "spare"), ("m2.nii", "m1.nii"), ("spare", "m2.nii")):
        (tmp_path / old).rename(tmp_path / new)
    assert scans.features(table, out)["volume_mm3"].tolist() == [256, 512]
    header = itk(tmp_path / "m.mhd", BOX, CUBE_AFFINE)
    header.write_text(header.read_text().replace("m.raw", "voxels.bin"))
    for mask in (BOX, SMALLER):
        (tmp_path / "voxels.bin").write_bytes(mask.tobytes("F"))
        assert scans.features(tmp_path / "a.nii", tmp_path / "one.csv", mask=header)["volume_mm3"][0] == mask.sum()


def test_a_finished_table_is_never_replaced_or_emptied_unasked(table, out, tmp_path, capsys):
    for name in ("m1.nii", "m2.nii"):
        nifti(tmp_path / name, BOX + SMALLER * np.roll(BOX, 2, 1), CUBE_AFFINE)
    assert run("features", table, "--out", out, "--label", 1) == 0
    assert json.loads(out.with_suffix(".json").read_text())["settings"]["label"] == "1"
    before = out.read_bytes()
    assert run("features", table, "--out", out, "--label", 2) == 1
    (tmp_path / "a.nii").rename(tmp_path / "moved.nii")
    assert run("features", table, "--out", out, "--label", 1) == 1
    assert "2 of its finished rows would be lost" in capsys.readouterr().err
    assert out.read_bytes() == before


def test_the_advised_command_goes_on_after_a_stopped_overwrite(table, out, tmp_path, monkeypatch, capsys):
    cohort(tmp_path / "cohort").to_csv(labelled := tmp_path / "labelled.csv")
    for command, change, step, advice, more in (
        (["features", table, "--out", out], ["--radius", 4], (Bank, "measure"), "without --overwrite", []),
        (["train", labelled, "--out", tmp_path / "run"], ["--seed", 1], (Case, "read"), "--resume", ["--resume"]),
    ):
        command += ["--steps", 2] * bool(more)
        assert run(*command) == 0
        with monkeypatch.context() as patch:
            patch.setattr(*step, stop)
            assert run(*command, *change, "--overwrite") == 130
        assert advice in capsys.readouterr().err
        assert run(*command, *change, *more) == 0
    assert "lri_r4mm" in out.read_text()
    assert json.loads((tmp_path / "run" / "report.json").read_text())["settings"]["seed"] == 1


def test_maps_follow_a_corrected_mask_and_come_back_when_deleted(table, out, tmp_path):
    scans.features(table, out, maps=(maps := tmp_path / "maps"), radius=4)
    first, second = (maps / f"000{row}_a" / "lri_r4mm_k1_n1.nii.gz" for row in (1, 2))
    expected = second.read_bytes()
    shutil.copy(tmp_path / "m2.nii", tmp_path / "m1.nii")
    second.unlink()
    assert scans.features(table, out, maps=maps, radius=4)["volume_mm3"].tolist() == [256, 256]
    assert first.read_bytes() == second.read_bytes() == expected


def test_a_second_run_is_locked_out_and_a_deleted_model_is_made_again(tmp_path):
    cases, folder = cohort(tmp_path), tmp_path / "run"
    with files.locked(folder / ".lock", "folder"), pytest.raises(ValueError, match="another run"):
        scans.train(cases, folder, steps=2)
    scans.train(cases, folder, steps=2)
    model = (folder / "model.pt").read_bytes()
    (folder / "model.pt").unlink()
    scans.train(cases, folder, steps=2, resume=True)
    assert (folder / "model.pt").read_bytes() == model


def test_a_resumed_run_keeps_its_split(tmp_path, monkeypatch):
    cases, held_out, keep = cohort(tmp_path), splits.held_out, Checkpoint.keep
    expected = scans.train(cases, tmp_path / "whole", steps=2)["test"]["scans"]
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "keep", lambda *arguments: stop(keep(*arguments)))
        with pytest.raises(KeyboardInterrupt):
            scans.train(cases, tmp_path / "run", steps=2)
    monkeypatch.setattr(splits, "held_out", lambda *arguments: held_out(*arguments[:-1], 5))  # as a later release may
    assert scans.train(cases, tmp_path / "other", steps=2)["test"]["scans"] != expected
    assert scans.train(cases, tmp_path / "run", steps=2, resume=True)["test"]["scans"] == expected


def test_a_diverged_model_is_not_written(tmp_path):
    with pytest.raises(ValueError, match="diverged"):
        scans.train(cohort(tmp_path), tmp_path / "run", steps=1, learning_rate=1e30)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_workers_that_are_used_again_follow_the_current_folder(tmp_path, monkeypatch):
    for factor in (1, 2):
        cases = cohort(tmp_path / str(factor), 2, lambda n, factor=factor: factor * CUBE[:14, :14, :14])
        cases.map(os.path.basename).to_csv(tmp_path / str(factor) / "cases.csv")
        monkeypatch.chdir(tmp_path / str(factor))
        found = scans.features("cases.csv", jobs=2)["intensity_mean"]
        assert found.tolist() == pytest.approx([factor * CUBE[4:10, 4:10, 4:10].mean()] * 2)


def outcomes(jobs):
    def work(case, row):
        if row == 2:
            np.empty(2**50)
        if row == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        return workers.Result([row])

    found = workers.each_result(work, [Case.of(Path(), None)] * 4, range(4), jobs, "cases")
    return [each.values or each.error.split(": ")[1][:15] for each in found]


@pytest.mark.slow
def test_a_case_that_ends_its_worker_ends_no_run():
    assert outcomes(2) == [[1], "out of memory", "the process tha", [4]]


@pytest.mark.slow
def test_a_case_that_ends_its_dask_worker_ends_no_run():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"allowed_failures": 0}}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        assert outcomes(None) == [[1], "out of memory", "the process tha", [4]]


SLEEPERS = """
import os, pathlib, time
from lri_cuda._scans.cases.records import Case
from lri_cuda._scans.output import workers

def work(case, row):
    print(os.getpid(), flush=True)
    time.sleep(600)

list(workers.each_result(work, [Case.of(pathlib.Path(), None)] * 2, range(2), 2, "cases"))
"""


@pytest.mark.slow
def test_workers_end_with_their_command():
    with subprocess.Popen([sys.executable, "-c", SLEEPERS], stdout=subprocess.PIPE) as command:
        started = [psutil.Process(int(command.stdout.readline())) for _ in range(2)]
        command.kill()
    _, alive = psutil.wait_procs(started, 30)
    alive = [each for each in alive if each.status() != psutil.STATUS_ZOMBIE]
    for each in alive:
        each.kill()
    assert not alive
