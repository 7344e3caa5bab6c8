"""The examples, the benchmarks and the documented code run, and say what they should."""

import contextlib
import doctest
import importlib
import io
import json
import re
import subprocess
import sys

import nibabel
import numpy as np
import pytest

from bench import sweep
from bench.__main__ import COMMANDS
from bench.__main__ import main as bench
from examples import hippocampus_stand_in
from lri_cuda._cli import main as cli
from lri_cuda._paths import plain
from tools.native_build import ROOT


def example(name, *arguments):
    command = [sys.executable, "-m", f"examples.{name}", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def features(result):
    assert result.returncode == 0, result.stderr
    return np.array(" ".join(re.findall(r"features: (.+)", result.stdout)).split(), dtype=float)


@pytest.mark.parametrize("modality", ["CT", "PET", "MR_T1"])
@pytest.mark.slow
def test_a_scan_in_any_axis_order_gives_the_same_features_and_maps(data, tmp_path, modality):
    image, mask = (data / "sarcoma" / f"STS_019_{modality}_{role}.nii.gz" for role in ("image", "mask"))
    mirror = [[2, 1], [0, -1], [1, 1]]
    nibabel.load(image).as_reoriented(mirror).to_filename(tmp_path / "mirrored.nii")
    options = "--mask", mask, "--radius", 6, "--rotations", 24
    results = [
        example("ct_scan", scan, *options, "--out", tmp_path / out)
        for scan, out in ((image, "a"), (tmp_path / "mirrored.nii", "b"))
    ]
    first, second = map(features, results)
    assert "lri_r6mm_k3_n2_rim" in results[0].stdout
    assert len(first) == 5
    assert second == pytest.approx(first, rel=1e-4)
    maps, twin, scan = (
        nibabel.load(path) for path in (tmp_path / "a" / "sse.nii.gz", tmp_path / "b" / "sse.nii.gz", image)
    )
    assert maps.shape == (*scan.shape, 3)
    assert np.allclose(maps.affine, scan.affine, atol=1e-4)
    assert np.allclose(maps.as_reoriented(mirror).get_fdata(), twin.get_fdata(), atol=1e-4 * maps.get_fdata().max())
    assert maps.get_fdata()[nibabel.load(mask).get_fdata() > 0].mean(0) == pytest.approx(first[2:], rel=1e-4)
    assert (tmp_path / "a" / "slices.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_scan_example_overwrites_nothing_and_fails_in_one_line(tmp_path):
    (tmp_path / "slices.png").write_text("mine")
    for out, message in ((tmp_path, "slices.png exists"), (tmp_path / "new", "absent.nii: can't be read")):
        result = example("ct_scan", tmp_path / "absent.nii", "--out", out)
        assert result.returncode == 1
        assert message in result.stderr
        assert result.stderr.count("\n") == 1
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("slices.png", "mine")]


@pytest.fixture
def few_hippocampi(data, tmp_path):
    for part in ("images", "labels"):
        (tmp_path / part).mkdir()
        for path in sorted((data / "hippocampus" / part).glob("*.nii.gz"))[:8]:
            (tmp_path / part / path.name).symlink_to(path)
    return tmp_path


@pytest.mark.slow
def test_the_converted_unet_has_the_same_dice_at_right_angles(few_hippocampi):
    result = example("unet", few_hippocampi, "--seconds", 1)
    rows = [line.strip("| ").split(" | ") for line in result.stdout.splitlines() if line.startswith("| S-LRI")]
    assert len(rows) == 2, result.stderr
    assert all(float(row[4]) == pytest.approx(float(row[5]), abs=2e-4) for row in rows)


def test_the_stand_in_example(few_hippocampi, monkeypatch, capsys):
    def in_this_process(*arguments):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert cli(list(map(str, arguments))) == 0
        return printed.getvalue()

    monkeypatch.setattr(hippocampus_stand_in, "lri_cuda", in_this_process)
    monkeypatch.setattr(sys, "argv", ["", str(few_hippocampi), "--steps", "2", "--seeds", "1"])
    hippocampus_stand_in.main()
    assert len(re.findall(r"\| [\d.]+ \| [\d.]+ \|", capsys.readouterr().out)) == 4


def test_the_segmentation_benchmark_resumes(few_hippocampi, capsys):
    command = [
        "segmentation",
        str(few_hippocampi),
        "--out",
        str(few_hippocampi),
        "--networks",
        "DynUNet",
        "--variants",
        "S-LRI",
    ]
    for _ in range(2):
        bench([*command, "--steps", "1", "--seeds", "1", "--rates", "0.01"])
        (file,) = (few_hippocampi / "segmentation").iterdir()
        file.write_text(json.dumps({key: [0.5, 0.1] for key in json.loads(file.read_text())}))
    assert re.search(r"DynUNet +\| S-LRI +\| 0.01 \| 0.300 +\| 0.300 +\| 1", capsys.readouterr().out)


@pytest.mark.slow
def test_the_benchmarks_write_their_results(tmp_path):
    common = [
        "--out",
        str(tmp_path),
        "--cases",
        "texture",
        "--operators",
        "S-LRI",
        "--against",
        "reference",
        "--no-curves",
    ]
    bench(["speed", *common, "--repeats", "2"])
    bench(["memory", *common])
    speed, memory = (
        json.loads((tmp_path / f"{name}.json").read_text())["results"]["cases"][0] for name in ("speed", "memory")
    )
    assert set(speed["step"]) == {"ours", "reference"}
    assert memory["reference"] > 8 * 2 * 72 * 26**3 * 4 / 1e6  # the measure sees at least its orientation maps


def test_info_and_check(capsys, monkeypatch):
    assert cli(["check"]) == 0
    report = capsys.readouterr().out
    assert "SIMD:" in report
    assert "fused kernels" in report
    assert "all checks passed" in report
    honest = plain.forward
    monkeypatch.setattr(plain, "forward", lambda *arguments: honest(*arguments) * (1 + 1e-6))
    assert cli(["check"]) == 1


@pytest.mark.parametrize(
    "name",
    [
        "_layers",
        "_networks",
        "_networks.initial_values",
        "_networks.sliding",
        "_geometry.ball",
        "functional",
        "models",
        "datasets",
        "plot",
        "testing",
    ],
)
def test_docstrings(name):
    result = doctest.testmod(importlib.import_module(f"lri_cuda.{name}"))
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda page: page.name
)
def test_pages(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    links = re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"`[^`\n]+`", "", text))
    assert text.startswith("# ")
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_sweep_lists_a_shape_that_costs_over_three_times_a_neighbour():
    assert sweep.cliffs([1, 2.9, 1, 4, 5, 15.5]) == [(3, 4), (5, 3.1)]


@pytest.mark.parametrize(
    ("program", "command"),
    [
        *[(cli, name) for name in ("bench", "inspect", "features", "train", "evaluate", "predict")],
        *[(bench, source.split(".")[1].replace("_", "-")) for source in COMMANDS],
    ],
)
def test_the_manual_lists_every_command_and_flag(program, command, capsys):
    with pytest.raises(SystemExit):
        program([command, "--help"])
    page = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")
    assert re.search(f"`(lri-cuda )?{command}[ `]", page)
    flags = set(re.findall(r"--[a-z-]+", capsys.readouterr().out.split("options:")[1]))
    assert len(flags) > 2
    assert flags - {"--help"} <= set(re.findall(r"--[a-z-]+", page))
