"""Writes one lesion in every format."""

import highdicom
import nibabel
import numpy as np
import pydicom
import SimpleITK
from pydicom.sr.codedict import codes
from pydicom.uid import generate_uid
from scipy import ndimage

from lri_cuda import scans
from lri_cuda._cli import main

LPS = np.diag([-1.0, -1, 1, 1])
AFFINE = np.array([[-0.8, 0, 0, 10], [0, -0.9, 0, 14], [0, 0, 1.5, -12], [0, 0, 0, 1]])
PATIENT = {"PatientName": "Quillfeather^Zenobia", "PatientBirthDate": "19570314"}
# A cube of 1 mm voxels along DICOM's own axes, with a box of 8³ in it.
CUBE_AFFINE = np.array([[-1.0, 0, 0, 10], [0, -1, 0, 14], [0, 0, 1, -12], [0, 0, 0, 1]])
CUBE, BOX = np.random.default_rng(0).integers(20, 61, (20, 20, 20), np.int16), np.pad(np.ones((8, 8, 8), np.uint8), 6)


def run(*arguments):
    return main([str(argument) for argument in arguments])


def row(image, mask=None, **options):
    (found,) = scans.features(image, mask=mask, **{"radius": 4} | options).to_dict("records")
    assert not found["error"]
    return found


def refusal(image, mask=None, **options):
    (found,) = scans.features(image, mask=mask, **options).to_dict("records")
    assert found["volume_mm3"] is None
    return found["error"]


def numbers(found, prefix=("volume", "intensity", "lri")):
    return np.array([value for name, value in found.items() if name.startswith(prefix)])


def item(**values):
    (made := pydicom.Dataset()).update(values)
    return made


def lesion(affine=AFFINE, shape=(30, 32, 20), heights=None):
    """A smooth texture and a ball of 5 mm, both functions of the place in the patient."""
    index = np.indices(shape).astype(float)
    if heights is not None:
        index[2] = np.array(heights)
    points = np.moveaxis(index, 0, -1) @ affine[:3, :3].T + affine[:3, 3]
    rng = np.random.default_rng(0)
    image = 60 * np.sin(points @ rng.normal(0, 0.35, (3, 12)) + rng.uniform(0, 6, 12)).sum(-1) - 200
    return image.round().astype(np.int16), (np.linalg.norm(points - [-1, 0, 2.2], axis=-1) < 5).astype(np.uint8)


def nifti(path, data, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.Nifti1Image(data, affine).to_filename(path)
    return path


def itk(path, data, affine=AFFINE):
    image, own = SimpleITK.GetImageFromArray(data.T), LPS @ affine
    spacing = np.linalg.norm(own[:3, :3], axis=0)
    image.SetSpacing(spacing)
    image.SetOrigin(own[:3, 3])
    image.SetDirection((own[:3, :3] / spacing).ravel())
    SimpleITK.WriteImage(image, path)
    return path


def _header(kind, modality, frame, **more):
    header = pydicom.Dataset()
    header.file_meta = pydicom.FileMetaDataset()
    header.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    blank = dict.fromkeys(("PatientSex", "AccessionNumber", "StudyID", "StudyDate", "StudyTime"), "")
    own = {"SOPClassUID": kind, "SOPInstanceUID": generate_uid(), "Modality": modality, "FrameOfReferenceUID": frame}
    header.update(blank | PATIENT | own | {"PatientID": "1", "StudyInstanceUID": "1.2.3"} | more)
    return header


def series(folder, data, affine=AFFINE, heights=None, number=1, each=lambda k: {}, **more):
    """Its files' names and numbers are in no order, and each slice has an intercept of its own.

    `more` goes into every header, and `each(k)` into slice k's. A value of None deletes its attribute.
    """
    folder.mkdir(parents=True, exist_ok=True)
    own, uid, slices = LPS @ affine, generate_uid(), []
    spacing = np.linalg.norm(own[:3, :3], axis=0)
    for k, name in enumerate(np.random.default_rng(0).permutation(data.shape[2])):
        header = _header(
            pydicom.uid.CTImageStorage,
            "CT",
            "1.2.4",
            SeriesInstanceUID=uid,
            SeriesNumber=number,
            InstanceNumber=int(name),
        )
        header.set_pixel_data(
            (data[:, :, k].T + 2000 + k).astype(np.uint16), "MONOCHROME2", 16, generate_instance_uid=False
        )
        header.RescaleSlope, header.RescaleIntercept, header.SliceThickness = 1, -2000 - k, 1.5
        header.SeriesDescription, header.PixelSpacing = "zenobia 14.03.1957 chest", list(spacing[1::-1].round(6))
        header.ImageOrientationPatient = list((own[:3, :2] / spacing[:2]).T.ravel().round(6))
        header.ImagePositionPatient = list((own[:3, 3] + own[:3, 2] * (k if heights is None else heights[k])).round(5))
        for keyword, value in (more | each(k)).items():
            delattr(header, keyword) if value is None else setattr(header, keyword, value)
        header.save_as(folder / f"S{number}I{name}", enforce_file_format=True)
        slices.append(header)
    return slices


def segmentation(path, slices, masks, kind="BINARY"):
    described = [
        highdicom.seg.SegmentDescription(number, name, codes.SCT.Tissue, codes.SCT.Tissue, "MANUAL")
        for number, name in enumerate(masks, 1)
    ]
    pixels = np.stack([mask.T for mask in masks.values()], axis=-1)
    highdicom.seg.Segmentation(
        slices, pixels, kind, described, generate_uid(), 9, generate_uid(), 1, "a", "b", "1", "1"
    ).save_as(path)
    return path


def outlines(path, named, frame="1.2.4", kind="CLOSED_PLANAR", **more):
    """`named` has each structure's contours, as points in DICOM's millimetres."""
    header = _header(
        pydicom.uid.RTStructureSetStorage,
        "RTSTRUCT",
        "1.2.4",
        StructureSetROISequence=[],
        ROIContourSequence=[],
        **more,
    )
    for number, (name, contours) in enumerate(named.items(), 1):
        drawn = [item(ContourGeometricType=kind, ContourData=list(np.ravel(each).round(4))) for each in contours]
        header.StructureSetROISequence.append(item(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=frame))
        header.ROIContourSequence.append(item(ReferencedROINumber=number, ContourSequence=drawn))
    header.save_as(path, enforce_file_format=True)
    return path


def in_patient(corners, k, affine=CUBE_AFFINE):
    """Pixels of slice k as a contour's points."""
    return (np.column_stack([corners, np.tile([k, 1], (len(corners), 1))]) @ (LPS @ affine).T)[:, :3]


def structures(path, masks, affine=AFFINE, **more):
    """Each row of voxels is a rectangle, and a hole is a contour within another."""

    def rectangles(mask):
        for k in range(mask.shape[2]):
            filled = ndimage.binary_fill_holes(mask[:, :, k])
            for part in (filled, filled & ~mask[:, :, k].astype(bool)):
                for j in np.flatnonzero(part.any(0)):
                    low, high = np.flatnonzero(part[:, j])[[0, -1]] + [-0.5, 0.5]
                    yield in_patient([[low, j - 0.5], [high, j - 0.5], [high, j + 0.5], [low, j + 0.5]], k, affine)

    return outlines(path, {name: list(rectangles(mask)) for name, mask in masks.items()}, **more)
