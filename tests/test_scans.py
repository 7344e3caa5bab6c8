"""`lri-cuda train` and `predict`, on files as users save them."""

import gzip
import json
import shutil

import nibabel
import numpy as np
import pytest
import torch
from scipy import ndimage

from lri_cuda._cli import main
from lri_cuda.datasets import Preprocessing, ScanFolder
from tests.cases import assert_near

AFFINE = np.diag([1.0, 1.0, 1.5, 1.0])
QUICK = ["--crop", "17", "--steps", "150", "--learning-rate", "0.01"]


def save(path, data, affine=AFFINE):
    nibabel.Nifti1Image(data, affine).to_filename(path)


@pytest.fixture
def folder(tmp_path):
    """Rough and smooth noise. Each subject has one scan of each class."""
    rng = np.random.default_rng(0)
    mask = np.zeros((20, 21, 16), np.uint8)
    mask[6:14, 7:13, 5:11] = 1
    for name, sigma in (("rough", 0.5), ("smooth", 2)):
        (tmp_path / "scans" / name).mkdir(parents=True)
        for subject in range(10):
            noise = ndimage.gaussian_filter(rng.normal(size=mask.shape), sigma)
            save(
                tmp_path / "scans" / name / f"p{subject}_{name}.nii.gz",
                (100 * noise / noise.std() - 300).astype(np.int16),
            )
            save(tmp_path / "scans" / name / f"p{subject}_{name}_mask.nii.gz", mask)
    return tmp_path / "scans"


