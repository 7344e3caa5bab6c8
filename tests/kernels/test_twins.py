"""The host's twins of the tensor cores' instructions, against nvcc's own `wmma` code."""

import ctypes
import itertools
import re

import pytest
import torch

from tools import instrumented
from tools.interpreter import Interpreter

pytestmark = [pytest.mark.xdist_group("machine code"), pytest.mark.slow]
# nvcc loads bfloat16 from shared memory as it does from global memory.
PROBES = [
    (dtype, a_by_rows, shared)
    for dtype, a_by_rows, shared in itertools.product((torch.float16, torch.bfloat16), (True, False), (True, False))
    if dtype is torch.float16 or not shared
]


def wrong_products(machine):
    wrong = []
    for dtype, a_by_rows, shared in PROBES:
        a, b, c = torch.randint(-9, 9, (3, 16, 16)).float()
        expected = a @ b + c
        stored = [each.to(dtype).contiguous() for each in ((a, b.T) if a_by_rows else (a.T, b))]
        pointers = (ctypes.c_void_p(each.data_ptr()) for each in (*stored, c))
        machine.library.multiply(*pointers, dtype is torch.bfloat16, a_by_rows, shared)
        if not torch.equal(c, expected):
            wrong.append((dtype, a_by_rows, shared))
    return wrong


def test_they_give_exact_products(toolkit):
    machine = Interpreter(toolkit, instrumented.probes(toolkit))
    used = set(re.findall(r"HMMA\S+|LDSM\.16\.MT?88|MOVM|LDGSTS", "".join(machine.listings.values())))
    assert used == {"HMMA.16816.F32", "HMMA.16816.F32.BF16", "LDSM.16.M88", "LDSM.16.MT88", "MOVM", "LDGSTS"}
    assert len(PROBES) == len(machine.listings) == 6
    assert wrong_products(machine) == []


@pytest.mark.parametrize("name", instrumented.TWIN_FAULTS)
def test_a_planted_fault_is_caught(name, toolkit):
    assert wrong_products(Interpreter(toolkit, instrumented.probes(toolkit, name)))


def test_a_copy_that_is_not_awaited_gives_nan(toolkit):
    machine = Interpreter(toolkit, instrumented.probes(toolkit))
    for symbol, listing in machine.listings.items():
        machine.define(symbol, re.sub(r" DEPBAR[^;]*", " NOP ", listing))
    assert wrong_products(machine) == [probe for probe in PROBES if probe[2]]
