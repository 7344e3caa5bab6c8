"""What a release made public or stored keeps working. Add files to tests/stored; never change one."""

import importlib
import inspect
import json
import pkgutil
from pathlib import Path

import pytest
import torch

import lri_cuda
from lri_cuda._scans.learning.classifier import Classifier
from tests.support.cases import assert_near

STORED = Path(__file__).parents[1] / "stored"
RELEASES = sorted(path.parent for path in STORED.glob("*/layers.pt"))


def public_interface():
    """Each public name, with the names, kinds and defaults of its arguments."""
    names = ["lri_cuda", *(f"lri_cuda.{m.name}" for m in pkgutil.iter_modules(lri_cuda.__path__) if m.name[0] != "_")]
    found = {
        f"{name}.{item}": getattr(module, item)
        for name in names
        for module in [importlib.import_module(name)]
        for item in module.__all__
    }
    for name, value in list(found.items()):
        own = [base for base in getattr(value, "__mro__", []) if base.__module__.startswith("lri_cuda")]
        found |= {f"{name}.{key}": getattr(value, key) for base in own for key in vars(base) if key[0] != "_"}

    def arguments(value):
        bare = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
        return str(inspect.Signature(bare))

    return {name: arguments(value) if callable(value) else None for name, value in sorted(found.items())}


def test_the_public_names_and_their_arguments():
    """interface.json lists today's interface, so that no change to it goes unnoticed in a review."""
    assert public_interface() == json.loads(Path(__file__).with_name("interface.json").read_text())


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_state_dicts_and_pickled_layers(release):
    stored = torch.load(release / "layers.pt", weights_only=True)
    pickled = torch.load(release / "pickled.pt", weights_only=False)
    assert len(stored["layers"]) == len(pickled) > 0
    for entry, old in zip(stored["layers"], pickled, strict=True):
        size = entry["kernel_size"]
        layer = getattr(lri_cuda, entry["class"])(
            2, 4, lri_cuda.Ball(**size) if isinstance(size, dict) else size, **entry["options"]
        )
        layer.load_state_dict(entry["state_dict"])
        for module in (layer, old):
            assert_near(module(stored["input"]), entry["output"], 1e-5, entry["class"])


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_exported_programs_and_trained_models(release):
    stored = torch.load(release / "layers.pt", weights_only=True)
    assert_near(torch.export.load(release / "program.pt2").module()(stored["input"]), stored["program"], 1e-5)
    image = stored["input"][0, :1]
    assert_near(
        Classifier.load(release / "model.pt").probabilities([(image, image > 0, 100.0)]), stored["probabilities"], 1e-5
    )


@pytest.mark.parametrize("file", sorted(STORED.glob("*/network.pt")), ids=lambda path: path.parent.name)
def test_equivariant_networks(file):
    stored = torch.load(file, weights_only=False)
    fresh = lri_cuda.make_equivariant(stored["original"], mirrors=True)
    fresh.load_state_dict(stored["network"].state_dict())
    for network in (stored["network"], fresh):
        assert_near(network(stored["input"]), stored["output"], 1e-5)


@pytest.mark.parametrize("file", sorted(STORED.glob("*/graphs.pt")), ids=lambda path: path.parent.name)
def test_graphs_that_fx_traced(file):
    stored = torch.load(file, weights_only=False)
    assert len(stored["graphs"]) == 3
    for name, graph in stored["graphs"].items():
        assert_near(graph(stored["input"]), stored["outputs"][name], 1e-5, name)
