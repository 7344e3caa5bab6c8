"""The paper's networks, textures and pictures."""

import json

import pytest
import torch
from torch import nn

from bench.__main__ import main as bench
from experiments import texture_training
from lri_cuda import Ball, GLRIConv3d, SLRIConv3d, SSEConv3d, plot
from lri_cuda.datasets import random_right_angles, synthetic_textures
from lri_cuda.models import NETWORKS, nodule_network, texture_network
from tests.support.cases import assert_near


@pytest.mark.parametrize(
    ("kind", "separable", "texture", "nodule"),
    [
        ("z3", False, 694, 3818),
        ("g-lri", False, 694, 3818),
        ("g-ri", False, 694, 3818),
        ("z3-wide", False, 49826, 82754),
        ("sse-lri", True, 40, 1966),
        ("sse-lri", False, 82, 2030),
        ("s-lri", True, 54, 970),
        ("s-lri", False, 96, 1034),
        ("s-ri", False, 94, 1030),
    ],
)
def test_parameter_counts(kind, separable, texture, nodule):
    counts = [
        sum(p.numel() for p in build(kind, separable=separable).parameters())
        for build in (texture_network, nodule_network)
    ]
    assert counts == [texture, nodule]


@pytest.mark.parametrize("kind", NETWORKS)
def test_a_network_ignores_what_its_mask_cannot_see(kind):
    network, x, mask = nodule_network(kind), torch.randn(2, 1, 25, 25, 25), torch.zeros(2, 1, 25, 25, 25)
    mask[..., :9, :9, :9] = 1
    assert_near(network(x, mask), network(x[..., :13, :13, :13]), 1e-5)


def test_textures_are_seeded_and_have_the_papers_statistics():
    volumes, labels = synthetic_textures(200, seed=3).tensors
    assert torch.equal(synthetic_textures(5, seed=3).tensors[0], volumes[:5])
    assert not torch.equal(synthetic_textures(5, seed=4).tensors[0], volumes[:5])
    assert labels.sum() == 100
    assert volumes.min() == 0
    assert volumes.max() <= 1
    assert volumes.mean() == pytest.approx(0.021, abs=0.002)
    assert volumes.std() == pytest.approx(0.12, abs=0.005)


def test_augmentation_turns_images_and_masks_alike_and_never_mirrors():
    x = torch.arange(8.0).view(1, 1, 2, 2, 2).expand(500, -1, -1, -1, -1)
    images, masks = random_right_angles(x, x > 3)
    assert torch.equal(masks, images > 3)
    assert len(images.flatten(1).unique(dim=0)) == 24
    layer = GLRIConv3d(1, 4, 2)  # tells a pattern from its mirror image
    assert_near(layer(images), layer(x), 1e-6)


@pytest.mark.slow
def test_the_quick_schedule_learns(monkeypatch):
    monkeypatch.setattr(texture_training, "TEST_VOLUMES", 300)
    row = texture_training.Row("sse-lri", degree=2)
    assert texture_training.train(row, 0, "quick", 80, torch.device("cpu"))["test"] > 80


@pytest.mark.parametrize("schedule", ["quick", "paper"])
def test_bench_paper_resumes(schedule, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(texture_training, "TRAINING_VOLUMES", 8)
    monkeypatch.setattr(texture_training, "TEST_VOLUMES", 4)
    started = []

    def train(*arguments):
        started.append(arguments)
        if len(started) == 4:
            raise KeyboardInterrupt
        return texture_training.train(*arguments)

    monkeypatch.setattr("experiments.paper.train", train)
    command = [
        "paper",
        "--out",
        str(tmp_path),
        "--schedule",
        schedule,
        "--steps",
        "1",
        "--seeds",
        "1",
        "--parts",
        "tables",
    ]
    with pytest.raises(KeyboardInterrupt):
        bench(command)
    bench(command)
    assert len(started) == len(set(started)) + 1 == 13
    assert "not run" in capsys.readouterr().out
    assert len(json.loads((tmp_path / f"paper-{schedule}.json").read_text())["results"]["all methods"]) == 10


def test_pictures_show_the_layers_values(tmp_path):
    layer = SLRIConv3d(2, 3, 5, rotations=1, absolute=False, bias=False)
    assert plot.radial_profiles(layer, channel=1).axes[2].lines[3].get_ydata() == pytest.approx(
        layer.radial[2, 1, 3].tolist()
    )
    impulses = torch.zeros(125, 2, 5, 5, 5)
    impulses[:, 1] = torch.eye(125).view(125, 5, 5, 5)
    shown = torch.tensor(plot.filters(layer, channel=1, first=2).axes[1].images[0].get_array().data)
    assert_near(shown, layer(impulses)[:, 2].view(5, 5, 5)[1], 1e-5)
    for draw in (plot.filters, plot.radial_profiles):
        draw(SSEConv3d(1, 4, Ball(4.0), separable=True)).savefig(tmp_path / "picture.png")
        with pytest.raises(TypeError, match="layer must be"):
            draw(nn.Conv3d(1, 1, 3))
