"""`lri-cuda train`, `evaluate` and `predict`, on files as users save them."""

import gzip
import json
import shutil

import nibabel
import numpy as np
import pandas
import pytest
import torch
from scipy import ndimage
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

from lri_cuda import scans
from lri_cuda._geometry.rotations import right_angles
from lri_cuda._scans.cases.records import Case
from lri_cuda._scans.learning import scores
from lri_cuda._scans.learning.checkpoint import Checkpoint
from lri_cuda._scans.learning.classifier import Classifier, Item
from lri_cuda.datasets import Preprocessing, ScanFolder
from tests.support.cases import assert_near
from tests.support.scan_files import run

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


@pytest.mark.parametrize("masked", [True, False])
def test_train_then_predict(folder, tmp_path, capsys, masked):
    for path in [] if masked else list(folder.glob("*/*_mask.nii.gz")):
        path.unlink()
    out = tmp_path / "out"
    assert run("train", folder, "--out", out, *QUICK, "--augment") == 0
    report = json.loads((out / "report.json").read_text())
    assert report["test"]["accuracy"] == 1
    assert len(report["test"]["subjects"]) == 2
    assert not set(report["test"]["subjects"]) & set(report["train"]["subjects"])
    saved = torch.load(out / "model.pt", weights_only=True)
    assert saved["format_version"] == 3
    assert saved["preprocessing"]["crop"] == 17
    capsys.readouterr()
    assert run("predict", out, folder / "rough", *sorted((folder / "smooth").glob("p3*"))) == 0
    assert [json.loads(line)["class"] for line in capsys.readouterr().out.splitlines()] == ["rough"] * 10 + ["smooth"]

    before = (out / "model.pt").read_bytes()
    assert run("train", folder, "--out", out, *QUICK) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert (out / "model.pt").read_bytes() == before


def test_every_faulty_file_is_named_before_training(folder, tmp_path, capsys):
    rough, ones = folder / "rough", np.ones((20, 21, 16), np.float32)
    (rough / "p0_rough_mask.nii.gz").unlink()
    save(rough / "p1_rough_mask.nii.gz", ones[1:], np.diag([1.0, 1.0, 1.5, 1.0]) + np.eye(4, k=3) * 99)
    save(rough / "p2_rough_seg.nii.gz", ones)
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
        "doesn't overlap",
        "two masks",
        "is empty",
        "can't be read",
        "not a NIfTI",
        "NaN",
        "2 phases",
        "same name",
    ]
    for name, cause in [*((f"p{i}_rough", cause) for i, cause in enumerate(causes)), (r"lone\x1b", "has no scan")]:
        assert any(name in line and cause in line for line in lines), name
    assert len(lines) == 10
    assert not (tmp_path / "out").exists()
    assert run("train", folder, "--out", tmp_path / "out", *QUICK, "--steps", 2, "--skip-bad") == 0
    assert len(json.loads((tmp_path / "out" / "report.json").read_text())["skipped"]) == 10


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
    torch.save({"format_version": 4}, tmp_path / "new.pt")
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
        (["predict", tmp_path / "new.pt", folder], "has format 4"),
        (["predict", tmp_path / "text.pt", folder], "not a model"),
        (["predict", tmp_path / "absent.pt", folder], "can't be read"),
    ]:
        assert run(*arguments) == 1
        lines = capsys.readouterr().err.splitlines()
        assert [message in line for line in lines] == [True], lines


def test_folds_keep_subjects_together_and_the_report_is_right(folder, tmp_path):
    cases = scans.read_cases(folder).rename(columns={"class": "Grade"})
    cases["Grade"] = cases["Grade"].map({"rough": "<b>=1", "smooth": "low"})
    cases.loc[19, "Grade"], cases["subject"] = "LOW ", [f"{i % 10:03d}" for i in range(20)]
    report = scans.train(cases, tmp_path / "run", target="grade", folds=3, crop=17, steps=6, network="ssb-lri")
    found = pandas.read_csv(tmp_path / "run" / "predictions.csv", dtype={"subject": str})
    assert found["subject"].tolist() == cases["subject"].tolist()
    assert report["classes"] == ["<b>=1", "low"]
    assert set(found["fold"]) == {1, 2, 3}
    assert found.groupby("subject")["fold"].nunique().max() == 1
    part, low = report["cross_validation"], found["Grade"] != "<b>=1"
    assert part["auc"]["value"] == pytest.approx(roc_auc_score(low, found["p_low"]))
    assert part["balanced_accuracy"]["value"] == pytest.approx(balanced_accuracy_score(low, found["p_low"] > 0.5))
    assert part["baselines"]["volume_alone"]["auc"]["value"] == 0.5
    assert len(report["train"]["scans"]) == 20
    page = (tmp_path / "run" / "report.html").read_text()
    assert "<b>" not in page
    assert "&lt;b&gt;=1" in page
    assert page.index(report["verdict"][:30]) < page.index("ROC curve for low") < page.index("Calibration for low")
    assert "None" not in page
    assert report["settings"]["rotations"] is None
    assert part["baselines"]["larger_class"]["auc"] == {"value": 0.5, "low": None, "high": None}
    assert part["baselines"]["fixed_bank"]["auc"]["value"] == 1
    assert part["auc_over_volume"]["value"] == pytest.approx(part["auc"]["value"] - 0.5)
    assert part["by_class"][1]["sensitivity"]["value"] == pytest.approx((found["p_low"][low] > 0.5).mean())
    assert page.count("data:image/png") == len(part["errors"]) == min(6, round(20 * (1 - part["accuracy"])))


