"""Sliding windows, standard operators and nnU-Net."""

import json
import os
import pydoc
import shutil
import subprocess
import sys

import nibabel
import numpy as np
import pytest
import torch
from monai.data import MetaTensor
from monai.inferers import sliding_window_inference as monais
from torch import nn

from lri_cuda import Ball, SSBConv3d, make_equivariant, models, sliding_window_inference, to_standard_ops
from lri_cuda._cli import main
from lri_cuda._networks.sliding import _starts
from tests.support.cases import assert_near


def test_the_tiles_are_symmetric_and_overlap_as_asked():
    for side, tile, overlap in ((s, t, o) for s in range(1, 40) for t in (1, 4, 7, 16) for o in (0, 0.25, 0.9)):
        starts = _starts(side, tile, overlap)
        assert starts == sorted(side - tile - start for start in starts)
        assert starts[0] <= 0
        assert max(np.diff(starts), default=0) <= max(1, tile * (1 - overlap))


@pytest.mark.parametrize("mode", ["constant", "gaussian"])
@pytest.mark.parametrize("grid", [(8, 13, 21), (5, 6, 12)])
def test_an_equivariant_model_stays_so(grid, mode):
    model = make_equivariant(nn.Sequential(nn.Conv3d(1, 2, 3, padding=1), nn.InstanceNorm3d(2)), mirrors=True)
    x = torch.randn(2, 1, *grid)
    with torch.no_grad():
        upright = sliding_window_inference(x, 8, 3, model, mode=mode)
        for turn in (lambda x: x.rot90(1, (2, 3)), lambda x: x.rot90(1, (3, 4)), lambda x: x.flip(4)):
            assert_near(sliding_window_inference(turn(x), (8, 8, 8), 5, model, mode=mode), turn(upright), 1e-5)


def test_it_gives_what_monai_gives_where_their_tiles_agree():
    model, x = nn.Conv3d(1, 2, 3, padding=1), MetaTensor(torch.randn(1, 1, 6, 12, 16), torch.diag(torch.arange(1.0, 5)))
    ours = sliding_window_inference(x, 8, 2, model, 0.5)
    assert_near(ours, monais(x, 8, 2, model, 0.5), 1e-6)
    assert torch.equal(ours.affine, x.affine)


