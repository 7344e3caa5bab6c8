"""Cases aimed at the CUDA kernels.

`python -m tests.support.cuda_cases WHERE [NAME...]` runs some on the GPU (`cuda`), or in `_lri_cuda`'s emulator (`-`).
"""

import sys
import warnings
from contextlib import nullcontext
from dataclasses import replace

import torch

from lri_cuda import GLRIConv3d, GRIPool3d, SLRIConv3d, SRIPool3d, SSBConv3d, SSEConv3d
from lri_cuda._paths import device, extension
from tests.support import interpolation
from tests.support.cases import LAYERS, Case, passes_of
from tests.support.comparison import compare
from tests.support.mixed_cases import MIXED, STENCILS
from tests.support.narrow_cases import NARROW
from tests.support.tensor_core_cases import TENSOR_CORES
from tools import emulator


def _case(layer, inputs, outputs, size, grid, pooling="", mask="", batch=1, path="direct", **arguments):
    arguments |= {"in_channels": inputs, "out_channels": outputs, "kernel_size": size}
    return Case(layer, arguments, (batch, inputs, *grid), pooling, mask, path=path)


def on_one_pass(case):
    """The case, forced onto one of the passes that can run it. Over the seeds, each layer gets each pass."""
    able = passes_of(case, "cuda") or ["general"]
    return replace(case, path=able[case.seed // len(LAYERS) % len(able)])


def either(seed, first, second):
    """Over the seeds, each layer gets both."""
    return (first, second)[(seed + seed // len(LAYERS)) % 2]


# Together they reach every kernel that dispatch can choose.
VARIANTS = [
    *(
        _case(SLRIConv3d, 2, 5, 3, (3, 4, 5), max_degree=n, padding=1, path=path)
        for n in range(5)
        for path in ("direct", "moments")
    ),
    *(_case(SLRIConv3d, 2, 3, 3, (3, 4, 5), max_degree=n, padding=1) for n in (5, 6)),
    _case(SLRIConv3d, 2, 5, 3, (3, 4, 5), max_degree=7, padding=1, path="general"),
    *(
        _case(GLRIConv3d, 2, 3, 3, (4, 4, 5), rotations=count, mirrors=mirrors, padding=1, path=path)
        for count in (4, 24)
        for mirrors in (False, True)
        for path in ("direct", "general")
    ),
    *STENCILS,
]

# Several tiles, colours, channel batches and filter blocks, with ragged ends.
SHAPED = {
    "halo": _case(SLRIConv3d, 2, 3, 5, (11, 10, 19), padding=2),
    "texture": _case(SLRIConv3d, 1, 2, 7, (17, 15, 16), rotations=72, batch=2),
    "nodule": _case(SSEConv3d, 1, 12, 9, (27, 13, 29), max_degree=2, stride=2),
    "three colours": _case(SSEConv3d, 1, 2, (3, 3, 13), (3, 5, 40), max_degree=1),
    "many taps": _case(SLRIConv3d, 1, 1, 13, (13, 14, 15), max_degree=1),
    "many filters": _case(SSEConv3d, 6, 22, 3, (2, 4, 11), padding=1, groups=2, batch=2),
    "moments": _case(SLRIConv3d, 11, 35, 3, (3, 9, 10), padding=1, path="moments"),
    "wide pool": _case(SRIPool3d, 4, 9, 3, (12, 4, 11), mask="weights", path="moments"),
    "masked": _case(SLRIConv3d, 2, 2, 3, (36, 19, 20), "relu", "bool", rotations=144),
    "masked free pool": _case(GRIPool3d, 1, 2, 4, (22, 12, 12), mask="bool", batch=2),
    "general": _case(SLRIConv3d, 2, 2, 3, (11, 5, 20), max_degree=7, stride=(1, 1, 2), padding=1, path="general"),
    "bispectrum": _case(SSBConv3d, 2, 20, 5, (6, 7, 11), max_degree=4, padding=1),
    "mirrors": _case(SLRIConv3d, 2, 3, 5, (6, 9, 7), rotations=96, mirrors=True),
    **MIXED,
}


NAMES = [*TENSOR_CORES, *NARROW, *SHAPED]
assert len(NAMES) == len({*NAMES})


def compare_named(name, where="cpu"):
    if name not in TENSOR_CORES:
        return compare((SHAPED | NARROW)[name], torch.float32, where)
    compare(TENSOR_CORES[name], either(list(TENSOR_CORES).index(name), torch.float16, torch.bfloat16), where)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "lri-cuda. using the slower general")
    on_gpu, names = sys.argv[1] == "cuda", sys.argv[2:] or NAMES
    where = "cuda" if on_gpu else "cpu"
    for name in names:
        number = emulator.SM_75 if name in SHAPED else emulator.SM_90
        with nullcontext() if on_gpu else emulator.running(extension.native, number):
            if name in SHAPED or device.describe(torch.empty(0, device=where).device).capability >= 80:
                compare_named(name, where)
    with nullcontext() if on_gpu else emulator.running(extension.native):
        interpolation.check_every_type(where)
    print("all agree")
