"""A mask gives the voxels that were drawn, or a refusal."""

import nibabel
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from skimage import measure

from lri_cuda import scans
from tests.support.scan_files import (
    BOX,
    CUBE,
    CUBE_AFFINE,
    LPS,
    in_patient,
    nifti,
    outlines,
    refusal,
    row,
    segmentation,
    series,
    structures,
)

CORE = np.pad(np.ones((2, 2, 2), np.uint8), 9)


@pytest.fixture
def slices(tmp_path):
    return series(tmp_path / "ct", CUBE, CUBE_AFFINE, SliceThickness=1)


@pytest.fixture
def scan(tmp_path, slices):
    return scans.read_scan(tmp_path / "ct")


@pytest.fixture
def saved(tmp_path):
    return lambda values, affine=CUBE_AFFINE: nifti(tmp_path / "m.nii", values, affine)


@pytest.mark.parametrize("stored", [np.uint8, np.int16])
def test_labels_that_were_saved_as_scaled_integers(tmp_path, scan, stored):
    nibabel.Nifti1Image((BOX + CORE).astype(float), CUBE_AFFINE, dtype=stored).to_filename(tmp_path / "m.nii")
    assert 1 not in nibabel.load(tmp_path / "m.nii").get_fdata()
    for label, expected in ((1, BOX - CORE), (2, CORE), ("1,2", BOX)):
        assert np.array_equal(scans.read_mask(tmp_path / "m.nii", scan, label=label), expected)


def test_several_structures_are_refused_joined_or_each_a_row(tmp_path, slices, scan, saved):
    named = {"organ": BOX - CORE, "tumour": CORE}
    for mask, labels in (
        (saved(BOX + CORE), ["1", "2"]),
        (segmentation(tmp_path / "seg.dcm", slices, named), list(named)),
        (structures(tmp_path / "rs.dcm", named, CUBE_AFFINE), list(named)),
    ):
        assert "--each-label" in refusal(scan, mask)
        assert row(scan, mask, label=",".join(labels))["volume_mm3"] == pytest.approx(512)
        each = scans.features(scan, mask=mask, each_label=True)
        assert each["label"].tolist() == labels
        assert each["volume_mm3"].tolist() == pytest.approx([504, 8])


@pytest.mark.parametrize("stored", [np.int32, np.uint32, np.float64])
def test_large_labels_stay_apart(scan, saved, stored):
    mask = saved(BOX.astype(stored) * 2**24 + CORE)
    assert np.array_equal(scans.read_mask(mask, scan, label=2**24 + 1), CORE)
    assert np.array_equal(scans.read_mask(mask, scan, label=2**24), BOX - CORE)


@pytest.mark.filterwarnings("ignore:.*cut at half")
def test_probabilities_are_cut_at_one_half_of_their_scale(tmp_path, slices, scan, saved):
    soft = ndimage.gaussian_filter(BOX.astype(np.float32), 1)
    assert "reach only 0.02" in refusal(scan, saved(0.02 * soft / soft.max()))
    assert np.array_equal(scans.read_mask(saved(0.7 * soft), scan), 0.7 * soft >= 0.5)
    faint = segmentation(tmp_path / "a.dcm", slices, {"a": BOX * 25 / 255}, "FRACTIONAL")
    assert "reach only 25 of 255" in refusal(scan, faint)
    graded = segmentation(tmp_path / "b.dcm", slices, {"a": 0.4 * BOX + 0.2 * CORE}, "FRACTIONAL")
    assert np.array_equal(scans.read_mask(graded, scan), CORE)
    for outside, inside in ((0, 0.3), (0, 255), (-1, 1), (0, -1), (-1000, 0.5)):
        assert np.array_equal(scans.read_mask(saved(np.where(BOX, inside, outside).astype(np.float32)), scan), BOX)


@pytest.mark.filterwarnings("ignore:.*voxel for voxel")
def test_a_mask_without_a_geometry_is_paired_voxel_for_voxel(tmp_path, scan, saved):
    corner = np.roll(BOX, (-5, -3, 2), (0, 1, 2))
    (bare := tmp_path / "m.nrrd").write_bytes(
        b"NRRD0004\ntype: uchar\ndimension: 3\nsizes: 20 20 20\nencoding: raw\n\n" + corner.tobytes("F")
    )
    for mask in (saved(corner, np.eye(4)), bare):
        assert np.array_equal(scans.read_mask(mask, scan), corner)
    assert "no position" in refusal(nifti(tmp_path / "a.nii", CUBE[1:], CUBE_AFFINE), bare)


