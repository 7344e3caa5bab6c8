"""The package keeps the shape that docs/architecture.md gives it."""

import ast

import pytest
import torch

from lri_cuda import SLRIConv3d
from lri_cuda._backends import calls, paths
from lri_cuda._config import Operands
from tests.builds import ROOT

LAYERS = ["_geometry", "_kinds", "_config", "_backends", "_operator", "_layer_base", "_layers"]
ANYWHERE = {"_caches", "_limits", "_torch_private", "_version", "_warnings"}


def imports(path):
    """Those at run time: an import for type checking lies inside an `if`."""
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[:5])
def test_imports_only_go_down(layer):
    found = {
        name.split(".")[1]
        for path in (ROOT / "lri_cuda" / layer).glob("*.py")
        for name in imports(path)
        if name.startswith("lri_cuda")
    }
    assert found and found <= {*LAYERS[: LAYERS.index(layer) + 1], *ANYWHERE}


def test_the_reference_shares_no_code():
    assert not [name for path in (ROOT / "python_ref").glob("*.py") for name in imports(path) if "lri_cuda" in name]


def test_an_unknown_kind_pooling_or_path_fails(monkeypatch):
    layer = SLRIConv3d(1, 1, 3)
    operands, config = Operands(torch.zeros(1, 1, 3, 3, 3), *layer._filters(), None, None), layer._config("none")
    with pytest.raises(ValueError, match="kind must be one of"):
        torch.ops.lri_cuda.conv(*operands, *config._replace(kind="new"))
    problem = calls.prepare(operands, config).problem
    with pytest.raises(ValueError, match="no pooling named 'new'"):
        problem.target.module.why_not(problem.fields("direct", torch.float32) | {"pooling": "new"}, -1)
    monkeypatch.setattr(paths, "_forced", "new")
    with pytest.raises(ValueError, match="_LRI_CUDA_PATH must be one of"):
        layer(operands.input)