def test_several_outputs_in_half_precision():
    x = torch.full((1, 1, 9, 9, 9), 60_000.0).half()
    found = sliding_window_inference(x, 8, 4, lambda tile, sign: {"a": tile, "b": [sign * tile]}, 0.9, sign=-1)
    assert_near(found["a"], x, 1e-6)
    assert_near(found["b"][0], -x, 1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inputs": torch.zeros(1, 8, 8, 8)}, "inputs must have shape"),
        ({"roi_size": (4, 4)}, "roi_size must be one value or three"),
        ({"roi_size": 0}, "roi_size must be between"),
        ({"overlap": 1}, "overlap must be"),
        ({"mode": "linear"}, "mode must be"),
        ({"sw_batch_size": 0}, "sw_batch_size must be"),
        ({"predictor": nn.AvgPool3d(2)}, "predictor must give maps"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    given = {"inputs": torch.zeros(1, 1, 8, 8, 8), "roi_size": 4, "sw_batch_size": 1, "predictor": nn.Identity()}
    with pytest.raises(ValueError, match=message):
        sliding_window_inference(**given | changes)


LOAD = """
import sys, torch
sys.modules["lri_cuda"] = sys.modules["_lri_cuda"] = None
x, expected = torch.load("data.pt")
for model, one, other in zip((torch.export.load("program.pt2").module(), torch.jit.load("trace.pt")), x, expected):
    assert torch.allclose(model(one), other, atol=1e-4)
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_copy_with_standard_operators_loads_without_us(tmp_path):
    body = make_equivariant(nn.Sequential(nn.Conv3d(1, 2, 3, 2, 1), nn.MaxPool3d(2), nn.ConvTranspose3d(2, 2, 2, 2)))
    model = nn.Sequential(body, models.Network(SSBConv3d(2, 5, Ball(3.0), padding="same"), nn.Linear(5, 2)))
    standard, x = to_standard_ops(model), [torch.randn(1, 1, 16, 16, 16), torch.randn(1, 1, 13, 18, 21)]
    assert list(standard.state_dict()) == list(model.state_dict())
    assert not body[0]._standard_ops
    torch.export.save(torch.export.export(standard, (x[0],)), tmp_path / "program.pt2")
    torch.jit.trace(standard, x[0]).save(str(tmp_path / "trace.pt"))
    torch.save((x, [model(each).detach() for each in x]), tmp_path / "data.pt")
    result = subprocess.run([sys.executable, "-c", LOAD], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def plans_with(spacing, patch, kernels, strides):
    stages = len(strides)
    settings = {
        "n_stages": stages, "features_per_stage": [4] * stages, "conv_op": "torch.nn.modules.conv.Conv3d",
        "kernel_sizes": kernels, "strides": strides, "n_conv_per_stage": [1] * stages,
        "n_conv_per_stage_decoder": [1] * (stages - 1), "conv_bias": True, "norm_op_kwargs": {"affine": True},
        "norm_op": "torch.nn.modules.instancenorm.InstanceNorm3d", "nonlin": "torch.nn.LeakyReLU", "nonlin_kwargs": {},
    }  # fmt: skip
    architecture = {
        "network_class_name": "dynamic_network_architectures.architectures.unet.PlainConvUNet",
        "arch_kwargs": settings,
        "_kw_requires_import": ["conv_op", "norm_op", "nonlin"],
    }
    full = {
        "data_identifier": "plans_3d_fullres",
        "spacing": spacing,
        "patch_size": patch,
        "architecture": architecture,
    }
    others = {"2d": {"patch_size": [8, 8]}, "3d_child": {"inherits_from": "3d_fullres", "batch_size": 3}}
    return {"plans_name": "plans", "dataset_name": "Données", "configurations": {"3d_fullres": full, **others}}


ONE, TWO, THREE, FLAT, SLICEWISE = [1] * 3, [2] * 3, [3] * 3, [1, 3, 3], [1, 2, 2]
PLANS = {
    "equal": (([1.0] * 3, [40, 56, 40], [THREE] * 4, [ONE, TWO, TWO, TWO]), [40] * 3, [ONE, TWO, TWO, TWO]),
    "a slab": (([1.0] * 3, [8, 40, 48], [THREE] * 4, [ONE, TWO, SLICEWISE, SLICEWISE]), [24] * 3, [ONE, TWO, TWO, ONE]),
    "thick slices": (
        ([5, 0.8, 0.8], [8, 40, 28], [FLAT, THREE, THREE], [ONE, SLICEWISE, [2, 2, 1]]),
        [8, 32, 32],
        [ONE, SLICEWISE, TWO],
    ),
}


@pytest.mark.parametrize("name", PLANS)
@pytest.mark.filterwarnings("ignore:(?s)make_equivariant.*only the 8 rotations")
def test_the_plans_gain_a_configuration_that_builds_an_equivariant_network(name, tmp_path):
    given, patch, strides = PLANS[name]
    (file := tmp_path / "plans.json").write_text(json.dumps(before := plans_with(*given)), encoding="utf-8-sig")
    assert main(["nnunet", str(file), "--parent", "3d_child"]) == 0
    after = json.loads(file.read_bytes())
    new = after["configurations"].pop("3d_lri")
    assert after == before
    assert set(new) == {"inherits_from", "patch_size", "architecture"}
    assert (new["patch_size"], new["architecture"]["arch_kwargs"]["strides"]) == (patch, strides)

    architecture = new["architecture"]  # as nnU-Net builds it
    settings = architecture["arch_kwargs"]
    settings |= {key: pydoc.locate(settings[key]) for key in architecture["_kw_requires_import"]}
    model = pydoc.locate(architecture["network_class_name"])(input_channels=2, num_classes=3, **settings)
    x = torch.randn(1, 2, *patch)
    output = model(x)
    model.apply(model.initialize)
    assert torch.equal(model(x), output)
    for turn in (lambda x: x.rot90(1, (3, 4)), lambda x: x.flip(2)):
        assert_near(model(turn(x)), turn(output), 1e-4)


def test_the_plans_are_never_harmed(tmp_path, capsys):
    def refusal(content, *flags):
        file.write_text(text := content if isinstance(content, str) else json.dumps(content))
        assert main(["nnunet", str(file), *flags]) == 1
        assert file.read_text() == text
        return capsys.readouterr().err

    file, plans = tmp_path / "plans.json", plans_with(*PLANS["equal"][0])
    assert "not a plans file" in refusal("{")
    assert "not a plans file" in refusal({"labels": {}})
    assert "not a 3D configuration" in refusal(plans, "--parent", "2d")
    assert "no usable configuration '3d_lowres'" in refusal(plans, "--parent", "3d_lowres")
    assert "equal spacing" in refusal(plans_with([1, 2, 3], *PLANS["equal"][0][1:]))
    plans["configurations"]["3d_lri"] = {"mine": 1}
    assert "--overwrite" in refusal(plans)
    assert main(["nnunet", str(file), "--overwrite"]) == main(["nnunet", str(file)]) == 0


TRAINER = """
import sys, torch
from nnunetv2.run.run_training import get_trainer_from_args, maybe_load_checkpoint
if __name__ == "__main__":
    epochs = int(sys.argv[1])
    trainer = get_trainer_from_args("1", "3d_lri", "all", device=torch.device("cpu"))
    trainer.num_epochs, trainer.num_iterations_per_epoch, trainer.num_val_iterations_per_epoch = epochs, 2, 1
    maybe_load_checkpoint(trainer, epochs > 1, False)
    assert trainer.current_epoch == epochs - 1
    trainer.run_training()
"""


@pytest.mark.skipif(not os.environ.get("LRI_CUDA_NNUNET"), reason="set LRI_CUDA_NNUNET=1, with nnunetv2 installed")
def test_plan_train_resume_and_predict_with_the_real_nnunet(data, tmp_path, monkeypatch):
    def run(*arguments):
        result = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-3000:]

    for name in ("raw", "preprocessed", "results"):
        monkeypatch.setenv(f"nnUNet_{name}", str(tmp_path / name))
    monkeypatch.setenv("nnUNet_n_proc_DA", "1")
    raw, scans = tmp_path / "raw" / "Dataset001_Few", sorted((data / "hippocampus" / "images").glob("*.nii.gz"))[:5]
    for folder in (raw / "imagesTr", raw / "labelsTr", tmp_path / "new"):
        folder.mkdir(parents=True)
    for number, scan in enumerate(scans[:4]):
        shutil.copy(scan, raw / "imagesTr" / f"case{number}_0000.nii.gz")
        shutil.copy(data / "hippocampus" / "labels" / scan.name, raw / "labelsTr" / f"case{number}.nii.gz")
    labels = {"background": 0, "anterior": 1, "posterior": 2}
    description = {"channel_names": {"0": "MRI"}, "labels": labels, "numTraining": 4, "file_ending": ".nii.gz"}
    (raw / "dataset.json").write_text(json.dumps(description))
    plan = (
        "from nnunetv2.experiment_planning.plan_and_preprocess_entrypoints import plan_and_preprocess_entry as m; m()"
    )
    run("-c", plan, "-d", 1, "-c", "3d_fullres", "-np", 1, "-npfp", 1)
    assert main(["nnunet", str(tmp_path / "preprocessed" / raw.name / "nnUNetPlans.json")]) == 0
    (tmp_path / "train.py").write_text(TRAINER)
    for epochs in (1, 2):
        run(tmp_path / "train.py", epochs)

    values = nibabel.load(scans[4]).get_fdata()
    for name, each in (("upright", values), ("turned", np.rot90(values, 1, (0, 1)))):
        nibabel.Nifti1Image(each, np.eye(4)).to_filename(tmp_path / "new" / f"{name}_0000.nii.gz")
    flags = ["-i", tmp_path / "new", "-o", tmp_path / "out", "-d", 1, "-f", "all", "-device", "cpu"]
    run("-m", "lri_cuda", "nnunet-predict", *flags, "-npp", 0, "-nps", 0, "--save_probabilities")
    upright, turned = (np.load(tmp_path / "out" / f"{name}.npz")["probabilities"] for name in ("upright", "turned"))
    assert upright.std() > 0.01
    assert abs(np.rot90(upright, 1, (3, 2)) - turned).max() < 1e-4
    assert main(["nnunet-predict", *map(str, flags)]) == 1  # the folder is no longer empty
