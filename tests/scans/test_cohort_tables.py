"""Tables and folders as people save them give the same cases as clean ones."""

import unicodedata

import openpyxl
import pandas
import pytest

from lri_cuda import scans
from lri_cuda._scans.cases import find_cases, sheets, subjects
from tests.support.scan_files import itk, lesion, nifti, series, structures

IMAGE, MASK = lesion()
CLEAN = "image,mask,subject,dose\nscans/Zoé.nii,scans/m.nii,007,1.50\nscans/b.nii,scans/m.nii,NA,\n"
SAVED = {
    "semicolons and a BOM": CLEAN.replace(",", ";").encode("utf-8-sig"),
    "tabs in UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "Windows": CLEAN.replace("/", "\\").replace("\n", "\r\n").encode("utf-8-sig"),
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


@pytest.mark.parametrize(("encoding", "note"), [("cp1252", "größer"), ("cp1251", "узел"), ("cp932", "結節")])
def test_an_encoding_is_never_guessed(tmp_path, encoding, note):
    (path := tmp_path / "cases.csv").write_bytes(f"image,note\na.nii,{note}\n".encode(encoding))
    with pytest.raises(ValueError, match="--encoding"):
        scans.read_cases(path)
    assert scans.read_cases(path, encoding=encoding)["note"][0] == note
    path.write_bytes(f"image,note\na.nii,{note}\n".encode("utf-16"))
    assert scans.read_cases(path, encoding=encoding)["note"][0] == note
    with pytest.raises(ValueError, match="--encoding latin-99"):
        scans.read_cases(path, encoding="latin-99")


def test_a_long_table_with_another_delimiter_in_a_note(tmp_path):
    notes = ["small, round;", *(f"{n:060d}" for n in range(2499))]
    pandas.DataFrame({"image": "a.nii", "note": notes}).to_csv(tmp_path / "cases.csv", index=False)
    assert scans.read_cases(tmp_path / "cases.csv")["note"].tolist() == notes


def test_a_far_formatted_cell_adds_no_rows(tmp_path):
    book = openpyxl.Workbook()
    for line in (["image", "note"], ["a.nii", "b"]):
        book.active.append(line)
    book.active["J65536"].number_format = "0.00"
    book.save(tmp_path / "cases.xlsx")
    (sheet,) = sheets.readings(tmp_path / "cases.xlsx", None)
    assert sheet.whole() == [(1, ["image", "note"]), (2, ["a.nii", "b"])]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([["image", "segmentation"], ["a.nii", "m.nii"]], "'segmentation' lists files"),
        ([["image", "drawn by"], ["a.nii", "m.seg.nrrd"]], "'drawn by' lists files"),
        ([["image", "mask"], ["a.nii", '=A2&"_m"']], "the mask in line 2 is a formula"),
        ([["image", "mask", "label"], ["a.nii", "m.nii", "=1+1"]], "the label in line 2 is a formula"),
    ],
)
def test_a_mask_that_would_go_unused_is_refused(tmp_path, lines, cause):
    book = openpyxl.Workbook()
    for line in lines:
        book.active.append(line)
    book.save(tmp_path / "cases.xlsx")
    with pytest.raises(ValueError, match=cause):
        scans.features(tmp_path / "cases.xlsx")


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"label": 1}, "--label"),
        ({"each_label": True}, "--each-label"),
        ({"series": "CT"}, "--series"),
        ({"suv": False}, "--no-suv"),
        ({"encoding": "cp1252"}, "--encoding"),
        ({"overwrite": True}, "--overwrite"),
        ({"phase": 0}, "--phase"),
    ],
)
def test_an_option_that_applies_to_nothing_is_refused(tmp_path, options, flag):
    with pytest.raises(ValueError, match=flag):
        scans.features(nifti(tmp_path / "a.nii", IMAGE), **options)
