import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from lri_cuda import _extension, _native

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(autouse=True)
def fresh_state():
    torch.manual_seed(0)
    _extension._warned.clear()
    _native._calls.clear()


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("LRI_CUDA_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no test data in {folder}: set LRI_CUDA_DATA")
    return folder


@pytest.fixture(params=_extension.extension.simd_variants())
def simd(request, monkeypatch):
    monkeypatch.setattr(_extension, "simd", lambda: request.param)


@pytest.fixture(params=[False, True], ids=["direct", "moments"])
def strategy(request, monkeypatch):
    monkeypatch.setattr(_native, "prefers_moments", lambda config, *_: request.param and config.kind != "g_lri")


@pytest.fixture
def threads():
    """Sets the number of threads, for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
