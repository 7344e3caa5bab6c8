"""One lesion is the same in every format, and each file is placed by its geometry."""

import nibabel
import numpy as np
import pytest
import SimpleITK
from scipy import ndimage
from scipy.spatial.transform import Rotation

from lri_cuda import scans
from tests.support.scan_files import AFFINE, LPS, itk, lesion, nifti, numbers, row, segmentation, series, structures

IMAGE, MASK = lesion()


@pytest.fixture
def scan(tmp_path):
    return scans.read_scan(nifti(tmp_path / "image.nii.gz", IMAGE))


def test_every_format_and_order_gives_the_same_features(tmp_path):
    expected = numbers(row(nifti(tmp_path / "a.nii", IMAGE), nifti(tmp_path / "m.nii", MASK), bispectrum=True))
    slices = series(tmp_path / "dicom", IMAGE)
    nibabel.load(tmp_path / "a.nii").as_reoriented([[2, -1], [0, 1], [1, 1]]).to_filename(tmp_path / "turned.nii.gz")
    masks = [
        itk(tmp_path / "m.mha", MASK),
        segmentation(tmp_path / "seg.dcm", slices, {"a": MASK}),
        structures(tmp_path / "dicom" / "rs.dcm", {"a": MASK}),
    ]
    images = [
        tmp_path / "dicom",
        tmp_path / "turned.nii.gz",
        itk(tmp_path / "a.nrrd", IMAGE).rename(tmp_path / "Ä.NRRD"),
        itk(tmp_path / "a.mhd", IMAGE),
    ]
    for image in images:
        for mask in masks:
            found = row(image, mask, bispectrum=True)
            assert numbers(found) == pytest.approx(expected, rel=1e-4, abs=1e-4)
            assert not found["notice"] + found["resampled"]


@pytest.mark.parametrize("modality", ["CT", "PET"])
def test_a_real_rtstruct_gives_the_true_mask(data, modality):
    folder = data / "formats" / "rtstruct" / f"STS_002_{modality}"
    for image in ("dicom", "image.nii.gz"):
        scan = scans.read_scan(folder / image)
        drawn, true = (scans.read_mask(folder / name, scan) for name in ("rtstruct/RS.dcm", "mask.nii.gz"))
        assert np.array_equal(drawn, true)
        assert true.sum() == {"CT": 17090, "PET": 555}[modality]
    first, second = (
        numbers(row(folder / a, folder / b)) for a, b in (("dicom", "rtstruct"), ("image.nii.gz", "mask.nii.gz"))
    )
    assert first == pytest.approx(second, rel=1e-3)


def test_real_segmentations_and_compressed_files(data):
    folder = data / "formats" / "dicom_seg"
    liver = scans.read_scan(folder / "liver" / "dicom")
    drawn, true = (scans.read_mask(folder / "liver" / name, liver) for name in ("liver.dcm", "liver_seg.nrrd"))
    assert np.array_equal(drawn, true)
    assert true.sum() == 107098
    overlapping = folder / "liver" / "partial_overlaps.dcm"
    assert np.array_equal(
        scans.read_mask(overlapping, liver, label="green"),
        scans.read_mask(folder / "liver" / "partial_overlaps-1.nrrd", liver, label=1),
    )
    for image in ("image", "multiframe/mf.dcm"):
        scan = scans.read_scan(folder / "23x38x3" / image)
        assert np.array_equal(
            *(scans.read_mask(folder / "23x38x3" / name, scan) for name in ("seg/label.seg", "nrrd/label.nrrd"))
        )
    with pytest.warns(UserWarning, match="defaults are taken"):
        sums = [
            scans.read_scan(path).data.sum(dtype=float)
            for path in (data / "formats" / "enhanced_compressed").glob("*.dcm")
        ]
    assert sums == [4493276] * 5


