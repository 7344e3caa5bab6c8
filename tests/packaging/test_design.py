"""The package keeps the shape that docs/architecture.md gives it."""

import ast
import re

import pytest
import torch

from lri_cuda import SLRIConv3d
from lri_cuda._config import Operands
from lri_cuda._paths import calls, choose, device
from lri_cuda._paths.passes import RATES
from tests.packaging.test_compatibility import public_interface
from tools.native_build import ROOT

LAYERS = ["_geometry", "_kinds", "_config", "_paths", "_operator", "_layer_base", "_layers"]
ANYWHERE = {"_caches", "_limits", "_torch_private", "_validate", "_version", "_warnings"}


def imports(path):
    """All of them, also those inside functions and those for type checking."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def own_imports(folder):
    """The names that the files of a folder import from the package, without its own name."""
    found = {name for path in (ROOT / "lri_cuda" / folder).rglob("*.py") for name in imports(path)}
    return {name.removeprefix("lri_cuda.") for name in found if name.startswith("lri_cuda.")}


@pytest.mark.parametrize("layer", LAYERS[:5])
def test_imports_only_go_down(layer):
    found = {name.split(".")[0] for name in own_imports(layer)}
    assert found
    assert found <= {*LAYERS[: LAYERS.index(layer) + 1], *ANYWHERE}


def test_the_cohort_code_uses_the_library_through_its_public_names():
    found = {name for name in own_imports("_scans") if not name.startswith(("_scans.", "_validate"))}
    assert found
    assert found <= {name.removeprefix("lri_cuda.") for name in public_interface()}


def test_the_binding_names_no_family_and_no_pass():
    names = {each.name for each in choose.PASSES["forward"]} | {
        path.name for path in ROOT.glob("csrc/c[pu]*/*/") if any(path.glob("passes.c*"))
    }
    assert len(names) == 9
    text = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "csrc" / "binding").iterdir())
    assert [name for name in names if re.search(rf"\bk?{name}\b", text, re.IGNORECASE)] == []


def test_each_family_is_one_file_and_one_folder():
    folders = {f"{path.parent.name}_{path.name}" for path in ROOT.glob("csrc/c[pu]*/*/") if any(path.glob("passes.c*"))}
    assert {family.__name__.split(".")[-1] for family in choose.FAMILIES} == folders == set(RATES)


def test_the_reference_shares_no_code():
    assert not [name for path in (ROOT / "python_ref").glob("*.py") for name in imports(path) if "lri_cuda" in name]


def test_an_unknown_kind_or_pooling_fails():
    layer = SLRIConv3d(1, 1, 3)
    operands, config = Operands(torch.zeros(1, 1, 3, 3, 3), *layer._filters(), None, None), layer._config("none")
    with pytest.raises(ValueError, match="kind must be one of"):
        torch.ops.lri_cuda.conv(*operands, *config._replace(kind="new"))
    fields, where = (
        calls.prepare(operands, config).problem.fields(torch.float32),
        device.describe(operands.input.device),
    )
    with pytest.raises(ValueError, match="no pooling named 'new'"):
        where.module.assess("direct", "forward", fields | {"pooling": "new"}, where)
