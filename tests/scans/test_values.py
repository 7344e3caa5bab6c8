"""A scan's values are what its header says, in comparable units, and none is made up."""

import gdcm
import numpy as np
import pandas
import pydicom
import pytest

from lri_cuda import Ball, SSEConv3d, scans
from tests.support.scan_files import BOX, CUBE, CUBE_AFFINE, item, nifti, numbers, refusal, row, run, series

MEAN = CUBE[BOX > 0].mean()
HALF_LIFE = 6586.2  # of fluorine 18, in seconds


@pytest.fixture
def box(tmp_path):
    return nifti(tmp_path / "m.nii", BOX, CUBE_AFFINE)


def dicom(folder, data=CUBE, **more):
    series(folder, data, CUBE_AFFINE, **{"SliceThickness": 1} | more)
    return folder


def multi_frame(path, **more):
    (header,) = series(path.parent / "slice", CUBE[:, :, :1], CUBE_AFFINE, RescaleSlope=None, RescaleIntercept=None)
    header.set_pixel_data(np.ascontiguousarray(CUBE.T, np.uint16), "MONOCHROME2", 16, generate_instance_uid=False)
    header.update(more)
    header.save_as(path, enforce_file_format=True)
    return path


def test_every_way_to_state_a_scale(tmp_path):
    def mapping(**values):
        ends = {"RealWorldValueFirstValueMapped": 0, "RealWorldValueLastValueMapped": 99}
        made = item(MeasurementUnitsCodeSequence=[item(CodeValue="ms")], **values)
        for keyword, value in ends.items():
            made.add_new(keyword, "US", value)
        return [made]

    table = item(ModalityLUTType="US")
    table.add_new("LUTDescriptor", "US", [100, 0, 16])
    table.add_new("LUTData", "US", list(range(0, 300, 3)))
    grid = {"GridFrameOffsetVector": list(range(20))}
    for headers, expected in [
        ({"Modality": "RTDOSE", "DoseGridScaling": 0.06, "DoseUnits": "GY"}, 0.06 * CUBE),
        ({"RescaleSlope": 2, "RescaleIntercept": -7}, 2 * CUBE - 7),
        ({"ModalityLUTSequence": [table]}, 3 * CUBE),
        ({"RealWorldValueMappingSequence": mapping(RealWorldValueSlope=0.5, RealWorldValueIntercept=1)}, CUBE / 2 + 1),
        ({"RealWorldValueMappingSequence": mapping(RealWorldValueLUTData=[n**2 for n in range(100)])}, CUBE**2),
    ]:
        scan = scans.read_scan(multi_frame(tmp_path / "a.dcm", **grid, **headers))
        assert scan.data == pytest.approx(expected)
        assert scan.affine == pytest.approx(CUBE_AFFINE)


@pytest.mark.parametrize("photometric", ["MONOCHROME1", "MONOCHROME2"])
def test_lossless_jpeg_gives_the_values_of_the_same_file_uncompressed(tmp_path, photometric):
    groups = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[-10, -14, k - 12])],
            PixelValueTransformationSequence=[item(RescaleSlope=k + 1, RescaleIntercept=-k)],
        )
        for k in range(20)
    ]
    plain = multi_frame(tmp_path / "a.dcm", Modality="MR", PerFrameFunctionalGroupsSequence=groups)
    packed = tmp_path / "b.dcm"
    reader, change, writer = gdcm.ImageReader(), gdcm.ImageChangeTransferSyntax(), gdcm.ImageWriter()
    reader.SetFileName(str(plain))
    assert reader.Read()
    change.SetTransferSyntax(gdcm.TransferSyntax(gdcm.TransferSyntax.JPEGLosslessProcess14_1))
    change.SetInput(reader.GetImage())
    assert change.Change()
    writer.SetFileName(str(packed))
    writer.SetImage(change.GetOutput())
    assert writer.Write()
    header = pydicom.dcmread(plain)
    header.PhotometricInterpretation = photometric
    header.save_as(plain)
    header.file_meta.TransferSyntaxUID, header["PixelData"] = (
        pydicom.uid.JPEGLosslessSV1,
        pydicom.dcmread(packed)["PixelData"],
    )
    header.save_as(packed)
    for path in (plain, packed):
        assert np.array_equal(scans.read_scan(path).data, CUBE * np.arange(1, 21) - np.arange(20))


def pet(folder, factor=1, **more):
    """70 kg, 350 MBq, and an hour to the scan."""
    tracer = item(RadionuclideTotalDose=350e6, RadionuclideHalfLife=HALF_LIFE, RadiopharmaceuticalStartTime="233000")
    headers = {"Modality": "PT", "Units": "BQML", "PatientWeight": 70, "SeriesDate": "20200102", "SeriesTime": "003000"}
    headers |= {"RadiopharmaceuticalInformationSequence": [tracer], "DecayCorrection": "START"} | more
    scale = {"RescaleSlope": f"{factor:.9g}"}
    return dicom(folder, each=lambda k: scale | {"RescaleIntercept": f"{(-2000 - k) * factor:.12g}"}, **headers)