def test_slicer_segments_by_name(data):
    folder = data / "formats" / "nrrd_slicer"
    scan, layered = scans.read_scan(folder / "CTChest4.nrrd"), folder / "SegmentationOverlapping.seg.nrrd"
    lung, sphere, ribs = (
        scans.read_mask(layered, scan, label=name) for name in ("Right Lung", "overlapping sphere", "ribs")
    )
    assert np.array_equal(lung, scans.read_mask(folder / "Segmentation.seg.nrrd", scan, label=5))
    assert np.median(scan.data[lung]) < -700
    assert (lung & sphere).any()
    assert not np.array_equal(sphere, ribs)
    with pytest.raises(ValueError, match=r"several structures.*'left lung'"):
        scans.read_mask(layered, scan)


@pytest.mark.parametrize("heights", [None, [*range(9), 9.5, 10, 10.6, *range(11, 19)]], ids=["tilted", "and uneven"])
def test_tilted_and_uneven_slices_give_the_plain_values(tmp_path, heights):
    plain = row(nifti(tmp_path / "a.nii", IMAGE), nifti(tmp_path / "m.nii", MASK))
    tilt = np.eye(4)
    tilt[:3, :3] = Rotation.from_euler("x", 20, degrees=True).as_matrix()
    affine = np.column_stack([(tilt @ AFFINE)[:, :2], AFFINE[:, 2], [10, 14, -7, 1]])
    series(tmp_path / "dicom", lesion(affine, heights=heights)[0], affine, heights)
    with pytest.warns(UserWarning):
        found = row(tmp_path / "dicom", tmp_path / "m.nii")
    assert "sheared" in found["resampled"]
    assert ("uneven" in found["resampled"]) == bool(heights)
    # These are logarithms of energies, so amplitudes agree to half of it.
    assert np.median(abs(numbers(found, "lri") - numbers(plain, "lri"))) < (0.1 if heights else 0.03)


def test_real_tilt_is_placed_as_the_headers_say(data):
    scan = scans.read_scan(data / "formats" / "tilt" / "phantom")
    down, across = scan.affine[:3, 1:3].T / scan.spacing[1:, None]
    assert np.degrees(np.arcsin(abs(down @ across))) == pytest.approx(18.5, abs=0.01)
    with pytest.warns(UserWarning, match="uneven"):
        assert scans.read_scan(data / "formats" / "tilt" / "uneven").shape[2] > 8


def test_several_series_or_structures_are_listed_without_the_patient(tmp_path, scan):
    slices = series(tmp_path / "dicom", IMAGE)
    series(tmp_path / "dicom", IMAGE[:, :, :5], number=7)
    ring = MASK & ~ndimage.binary_erosion(MASK, iterations=2)
    named = {"Quillfeather_GTV": MASK, "ring": ring}
    files = structures(tmp_path / "rs.dcm", named), segmentation(tmp_path / "seg.dcm", slices, named)
    errors = [
        scans.inspect(tmp_path / "dicom")["error"][0],
        *(scans.inspect(scan._path, mask=file)["error"][0] for file in files),
    ]
    assert "2 series" in errors[0]
    assert "7 '* * chest' (CT, 5 slices" in errors[0]
    assert all("'*_GTV', 2 'ring'" in e for e in errors[1:])
    assert scans.read_scan(tmp_path / "dicom", series=7).shape == (30, 32, 5)
    for file in files:
        assert np.array_equal(scans.read_mask(file, scan, label="RING"), ring)
        assert np.array_equal(scans.read_mask(file, scan, label="Quillfeather_GTV"), MASK)


def test_a_damaged_slice_is_named(tmp_path):
    series(tmp_path / "dicom", IMAGE)
    file = tmp_path / "dicom" / "S1I3"
    for length in (2000, 400):
        file.write_bytes(file.read_bytes()[:length])
        with pytest.raises(ValueError, match="S1I3: can't be read"):
            scans.read_scan(tmp_path / "dicom")


