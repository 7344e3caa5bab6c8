"""No subject is on both sides of a split, and the defaults see every lesion as it is."""

import shutil

import nibabel
import numpy as np
import pandas
import pytest
from scipy import ndimage

from lri_cuda import scans
from lri_cuda._scans.cases import find_cases, subjects
from lri_cuda._scans.cases.records import Case
from lri_cuda._scans.learning.classifier import Classifier
from lri_cuda.datasets import ScanFolder
from tests.packaging.test_compatibility import STORED
from tests.support.scan_files import CUBE_AFFINE, itk, nifti, series

MASK = np.pad(np.ones((6, 6, 6), np.uint8), 4)


def texture(seed, rough, level=-300, contrast=60):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=MASK.shape), 0.5 if rough else 2)
    return (level + contrast * noise / noise.std()).astype(np.int16)


def cohort(folder, count=16, image=lambda n: texture(n, n % 2), rough=lambda n: n % 2):
    folder.mkdir(exist_ok=True)
    images = [nifti(folder / f"lesion{n:03d}.nii", image(n), CUBE_AFFINE) for n in range(count)]
    classes = ["rough" if rough(n) else "smooth" for n in range(count)]
    return pandas.DataFrame({"image": images, "mask": nifti(folder / "m.nii", MASK, CUBE_AFFINE), "class": classes})


def groups(cases, rule=None):
    return pandas.factorize(np.array(subjects.group(find_cases(cases), rule).subjects))[0].tolist()


@pytest.mark.parametrize(
    "names",
    [
        ["pre_patient01", "post_patient01", "pre_patient02"],
        ["20200131_patient01", "20210505_patient01", "20200131_patient02"],
        ["2020-01-31_p1", "2021-05-05_p1", "2021-05-05_p2"],
        ["T1_patient01", "T2_patient01", "T1_patient02"],
        ["patient01_pre", "patient01_post", "patient02_pre"],
        ["p7_a", "p007_b", "p70_a"],
        ["7_a", "007_b", "8_a"],
    ],
)
def test_names_of_one_patient_are_one_group(names):
    assert groups(pandas.DataFrame({"image": [f"{name}.nii" for name in names]})) == [0, 0, 1]


@pytest.mark.parametrize(("column", "rule"), [("PatientID", None), ("subject", None), ("MRN", None), ("who", "WHO")])
def test_a_column_of_patients_groups_the_rows(column, rule):
    cases = pandas.DataFrame({"image": [f"lesion{n:03d}.nii" for n in range(4)], column: ["7", "8", "007", "7.0"]})
    assert groups(cases, rule) == [0, 1, 0, 0]


def folds(cases, out):
    scans.train(cases, out, folds=4, steps=1)
    return pandas.read_csv(out / "predictions.csv")["fold"].to_numpy()


def test_copies_of_a_scan_stay_together(tmp_path):
    cases = cohort(tmp_path, 24)
    for n in range(12):
        turned = nibabel.load(cases["image"][n]).as_reoriented([[2, -1], [0, 1], [1, 1]])
        cases.loc[12 + n, "image"] = itk(tmp_path / f"other{n}.mha", turned.get_fdata(), turned.affine)
    found = folds(cases, tmp_path / "run")
    assert np.array_equal(found[:12], found[12:])


@pytest.mark.parametrize("anonymised", [False, True])
def test_dicoms_patients_stay_together_unless_all_are_one(tmp_path, anonymised):
    cases = cohort(tmp_path)
    for n in range(16):
        cases.loc[n, "image"] = tmp_path / f"scan{n}"
        patient = "anonymous" if anonymised else f"ZQ{n % 8}-XY"
        series(cases["image"][n], texture(n, n % 2), CUBE_AFFINE, PatientID=patient)
    found = folds(cases, tmp_path / "run")
    assert np.array_equal(found[:8], found[8:]) != anonymised
    assert not any(b"zq1" in path.read_bytes().lower() for path in (tmp_path / "run").glob("*.[jc]s*"))