def test_pet_is_in_suv_or_an_error(tmp_path, box):
    activity = 5000 * 2 ** (-3600 / HALF_LIFE)  # of an SUV of 1
    images = [
        pet(tmp_path / "activity", activity),
        pet(tmp_path / "at injection", 5000, DecayCorrection="ADMIN"),
        pet(tmp_path / "suv", Units="GML"),
        pet(tmp_path / "no weight", activity, PatientWeight=""),
        pet(tmp_path / "grams", activity, PatientWeight=70000),
    ]
    found = scans.features(pandas.DataFrame({"image": images, "mask": box}))
    assert found["intensity_mean"][:3].tolist() == pytest.approx([MEAN] * 3, rel=1e-5)
    assert found[["modality", "units", "spacing"]].iloc[0].tolist() == ["PT", "SUV", "1 x 1 x 1"]
    assert "it is PT in Bq/ml, and can't be compared" in found["error"][3]
    assert "PatientWeight is implausible" in found["error"][4]
    assert row(images[0], box, suv=False)["intensity_mean"] == pytest.approx(MEAN * activity, rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*don't count")
def test_padding_and_nan_have_no_weight(tmp_path, box):
    padded = np.where(np.arange(20)[:, None, None] < 6, -2000, CUBE).astype(np.int16)
    folder = dicom(tmp_path / "ct", padded, each=lambda k: {"PixelPaddingValue": k.to_bytes(2, "little")})
    found = row(folder, box)
    assert found["intensity_rim"] == pytest.approx(40, abs=1)
    assert numbers(found) == pytest.approx(
        numbers(row(nifti(tmp_path / "a.nii", np.where(padded < 0, np.nan, padded), CUBE_AFFINE), box))
    )
    alone = row(nifti(tmp_path / "a.nii", np.where(BOX, CUBE, np.nan), CUBE_AFFINE), box)
    empty = [name for name, value in alone.items() if pandas.isna(value)]
    assert empty == [name for name in alone if name.endswith("_rim")]
    assert len(empty) == 11
    assert alone["intensity_mean"] == pytest.approx(MEAN)


def test_a_series_that_is_not_there(tmp_path, box):
    error = refusal(dicom(tmp_path / "ct"), box, series="PT")
    assert "no series 'PT'" in error
    assert "(CT, 20 slices, #1)" in error
    assert row(tmp_path / "ct", box, series="ct")["units"] == "HU"


@pytest.mark.parametrize(("shift", "key"), [(0.5, "AcquisitionNumber"), (0, "TemporalPositionIdentifier")])
def test_phases_are_never_stacked(tmp_path, box, shift, key):
    for phase in (2, 1):
        headers = {key: phase, "SeriesInstanceUID": "1.2.5"}
        dicom(tmp_path / "ct", CUBE * phase, heights=np.arange(20) + shift * (phase - 1), number=phase, **headers)
    assert "it has 2 phases" in refusal(tmp_path / "ct", box)
    assert "from 1 to 2, not '3'" in refusal(tmp_path / "ct", box, phase=3)
    for phase in (1, 2):
        assert np.array_equal(scans.read_scan(tmp_path / "ct", phase=phase).data, CUBE * phase)
    assert row(nifti(tmp_path / "a.nii", np.stack([CUBE, 2 * CUBE], -1), CUBE_AFFINE), box, phase=2)[
        "intensity_mean"
    ] == pytest.approx(2 * MEAN)


@pytest.mark.filterwarnings("ignore:.*(uneven|defaults are taken|don't count)")
def test_no_slice_or_spacing_is_made_up(tmp_path, box):
    def without(name, gone):
        kept = np.delete(np.arange(20), gone)
        return dicom(tmp_path / name, CUBE[:, :, kept], heights=kept)

    assert "slices are missing at its mask" in refusal(without("four", [8, 9, 10, 11]), box)
    assert "slices are missing at its mask" in refusal(without("one", [9]), box)
    assert row(without("far", [1]), box)["intensity_mean"] == pytest.approx(MEAN)
    assert "gives no PixelSpacing" in refusal(dicom(tmp_path / "bare", PixelSpacing=None), box)


def test_a_ball_must_have_the_scans_spacing(tmp_path):
    scan = scans.read_scan(nifti(tmp_path / "a.nii", CUBE))
    with pytest.raises(ValueError, match="Ball of spacing"):
        scans.filter_scan(scan, lambda _: SSEConv3d(1, 3, Ball(3.0)))
    assert scans.filter_scan(scan, lambda spacing: SSEConv3d(1, 3, Ball(5.0, spacing))).shape == (20, 20, 20, 3)


def test_no_identifier_reaches_a_file(tmp_path, box):
    identifiers = {"PatientID": "HX-4471", "AccessionNumber": "AC99217"}
    for number in (1, 2):
        dicom(tmp_path / "ct", number=number, SeriesDescription="hx4471 Zenobia ac99217 lung", **identifiers)
    assert run("features", tmp_path / "ct", "--mask", box, "--out", tmp_path / "out" / "a.csv") == 1
    written = b"".join(path.read_bytes() for path in (tmp_path / "out").iterdir()).lower()
    assert b"'* * * lung'" in written
    assert not [each for each in (b"hx4471", b"hx-4471", b"zenobia", b"ac99217") if each in written]
