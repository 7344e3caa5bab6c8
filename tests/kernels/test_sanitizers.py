"""Under ASan and UBSan, no call crashes or overruns a buffer."""

import os

import pytest

from tests.support import builds
from tests.support.narrow_cases import NARROW
from tests.support.tensor_core_cases import TENSOR_CORES

pytestmark = pytest.mark.slow


def test_fuzzed_calls_under_the_sanitizers():
    result = builds.run_sanitized("-m", "tests.support.fuzz", "1000", os.environ.get("LRI_CUDA_FUZZ", "60"))
    assert "all agree, on lanes16" in result.stdout, result.stdout[-50:] + result.stderr[-4000:]


def test_the_pass_from_the_winners_under_the_sanitizers():
    result = builds.run_sanitized("-m", "tests.support.winners_cases")
    assert "all agree, on lanes16" in result.stdout, result.stderr[-4000:]


def test_the_emulated_cuda_kernels_under_the_sanitizers():
    result = builds.run_sanitized(
        "-m",
        "tests.support.cuda_cases",
        "-",
        "halo",
        "ragged",
        "wide pool",
        "masked free pool",
        "general",
        "nodule",
        "energies",
        "strided",
        "even",
        "free",
        "mostly padding",
        *TENSOR_CORES,
        *NARROW,
    )
    assert "all agree" in result.stdout, result.stderr[-4000:]