def test_few_positives_get_wide_intervals_and_subjects_count_once():
    labels, subjects = np.array([0] * 18 + [1] * 2), list(map(str, range(20)))
    never, perfect = (scores.Scorer(labels, subjects).scores(np.eye(2)[guess]) for guess in (0 * labels, labels))
    assert never["accuracy"] == 0.9
    assert never["balanced_accuracy"]["value"] == 0.5
    assert perfect["auc"]["low"] < 0.5
    rng = np.random.default_rng(0)
    labels = np.arange(100) % 2
    guesses = np.eye(2)[labels] + rng.normal(size=(100, 2))
    once, often = (
        scores.Scorer(labels.repeat(n), np.arange(100).repeat(n)).scores(guesses.repeat(n, 0))["auc"] for n in (1, 9)
    )
    assert once == pytest.approx(often)
    assert 0.1 < once["high"] - once["low"] < 0.25


def test_volume_is_an_input_and_classes_are_balanced(tmp_path):
    image = np.random.default_rng(0).normal(-300, 100, (40, 40, 30)).astype(np.float32)
    for number in range(20):
        (name := tmp_path / "scans" / ("large" if number < 4 else "small")).mkdir(parents=True, exist_ok=True)
        image[0, 0, 0] += 1  # or all would be one scan
        save(name / f"p{number}.nii", image)
        save(
            name / f"p{number}_mask.nii",
            np.pad(np.ones((30, 30, 20), np.uint8), 5) if number >= 4 else np.ones((40, 40, 30), np.uint8),
        )
    for volume in (True, False):
        with pytest.warns(UserWarning, match="the network sees only|more cases"):
            report = scans.train(
                tmp_path / "scans",
                tmp_path / str(volume),
                volume=volume,
                crop=13,
                steps=40,
                learning_rate=0.01,
                test_share=0.5,
                network="sse-lri",
            )
        assert (report["test"]["balanced_accuracy"]["value"] == 1) == volume


def test_training_resumes_to_the_same_model(folder, tmp_path, monkeypatch, capsys):
    arguments, keep = (
        ["train", folder, *QUICK, "--steps", 30, "--folds", 2, "--augment", "--network", "z3", "--out"],
        Checkpoint.keep,
    )

    def stopping(self, snapshot):
        keep(self, snapshot)
        if self.state["models"] and snapshot["step"]:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "keep", stopping)
        assert run(*arguments, tmp_path / "a") == 130
    assert run(*arguments, tmp_path / "a") == 1
    assert run(*arguments, tmp_path / "a", "--resume", "--seed", 1) == 1
    assert "differ from that run's: seed" in capsys.readouterr().err
    assert run(*arguments, tmp_path / "a", "--resume") == 0
    assert "fold 1" not in capsys.readouterr().err
    assert run(*arguments, tmp_path / "b") == 0
    assert "training fold 1 of 2: done" in capsys.readouterr().err
    for name in ("model.pt", "predictions.csv", "report.json"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()
    assert run(*arguments, tmp_path / "a", "--resume") == 0
    assert not (tmp_path / "a" / "checkpoint.pt").exists()


@pytest.fixture
def trained(folder, tmp_path):
    assert run("train", folder, "--out", tmp_path / "run", "--steps", 3, "--test-share", 0) == 0
    return tmp_path / "run"


def test_the_default_crop_turns_and_trimming_changes_nothing(trained, folder, tmp_path):
    model, (image, mask) = (
        Classifier.load(trained),
        (nibabel.load(folder / "rough" / f"p0_rough{end}.nii.gz") for end in ("", "_mask")),
    )
    found = []
    for rotation in right_angles()[[0, 5, 14, 23]]:
        for name, values in (("a.nii", image), ("m.nii", mask)):
            save(tmp_path / name, values.get_fdata(), nibabel.affines.from_matvec(rotation) @ AFFINE)
        crop = model.read(Case.of(tmp_path / "a.nii", tmp_path / "m.nii"))[0]
        found += [model.inputs([item]) for item in (Item(crop.image, crop.weights, crop.volume), model.trimmed(crop))]
    assert model.trimmed(crop).image.numel() < 25**3
    assert_near(torch.cat(found), found[0].expand(8, -1), 1e-5)


def test_predict_goes_past_a_corrupt_scan_and_one_of_another_range(trained, folder, tmp_path, capsys):
    (folder / "rough" / "p1_rough.nii.gz").write_text("corrupt")
    save(path := folder / "rough" / "p2_rough.nii.gz", nibabel.load(path).get_fdata() + 1024)
    assert run("predict", trained, folder, "--out", tmp_path / "p.csv") == 1
    found = pandas.read_csv(tmp_path / "p.csv")
    assert found["p_rough"].isna().tolist() == found["error"].notna().tolist() == [n in (1, 2) for n in range(20)]
    assert "p2_rough.nii.gz: its intensities are unlike those in training" in capsys.readouterr().err
    assert run("predict", trained, folder / "rough" / "p0_rough.nii.gz", "--maps", tmp_path / "maps") == 0
    response = nibabel.load(tmp_path / "maps" / "0001_p0_rough" / "channel_3.nii.gz")
    assert response.shape == (20, 21, 16)
    assert np.array_equal(response.affine, AFFINE)


def test_a_flipped_bit_is_refused_or_harmless(trained, tmp_path):
    content, refused = (trained / "model.pt").read_bytes(), 0
    whole = Classifier.load(trained).content()
    for bit in np.random.default_rng(0).integers(8 * len(content), size=300):
        damaged = bytearray(content)
        damaged[bit // 8] ^= 1 << bit % 8
        (tmp_path / "model.pt").write_bytes(damaged)
        try:
            found = Classifier.load(tmp_path / "model.pt").content()
        except ValueError:
            refused += 1
            continue
        assert all(map(torch.equal, found.pop("state_dict").values(), whole["state_dict"].values()))
        assert found.items() <= whole.items()
    assert refused > 200
