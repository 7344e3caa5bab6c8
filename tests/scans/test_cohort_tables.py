"""Tables and folders as people save them give the same cases as clean ones."""

import unicodedata

import openpyxl
import pandas
import pytest

from lri_cuda import scans
from lri_cuda._scans.cases import find_cases, subjects
from tests.support.scan_files import itk, lesion, nifti, series, structures

IMAGE, MASK = lesion()
CLEAN = "image,mask,subject,dose\nscans/Zoé.nii,scans/m.nii,007,1.50\nscans/b.nii,scans/m.nii,NA,\n"
SAVED = {
    "semicolons and a BOM": CLEAN.replace(",", ";").encode("utf-8-sig"),
    "tabs in UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "Windows": CLEAN.replace("/", "\\").replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r").encode(),
    "letter case": CLEAN.replace("image,mask", "IMAGE, Mask").replace("scans/b", "Scans/B").encode(),
    "decomposed": unicodedata.normalize("NFD", CLEAN).encode(),
    "title and blanks": ("Image\nStudy 3, final,,\n\n" + CLEAN.replace("\n", "\n,,,\n\n")).encode(),
    "hint and margins": ("sep=;\n" + "".join(f";{line.replace(',', ';')};\n" for line in CLEAN.split())).encode(),
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "scans").mkdir()
    for name in ("Zoé", "b", "m"):
        (tmp_path / "scans" / f"{name}.nii").touch()
    return tmp_path


def expected(folder):
    return [
        [str(folder / "scans" / image), str(folder / "scans" / "m.nii"), *rest]
        for image, *rest in (("Zoé.nii", "007", "1.50"), ("b.nii", "NA", ""))
    ]


@pytest.mark.parametrize("name", SAVED)
def test_a_table_as_it_is_saved(folder, name):
    (folder / "cases.csv").write_bytes(SAVED[name])
    assert scans.read_cases(folder / "cases.csv").to_numpy().tolist() == expected(folder)


def test_a_workbook_and_a_data_frame(folder):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("cases")
    for row in (["My study"], [], *(line.split(",") for line in CLEAN.split())):
        sheet.append(row)
    sheet["C4"], sheet["C4"].number_format = 7, "000"
    book.save(folder / "cases.xlsx")
    frame = scans.read_cases(folder / "cases.xlsx")
    assert frame.to_numpy().tolist() == scans.read_cases(frame).to_numpy().tolist() == expected(folder)
    assert scans.read_cases(pandas.DataFrame({"image": ["a"] * 2, "label": [2, None]}))["label"].tolist() == ["2", ""]
    book.copy_worksheet(sheet)
    book.save(folder / "cases.xlsx")
    with pytest.raises(ValueError, match="several sheets"):
        scans.read_cases(folder / "cases.xlsx")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("image,Image\na,b", "2 columns named 'image'"),
        ("scan,mask\na,b", "no row names an 'image' column. The first has: scan, mask"),
        ("image,dose\na.nii,1,5", "line 2 has 3 cells"),
        ('image,note\na.nii,"5 mm\nb.nii,c', "line 2 is never closed"),
        ("image,mask\n", "lists no case"),
    ],
)
def test_an_ambiguous_table_names_the_cause(tmp_path, text, cause):
    (tmp_path / "cases.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        scans.read_cases(tmp_path / "cases.csv")


def test_folders_as_people_lay_them_out(tmp_path):
    pairs = {
        "a/p1.nii": "a/p1_seg.nii.gz",
        "a/p2_image.nii": "a/P2_ROI.nii",
        "a/p3.nrrd": "a/p3-label.nrrd",
        "a/p4_roi.nii": "a/p4_roi_mask.nii",
        "a/p50/image.nii": "a/p50/mask.nii",
        "a/p51/ct.nii": "a/p51/Segmentation.seg.nrrd",
        "b/Zoé6.nii": unicodedata.normalize("NFD", "b/Zoé6_mask.nii"),
        "b/images/p7.nii": "b/labels/p7.nii",
    }
    for image, mask in pairs.items():
        for name, values in ((image, IMAGE), (mask, MASK)):
            (itk if name.endswith("nrrd") else nifti)(tmp_path / name, values)
    series(tmp_path / "b" / "p8" / "CT", IMAGE)
    structures(tmp_path / "b" / "p8" / "RS.dcm", {"a": MASK})
    (tmp_path / "b" / "p9.hdr").touch()
    cohort = find_cases(tmp_path)
    assert {c.image: c.mask for c in cohort.cases} == {
        tmp_path / a: tmp_path / b for a, b in (pairs | {"b/p8/CT": "b/p8/RS.dcm"}).items()
    }
    assert cohort.column("class") == [*"aaaaaabbb"]
    assert "b/p9.hdr" in cohort.notices[0]
    assert subjects.group(cohort, None).subjects == ["p1", "p2", "p3", "p4", "p50", "p51", "zoé6", "p7", "p8"]


def test_a_label_map_among_the_scans_is_named(tmp_path):
    with pytest.warns(UserWarning, match="tumour.nii: it looks like a label map"):
        scans.inspect(nifti(tmp_path / "tumour.nii", MASK))


@pytest.mark.parametrize(
    ("names", "doubt"),
    [
        (["pre_patient01", "post_patient01"], "may be one patient"),
        (["20200131_patient01", "20210505_patient01"], "start with a date"),
        (["2020-01-31_p1", "2021-05-05_p1"], "start with a date"),
        (["T1_patient01", "T2_patient01"], "may be one patient"),
        (["patient01_pre", "patient01_post", "patient02_lesion1", "patient03_lesion1"], ""),
    ],
)
def test_a_doubtful_grouping_is_named(names, doubt):
    grouping = subjects.group(find_cases(pandas.DataFrame({"image": [f"{name}.nii" for name in names]})), None)
    assert "by their names" in grouping.how
    assert [doubt in each for each in grouping.doubts] == [True] * bool(doubt)
