"""CUDA's mixed passes in TF32 and in float16, on the emulator. test_cuda_device.py repeats these on a GPU."""

import pytest
import torch

from tests.support import precision
from tests.support.comparison import compare
from tests.support.mixed_cases import MIXED
from tools import emulator


@pytest.fixture(autouse=True)
def emulated():
    with emulator.running(emulator.emulator(), emulator.SM_90):
        yield


@pytest.fixture
def tf32_products(monkeypatch):
    """The host's products round their operands to TF32's 11 bits, as a GPU's do where that is allowed."""

    def rounded(tensor):
        return ((tensor.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)

    bmm, baddbmm = torch.bmm, torch.baddbmm
    monkeypatch.setattr(torch, "bmm", lambda a, b, **options: bmm(rounded(a), rounded(b), **options))
    monkeypatch.setattr(torch, "baddbmm", lambda c, a, b, **options: baddbmm(c, rounded(a), rounded(b), **options))


@pytest.mark.parametrize("name", precision.TF32_CASES)
def test_tf32_stays_within_its_rounding(name, tf32_products, matmul_precision):
    with pytest.raises(AssertionError, match="is off by"):  # so the products do round
        compare(MIXED[name], torch.float32)
    matmul_precision("tf32")
    compare(MIXED[name], torch.float32)


@pytest.mark.parametrize("name", precision.LARGE_VALUES)
def test_float16_is_finite_where_conv3d_is(name):
    precision.check_large_values(name, "cpu")


def test_a_depthwise_gradient_whose_terms_overflow_float16():
    precision.check_large_terms("cpu")