def test_labels_and_fractions(tmp_path, scan):
    labels = MASK * 2
    labels[:3] = 5
    path = nifti(tmp_path / "labels.nii", labels)
    assert np.array_equal(scans.read_mask(path, scan, label="2"), MASK)
    assert np.array_equal(scans.read_mask(path, scan, label=[2, 5]), labels > 0)
    with pytest.raises(ValueError, match="no label 3, only 2, 5"):
        scans.read_mask(path, scan, label=3)
    soft = ndimage.gaussian_filter(MASK.astype(np.float32), 0.7)
    for values in (
        soft,
        (255 * soft / soft.max()).round().astype(np.uint8),
        ndimage.shift(MASK.astype(np.float32), 0.1),
    ):
        with pytest.warns(UserWarning, match="cut at half"):
            assert scans.read_mask(nifti(tmp_path / "soft.nii", values), scan).sum() == pytest.approx(
                MASK.sum(), rel=0.08
            )


def test_masks_on_other_grids(tmp_path, scan):
    cropped, fine = AFFINE.copy(), AFFINE * [0.5, 0.5, 1 / 3, 1]
    cropped[:, 3] = AFFINE @ [4, 5, 3, 1]
    assert np.array_equal(scans.read_mask(nifti(tmp_path / "m.nii", MASK[4:25, 5:, 3:], cropped), scan), MASK)
    other = lesion(fine, (60, 64, 60))[1]
    for file in (nifti(tmp_path / "m.nii", other, fine), structures(tmp_path / "rs.dcm", {"a": other}, fine)):
        with pytest.warns(UserWarning, match="placed by its geometry"):
            assert (scans.read_mask(file, scan) != MASK).sum() < 0.06 * MASK.sum()
    cropped[:3, 3] += 500
    with pytest.raises(ValueError, match=r"doesn't overlap.*30 x 32 x 20 voxels.*The scan's: 30 x 32 x 20"):
        scans.read_mask(nifti(tmp_path / "m.nii", MASK, cropped), scan)


@pytest.mark.filterwarnings("error")
def test_a_qform_only_mask_of_a_slightly_oblique_scan(tmp_path):
    mask = np.zeros((512, 512, 2), np.uint8)
    mask[500:505, 503:510] = 1
    for angles in np.random.default_rng(0).normal(0, 0.03, (12, 3)):
        affine = AFFINE.copy()
        affine[:3, :3] = Rotation.from_rotvec(angles, degrees=True).as_matrix() @ AFFINE[:3, :3]
        image = nibabel.Nifti1Image(mask, None)
        image.set_qform(affine, 1)
        image.to_filename(tmp_path / "m.nii")
        assert np.array_equal(
            scans.read_mask(tmp_path / "m.nii", scans.read_scan(nifti(tmp_path / "a.nii", mask, affine))), mask
        )


@pytest.mark.parametrize("codes", [(0, 0), (1, 1), (1, 2), (2, 1)])
def test_doubtful_forms_are_read_as_itk_reads_them(tmp_path, codes):
    image = nibabel.Nifti1Image(IMAGE, None)
    image.set_qform(AFFINE, codes[0])
    image.set_sform(AFFINE * [-1, 1, 1, 1], codes[1])
    image.to_filename(tmp_path / "a.nii")
    with pytest.warns(UserWarning, match="ITK"):
        scan = scans.read_scan(tmp_path / "a.nii")
    point = SimpleITK.ReadImage(tmp_path / "a.nii").TransformIndexToPhysicalPoint((3, 4, 5))
    assert (LPS @ scan.affine @ [3, 4, 5, 1])[:3] == pytest.approx(point, abs=1e-4)


def test_images_in_memory_stand_in_for_paths(tmp_path):
    paths = nifti(tmp_path / "a.nii", IMAGE), nifti(tmp_path / "m.nii", MASK)
    expected = numbers(row(*paths))
    for opened in (scans.read_scan, nibabel.load, SimpleITK.ReadImage):
        assert numbers(row(*map(opened, paths))) == pytest.approx(expected, rel=1e-5, abs=1e-5)
        assert np.array_equal(scans.read_mask(opened(paths[1]), opened(paths[0])), MASK)
    with pytest.raises(TypeError, match="must be a path, a Scan"):
        scans.features(IMAGE)
