"""Cases aimed at the tensor-core kernels. Together they reach each way in which those read and write memory."""

from lri_cuda import SLRIConv3d
from tests.support.cases import Case


def _case(inputs, outputs, grid, batch=1, channels_last=False, frozen=(), **arguments):
    arguments = {"padding": 1, "absolute": False, "max_degree": 2, "rotations": 24} | arguments
    arguments |= {"in_channels": inputs, "out_channels": outputs, "kernel_size": 3}
    shape = batch, inputs, *grid
    return Case(SLRIConv3d, arguments, shape, frozen=frozen, path="tensor_cores", channels_last=channels_last)


TENSOR_CORES = {
    "whole cells": _case(32, 32, (3, 5, 16)),
    "whole cells, channels last": _case(16, 8, (4, 9, 20), channels_last=True, absolute=True),
    "nothing aligned": _case(11, 35, (2, 3, 19), mirrors=True),
    "odd channels last": _case(3, 5, (5, 2, 7), batch=2, channels_last=True, absolute=True, mirrors=True),
    "two teams, 64 channels": _case(40, 64, (2, 2, 8), separable=True),
    "two launches, channels last": _case(72, 40, (1, 2, 4), channels_last=True, bias=False),
    "stem": _case(1, 16, (6, 3, 24), frozen=("input",)),
    "other paddings": _case(8, 8, (3, 4, 8), padding=(0, 2, 3)),
    "strided": _case(32, 64, (3, 9, 16), stride=2),
    "strided, channels last": _case(8, 24, (4, 3, 40), stride=2, channels_last=True, absolute=True, mirrors=True),
    "strided, nothing aligned": _case(35, 5, (6, 4, 9), stride=2, padding=0, batch=2),
    "strided, other paddings": _case(2, 8, (4, 5, 8), stride=2, padding=(3, 2, 1), frozen=("coefficients",)),
}