def test_a_nrrd_in_centimetres(tmp_path):
    header = "NRRD0004\ntype: short\ndimension: 3\nsizes: 20 20 20\nendian: little\nencoding: raw\nspace: RAS\n"
    header += (
        'space directions: (-.1,0,0) (0,-.1,0) (0,0,.1)\nspace origin: (1,1.4,-1.2)\nspace units: "cm" "cm" "cm"\n\n'
    )
    (tmp_path / "a.nrrd").write_bytes(header.encode() + CUBE.astype("<i2").tobytes("F"))
    assert scans.read_scan(tmp_path / "a.nrrd").affine == pytest.approx(CUBE_AFFINE)


def test_a_mask_that_is_not_this_scans(tmp_path, scan, saved):
    assert "50% of the mask lies outside" in refusal(scan, saved(BOX, CUBE_AFFINE + 10 * np.eye(4, k=3)))
    assert "swap them" in refusal(saved(BOX), nifti(tmp_path / "a.nii", CUBE, CUBE_AFFINE))
    for other, cause in (({"PatientID": "2"}, "another patient"), ({"frame": "1.2.9"}, "another frame of reference")):
        assert cause in refusal(scan, structures(tmp_path / "rs.dcm", {"a": BOX}, CUBE_AFFINE, **other))
    others = series(tmp_path / "other", CUBE, CUBE_AFFINE, SliceThickness=1, PatientID="2")
    assert "another patient" in refusal(scan, segmentation(tmp_path / "seg.dcm", others, {"a": BOX}))


def traced(plane):
    """Outer borders and holes, through the centres of the structure's own border pixels, as rt-utils writes them."""
    for contour in measure.find_contours(plane.astype(float), 0.999, fully_connected="high"):
        yield contour.round()


def test_contours_through_the_border_voxels_give_the_whole_mask(tmp_path, scan):
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(16, 16, 16)), 1) > 0.02
    for mask in (BOX, BOX - CORE, np.pad(blobs, 2)):
        contours = [in_patient(each, k) for k in range(20) for each in traced(mask[:, :, k])]
        assert np.array_equal(scans.read_mask(outlines(tmp_path / "rs.dcm", {"a": contours}), scan), mask)


def square(first, side):
    return first - 0.5 + side * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


@pytest.mark.parametrize(
    ("squares", "kind", "volume"),
    [
        ([(6, 8), (8, 8)], "CLOSED_PLANAR", 736),
        ([(6, 8), (8, 8)], "CLOSEDPLANAR_XOR", 448),
        ([(6, 8), (6, 8)], "CLOSED_PLANAR", 512),
        ([(8, 4), (6, 8)], "CLOSED_PLANAR", 384),
        ([(9, 2), (6, 8), (8, 4)], "CLOSED_PLANAR", 416),
    ],
)
def test_overlaps_are_joined_and_holes_stay_holes(tmp_path, scan, squares, kind, volume):
    contours = [in_patient(square(*each), k) for k in range(6, 14) for each in squares]
    assert scans.read_mask(outlines(tmp_path / "rs.dcm", {"a": contours}, kind=kind), scan).sum() == volume


def circle(radius, count):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return 9.5 + radius * np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.filterwarnings("ignore:.*placed by its geometry")
@pytest.mark.parametrize("scan_is_tilted", [False, True])
def test_a_ring_on_tilted_planes_with_rounded_points(tmp_path, scan_is_tilted):
    tilted = CUBE_AFFINE.copy()
    tilted[:3, :3] = Rotation.from_euler("xy", [20, 10], degrees=True).as_matrix() @ CUBE_AFFINE[:3, :3]
    tilted[:3, 3] += (CUBE_AFFINE - tilted)[:3, :3] @ np.full(3, 9.5)
    affine = tilted if scan_is_tilted else CUBE_AFFINE
    contours = [in_patient(circle(radius, 40), k, tilted).round(1) for k in range(6, 14) for radius in (6.7, 3.2)]
    found = scans.read_mask(outlines(tmp_path / "rs.dcm", {"a": contours}), nifti(tmp_path / "a.nii", CUBE, affine))
    own = nibabel.affines.apply_affine(np.linalg.solve(tilted, affine), np.moveaxis(np.indices(BOX.shape), 0, -1)) - 9.5
    ring = (abs(np.hypot(own[..., 0], own[..., 1]) - 4.95) < 1.75) & (abs(own[..., 2]) < 4)
    assert (found != ring).sum() < 0.08 * ring.sum()


@pytest.mark.filterwarnings("ignore:The value for the data element")
def test_a_contour_too_long_for_explicit_vr(tmp_path, scan):
    points = in_patient(circle(4.9, 3000), 9) + 1e-4 * (LPS @ [1, 1, 1, 0])[:3]
    found = scans.read_mask(outlines(tmp_path / "rs.dcm", {"a": [points]}), scan)
    assert b"\x06\x30\x50\x00UN" in (tmp_path / "rs.dcm").read_bytes()
    assert np.array_equal(found[:, :, 9], np.hypot(*np.indices((20, 20)) - 9.5) < 4.9)