def test_evaluate_leaves_out_what_the_model_has_seen(tmp_path):
    cases = cohort(tmp_path).assign(subject=np.arange(16) // 2)
    report = scans.train(cases, tmp_path / "run", steps=2, test_share=0.25)
    model = shutil.move(tmp_path / "run" / "model.pt", tmp_path / "alone.pt")
    with pytest.warns(UserWarning, match="12 scans are left out"):
        again = scans.evaluate(model, cases.drop(columns="subject"))
    assert again["test"]["scans"] == report["test"]["scans"]
    assert again["test"]["auc"]["value"] == report["test"]["auc"]["value"]
    assert again["settings"]["rotations"] == report["settings"]["rotations"] == 72
    with pytest.raises(ValueError, match="trained on all 12"):
        scans.evaluate(model, cases[cases["image"].map(str).isin(report["train"]["scans"])])
    later = cohort(tmp_path / "later", image=lambda n: texture(99 + n, n % 2)).assign(subject=cases["subject"])
    with pytest.warns(UserWarning, match="--new-subjects"):
        assert len(scans.evaluate(model, later)["test"]["scans"]) == 4
    assert len(scans.evaluate(model, later, new_subjects=True)["test"]["scans"]) == 16


@pytest.mark.filterwarnings("ignore:.*the network sees only")
def test_a_model_of_format_1_gets_no_baselines(tmp_path):
    model = Classifier.load(STORED / "0.1.0" / "model.pt")
    cases = cohort(tmp_path, 4).assign(**{"class": model.classes[:2] * 2})
    with pytest.warns(UserWarning, match="kept no digests"):
        assert scans.evaluate(STORED / "0.1.0" / "model.pt", cases)["test"]["baselines"] == {}


@pytest.mark.parametrize(
    ("classes", "cause"),
    [
        (["benign", "cancer"] * 7 + ["NA", "NA"], "'NA', which means that it is not known"),
        (["benign", "cancer"] * 7 + ["#N/A", "#N/A"], "'#N/A', which means that it is not known"),
        (["benign", "cancer"] * 7 + ["cancer.", "cancer."], "both 'cancer' and 'cancer.'"),
        (["benign", "malignant"] * 7 + ["malignent", "benign"], "both 'malignant' and 'malignent'"),
        ([6, 12, 24, 36] * 4, "holds measurements"),
        (list(range(16)), "holds measurements"),
    ],
)
def test_what_is_no_class_is_refused(tmp_path, classes, cause):
    with pytest.raises(ValueError, match=cause):
        scans.train(cohort(tmp_path).assign(**{"class": classes}), tmp_path / "run", steps=1)


@pytest.mark.parametrize("classes", [[1, 2, 3, 4], ["HER2+", "HER2-"], ["grade II", "grade III"], ["T1a", "T1b"]])
def test_classes_with_similar_names_are_kept(tmp_path, classes):
    cases = cohort(tmp_path).assign(**{"class": classes * (16 // len(classes))})
    assert scans.train(cases, tmp_path / "run", steps=1)["classes"] == list(map(str, classes))


def bone(n):
    image = texture(n, n % 2, 900)
    image[0] = -1000
    return image


def mr(n):
    return texture(n, n % 2, 900) * np.float32(1.5 ** (n // 2 % 7))


@pytest.mark.parametrize("image", [bone, mr])
def test_the_window_comes_from_the_lesions(tmp_path, image):
    report = scans.train(cohort(tmp_path, 32, image), tmp_path / "run", steps=100, test_share=0.4)
    assert report["test"]["auc"]["value"] == 1
    assert ("of each scan" in report["model"]["clip"]) == (image is mr)


@pytest.mark.parametrize("masked", [True, False])
def test_the_network_sees_all_of_a_long_lesion(tmp_path, masked):
    cases = cohort(tmp_path)
    scans.train(cases if masked else cases.drop(columns="mask"), tmp_path / "run", steps=1)
    model, mask = Classifier.load(tmp_path / "run"), np.pad(np.ones((100, 6, 6), np.uint8), 4)
    image = np.random.default_rng(0).normal(-300, 60, mask.shape)
    crop = model.read(
        Case.of(nifti(tmp_path / "a.nii", image, CUBE_AFFINE), nifti(tmp_path / "m.nii", mask, CUBE_AFFINE))
    )[0]
    assert float(8 * model.mask_at_centres(crop).sum()) == pytest.approx(mask.sum() if masked else mask.size)


def test_a_scan_folder_turns_with_its_scans(tmp_path):
    mask = np.roll(MASK, 2, 0)
    for turns in range(2):
        for name, values in (("", texture(0, True)), ("_mask", mask)):
            nifti(tmp_path / "a" / f"p{turns}{name}.nii", np.rot90(values, turns), CUBE_AFFINE)
    upright, turned = (item[0].numpy() for item in ScanFolder(tmp_path))
    assert upright.shape == (1, 65, 65, 65)
    assert np.rot90(upright, 1, (1, 2)) == pytest.approx(turned, abs=1e-5)


def test_probabilities_follow_the_share_of_a_rare_class(tmp_path):
    cases = cohort(tmp_path, 120, lambda n: texture(n, True), lambda n: n % 10 == 0)
    scans.train(cases, tmp_path / "run", steps=60, folds=4)
    assert pandas.read_csv(tmp_path / "run" / "predictions.csv")["p_rough"].mean() == pytest.approx(0.1, abs=0.04)
