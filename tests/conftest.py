import contextlib
import os
from pathlib import Path

import pytest
import torch

from lri_cuda import _warnings
from lri_cuda._paths import calls, choose, extension
from tests.support.cases import FAST
from tools import emulator
from tools.cuda_toolkit import find_toolkit

with contextlib.suppress(ImportError):  # `make gpu-check` does without it
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
    settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(autouse=True)
def fresh_state():
    torch.manual_seed(0)
    _warnings._warned.clear()
    calls.plans.clear()


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("LRI_CUDA_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") and str(folder) != "none" else pytest.skip)(
            f"no test data in {folder}: set LRI_CUDA_DATA"
        )
    return folder


@pytest.fixture(params=extension.native.simd_variants())
def simd(request, monkeypatch):
    monkeypatch.setattr(extension, "simd", lambda: request.param)


@pytest.fixture(params=FAST)
def path(request, monkeypatch):
    """Forces each fast pass in turn, in both directions. One that can't run the layer raises."""
    monkeypatch.setattr(choose, "forced", choose.Forced.parse(request.param))


@pytest.fixture(params=["cpu", "emulated"])
def backend(request):
    """The emulated GPU is the one with more shared memory, in which every pass fits."""
    emulated = request.param == "emulated"
    with emulator.running(emulator.emulator(), emulator.SM_90) if emulated else contextlib.nullcontext():
        yield request.param


@pytest.fixture
def races():
    """A launch on the emulator fails if it has a race."""
    emulator.check_races(emulator.emulator())
    yield
    emulator.check_races(emulator.emulator(), False)


@pytest.fixture(scope="session")
def toolkit():
    if (found := find_toolkit()) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no nvcc")
    return found


@pytest.fixture
def threads():
    """Sets the number of threads, for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def matmul_precision():
    """Sets the precision of CUDA's float32 matrix products, for one test."""
    matmul = torch.backends.cuda.matmul
    before = matmul.fp32_precision
    yield lambda value: setattr(matmul, "fp32_precision", value)
    matmul.fp32_precision = before
