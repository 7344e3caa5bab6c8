"""`lri-cuda features`: its table, its maps, and how it stops and goes on."""

import csv
import json

import joblib
import nibabel
import numpy as np
import pandas
import pytest
from distributed import Client, LocalCluster

from experiments import nodules
from lri_cuda import scans
from lri_cuda._scans.features import bank
from tests.support.scan_files import AFFINE, lesion, nifti, run

IMAGE, MASK = lesion()
NOTES = ["=SUM(A1)", "-5", 'a, "b"\nc', "007"]


@pytest.fixture
def table(tmp_path):
    nifti(tmp_path / "m.nii", MASK)
    images = [nifti(tmp_path / f"{n}.nii", IMAGE * (n + 1)).name for n in range(4)]
    pandas.DataFrame({"Note": NOTES, "image": images, "mask": "m.nii", "volume_mm3": "mine"}).to_csv(
        tmp_path / "cases.csv", index=False
    )
    return tmp_path / "cases.csv"


@pytest.fixture
def measured(monkeypatch):
    """The names of the scans that have been measured."""
    names, measure = [], bank.Bank.measure
    monkeypatch.setattr(
        bank.Bank, "measure", lambda self, scan, *rest: (names.append(scan._path.name), measure(self, scan, *rest))[1]
    )
    return names


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_the_table_its_errors_and_a_second_run(table, tmp_path, measured, capsys):
    out, whole = tmp_path / "features.csv", (tmp_path / "2.nii").read_bytes()
    (tmp_path / "2.nii").write_bytes(whole[:999])
    assert run("features", table, "--out", out) == 1
    assert "2.nii: can't be read" in capsys.readouterr().err
    found = rows(out)
    names = list(found[0])
    assert names[:6] == ["Note", "image", "mask", "input_volume_mm3", "volume_mm3", "intensity_mean"]
    assert names[-1] == "error"
    assert [row["Note"] for row in found] == ["'=SUM(A1)", *NOTES[1:]]
    assert [bool(row["error"]) for row in found] == [
        0,
        0,
        1,
        0,
    ]
    assert float(found[0]["volume_mm3"]) == pytest.approx(MASK.sum() * 1.08)
    assert float(found[0]["intensity_mean"]) == pytest.approx(IMAGE[MASK > 0].mean())
    assert float(found[1]["lri_r6mm_k2_n1_mean"]) - float(found[0]["lri_r6mm_k2_n1_mean"]) == pytest.approx(
        np.log(4), abs=1e-5
    )
    assert json.loads((tmp_path / "features.json").read_text())["settings"]["radii"] == [3, 6]
    (tmp_path / "2.nii").write_bytes(whole)
    assert run("features", table, "--out", out) == 0
    assert measured == ["0.nii", "1.nii", "3.nii", "2.nii"]
    assert rows(out)[::3] == found[::3]


def test_it_resumes_after_ctrl_c_and_a_torn_journal(table, tmp_path, measured, monkeypatch):
    out, measure = tmp_path / "features.csv", bank.Bank.measure

    def stopping(*arguments):
        if len(measured) == 2:
            raise KeyboardInterrupt
        return measure(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(bank.Bank, "measure", stopping)
        assert run("features", table, "--out", out) == 130
        assert not out.exists()
    journal = tmp_path / ".features.csv.journal"
    resumed = scans.features(table, out)
    assert measured == ["0.nii", "1.nii", "2.nii", "3.nii"]
    journal.write_bytes(journal.read_bytes()[:-40])
    assert resumed.equals(scans.features(table, out))
    assert resumed.equals(scans.features(table))


def test_nothing_of_the_users_is_overwritten(table, tmp_path, capsys):
    out, before = tmp_path / "features.csv", table.read_bytes()
    assert run("features", table, "--out", table, "--overwrite") == 1
    assert table.read_bytes() == before
    (tmp_path / "mine.json").write_text("{}")
    assert run("features", table, "--out", tmp_path / "mine.csv") == 1
    assert run("features", table, "--out", out) == 0
    assert run("features", table, "--out", out, "--radius", 4) == 1
    out.write_text(edited := out.read_text() + "my note")
    assert run("features", table, "--out", out) == 1
    assert out.read_text() == edited
    assert capsys.readouterr().err.count("--overwrite") == 3
    assert run("features", table, "--out", out, "--radius", 4, "--overwrite") == 0
    assert "lri_r4mm_k0_n0_rim" in rows(out)[0]


@pytest.mark.slow
def test_processes_and_a_dask_cluster_give_the_same_rows(table):
    alone = scans.features(table)
    assert scans.features(table, jobs=2).equals(alone)
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        assert scans.features(table).equals(alone)
        assert cluster.scheduler.n_tasks > 0


def test_maps_lie_over_the_scan(tmp_path):
    image = np.zeros(IMAGE.shape, np.float32)
    image[14, 15, 9] = 1000
    files = nifti(tmp_path / "a.nii", image), nifti(tmp_path / "m.nii", MASK)
    with pytest.warns(UserWarning, match="label map"):
        scans.features(files[0], mask=files[1], maps=tmp_path / "maps", radius=4)
    found = nibabel.load(tmp_path / "maps" / "0001_a" / "lri_r4mm_k0_n0.nii.gz")
    assert found.shape == image.shape
    assert found.affine == pytest.approx(AFFINE)
    peak = np.unravel_index(found.get_fdata().argmax(), found.shape)
    assert found.affine @ [*peak, 1] == pytest.approx(AFFINE @ [14, 15, 9, 1], abs=1e-4)
    assert (tmp_path / "maps" / "0001_a" / "overview.png").stat().st_size > 5000
    assert "--overwrite" in scans.features(files[0], mask=files[1], maps=tmp_path / "maps", radius=5)["error"][0]


def test_nan_offsets_thick_slices_and_slabs(tmp_path, monkeypatch):
    def row(image, affine=AFFINE):
        return scans.features(
            nifti(tmp_path / "a.nii", image, affine),
            mask=nifti(tmp_path / "m.nii", np.pad(MASK, [(0, 20), (0, 0), (0, 0)]), affine),
        ).iloc[0]

    image = np.pad(IMAGE, [(0, 20), (0, 0), (0, 0)]).astype(np.float32)
    clean = row(image)
    image[-1, 0, 0] = np.nan
    assert row(image).equals(clean)
    assert "too coarse for 3 mm" in row(image, AFFINE * [1, 1, 2, 1])["resampled"]
    monkeypatch.setattr(bank, "_SLAB_VOXELS", 1000)
    assert row(image + 1024).filter(like="lri_").tolist() == pytest.approx(clean.filter(like="lri_").tolist(), abs=1e-4)
    image[14, 15, 9] = np.nan
    assert "1 of its voxels in the mask are NaN" in row(image)["error"]


@pytest.mark.slow
def test_features_hardly_move_under_a_turn(data):
    moved = nodules.movement(data / "lidc_cubes" / "cases.csv", bank.Bank(bispectrum=True))
    assert moved.median() < 0.02
    assert moved.max() < 0.1


def test_inspect(table, tmp_path, capsys):
    (tmp_path / "3.nii").unlink()
    assert run("inspect", table) == 1
    printed = capsys.readouterr()
    assert "30 x 32 x 20 voxels of 0.8 x 0.9 x 1.5 mm, LPS" in printed.out
    assert "3 of 4 cases" in printed.out
    assert "3.nii" in printed.err