def run(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.mark.parametrize("masked", [True, False])
def test_train_then_predict(folder, tmp_path, capsys, masked):
    for path in [] if masked else list(folder.glob("*/*_mask.nii.gz")):
        path.unlink()
    out = tmp_path / "out"
    assert run("train", folder, "--out", out, *QUICK, "--augment") == 0
    report = json.loads((out / "report.json").read_text())
    assert report["test"]["accuracy"] == 1 and len(report["test"]["subjects"]) == 2
    assert not set(report["test"]["subjects"]) & set(report["train"]["subjects"])
    saved = torch.load(out / "model.pt", weights_only=True)
    assert saved["format_version"] == 1 and saved["preprocessing"]["crop"] == 17
    capsys.readouterr()
    assert run("predict", out, folder / "rough", *sorted((folder / "smooth").glob("p3*"))) == 0
    assert [json.loads(line)["class"] for line in capsys.readouterr().out.splitlines()] == ["rough"] * 10 + ["smooth"]

    before = (out / "model.pt").read_bytes()
    assert run("train", folder, "--out", out, *QUICK) == 1
    assert "--overwrite" in capsys.readouterr().err and (out / "model.pt").read_bytes() == before


def test_every_faulty_file_is_named_before_training(folder, tmp_path, capsys):
    rough, ones = folder / "rough", np.ones((20, 21, 16), np.float32)
    (rough / "p0_rough_mask.nii.gz").unlink()
    save(rough / "p1_rough_mask.nii.gz", ones[1:])
    save(rough / "p2_rough_mask.nii.gz", ones, np.diag([1.0, 1.0, 1.6, 1.0]))
    save(rough / "p3_rough_mask.nii.gz", 0 * ones)
    (rough / "p4_rough.nii.gz").write_bytes((rough / "p4_rough.nii.gz").read_bytes()[:500])
    (rough / "p5_rough.nii.gz").write_text("not a scan")
    save(rough / "p6_rough.nii.gz", np.nan * ones)
    save(rough / "p7_rough.nii.gz", np.stack([ones, ones], -1))
    save(rough / "p8_rough.nii", ones)
    save(rough / "lone\x1b[2J_mask.nii", ones)
    assert run("train", folder, "--out", tmp_path / "out", *QUICK) == 1
    lines = capsys.readouterr().err.splitlines()
    causes = [
        "is missing",
        "another grid",
        "another grid",
        "is empty",
        "can't be read",
        "not a NIfTI",
        "NaN",
        "one 3D volume",
        "same name",
    ]
    for name, cause in [*((f"p{i}_rough", cause) for i, cause in enumerate(causes)), (r"lone\x1b", "has no scan")]:
        assert any(name in line and cause in line for line in lines), name
    assert len(lines) == 10 and not (tmp_path / "out").exists()


@pytest.mark.parametrize("percentiles", [False, True])
def test_files_as_users_save_them_give_the_same_tensors(folder, percentiles):
    settings = Preprocessing(0.9, 17, (5, 95) if percentiles else (-1000, 400), percentiles)
    clean, rough = ScanFolder(folder, settings), folder / "rough"

    def rewrite(name, change, new_name=None):
        image = nibabel.load(rough / name)
        content = change(nibabel.Nifti1Image(np.asarray(image.dataobj), image.affine)).to_bytes()
        (rough / name).unlink()
        (rough / (new_name or name)).write_bytes(
            gzip.compress(content) if new_name and "z" in new_name.lower() else content
        )

    def in_metres(image):
        image = nibabel.Nifti1Image(image.dataobj, np.diag([1e-3, 1e-3, 1e-3, 1]) @ image.affine)
        image.header.set_xyzt_units("meter", "sec")
        return image

    def scaled(image):
        image = nibabel.Nifti1Image(2 * (image.dataobj + 1024), image.affine)
        image.header.set_slope_inter(0.5, -1024)
        return image

    def only_qform(image):
        image.set_qform(image.affine, 1)
        image.set_sform(np.eye(4), 0)
        return image

    rewrite("p0_rough.nii.gz", lambda image: image, "p0_rough.NII.GZ")
    rewrite("p0_rough_mask.nii.gz", lambda image: image, "P0_rough_MASK.Nii")
    rewrite("p1_rough.nii.gz", lambda image: image.as_reoriented([[2, -1], [0, 1], [1, -1]]), "p1_rough_image.nIi.Gz")
    rewrite("p2_rough_mask.nii.gz", lambda image: image.as_reoriented([[1, 1], [0, -1], [2, 1]]))
    rewrite("p3_rough.nii.gz", lambda image: nibabel.Nifti2Image(image.dataobj[..., None], image.affine))
    rewrite("p4_rough.nii.gz", in_metres)
    rewrite("p5_rough.nii.gz", scaled)
    rewrite("p6_rough.nii.gz", only_qform)
    rewrite(
        "p7_rough.nii.gz",
        lambda image: nibabel.Nifti1Image(image.dataobj, image.affine, nibabel.Nifti1Header(endianness=">")),
    )
    rewrite("p8_rough_mask.nii.gz", lambda image: nibabel.Nifti1Image(255 * image.dataobj, image.affine))
    for stray in (
        "README.txt",
        "rough/._p0_rough.nii.gz",
        "rough/notes.csv",
        "rough/.DS_Store",
        "__MACOSX/x.nii",
        "docs/a.pdf",
    ):
        (folder / stray).parent.mkdir(exist_ok=True)
        (folder / stray).write_text("stray")
    messy = ScanFolder(folder, settings)
    assert (messy.classes, messy.subjects, messy.labels) == (clean.classes, clean.subjects, clean.labels)
    for index in range(10):
        assert_near(torch.cat(messy[index][:2]), torch.cat(clean[index][:2]), 1e-5, f"scan {index}")


def test_preprocessing_resamples_in_millimetres(tmp_path):
    (tmp_path / "a").mkdir()
    save(
        tmp_path / "a" / "s1.nii",
        np.broadcast_to(3 * np.arange(21, dtype=np.float32), (21, 21, 21)).copy(),
        np.diag([1, 1, -3, 1]),
    )
    image, mask, _ = ScanFolder(tmp_path, Preprocessing(1.0, 9, (0, 32)))[0]
    assert_near(image[0, 4, 4, 2:] * 32, torch.tensor([31.3333, 30.6667, 30, 29, 28, 27, 26]), 1e-5)
    assert mask.min() == 1


def test_bad_settings_and_models_get_one_line(folder, tmp_path, capsys):
    torch.save({"format_version": 2}, tmp_path / "new.pt")
    (tmp_path / "text.pt").write_text("hello")
    shutil.copytree(folder / "rough", tmp_path / "single" / "rough")
    train = ["train", folder, "--out", tmp_path / "out", *QUICK]
    for arguments, message in [
        ([*train, "--clip", 5, 1], "clip must be"),
        ([*train, "--clip", 3000, 4000], "every voxel is the same"),
        ([*train, "--rotations", 5], "rotations must be"),
        ([*train, "--subject", "^p"], "too few subjects"),
        ([*train, "--subject", "("], "not a regular expression"),
        ([*train, "--device", "cuda:99"], "--device cuda:99"),
        ([*train, "--out", tmp_path / "text.pt" / "out"], "not a folder"),
        (["train", tmp_path / "nowhere", *train[2:]], "can't be listed"),
        (["train", tmp_path / "single", *train[2:]], "at least two classes"),
        (["predict", tmp_path / "new.pt", folder], "has format 2"),
        (["predict", tmp_path / "text.pt", folder], "not a model"),
        (["predict", tmp_path / "absent.pt", folder], "can't be read"),
    ]:
        assert run(*arguments) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert message in line
