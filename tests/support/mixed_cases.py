"""Cases aimed at the mixed passes, on either back end."""

from lri_cuda import Ball, GLRIConv3d, SLRIConv3d, SSBConv3d, SSEConv3d
from tests.support.cases import Case


def _case(layer, inputs, outputs, size, grid, pooling="", mask="", batch=1, frozen=(), **arguments):
    arguments |= {"in_channels": inputs, "out_channels": outputs, "kernel_size": size}
    return Case(layer, arguments, (batch, inputs, *grid), pooling, mask, frozen, path="mixed")


BOXES = [(3, 2), ((1, 3, 3), 2), (4, 3), (5, 2), (5, 3)]

# One for each stencil.
STENCILS = [
    *(_case(SLRIConv3d, 3, 5, size, (4, 5, 6), max_degree=degree, padding=1) for size, degree in BOXES),
    *(_case(SLRIConv3d, 3, 5, (2, 3, 3), (3, 4, 4), max_degree=degree, padding=1) for degree in range(5)),
    *(_case(GLRIConv3d, 3, 5, k, (3, 4, 4), rotations=count, padding=1) for k, count in ((3, 4), (3, 24), (2, 24))),
]

# Several blocks, tiles and runs, with ragged ends.
MIXED = {
    "ragged": _case(SLRIConv3d, 11, 19, 3, (5, 6, 11), padding=1, batch=2),
    "long rows": _case(SLRIConv3d, 3, 4, 3, (1, 3, 75), padding=1, rotations=144),
    "energies": _case(SSEConv3d, 6, 2 * 52, 5, (2, 5, 9), max_degree=2, padding=2, groups=2),
    "strided": _case(SLRIConv3d, 4, 9, 3, (8, 7, 20), stride=(2, 3, 2), padding=1, separable=True),
    "even": _case(SSEConv3d, 3, 7, 4, (5, 6, 10), "relu", "weights", padding="same", batch=2),
    "slices": _case(SLRIConv3d, 3, 17, (1, 3, 3), (2, 9, 10), "relu", "bool", max_degree=2, dilation=(1, 2, 1)),
    "ball": _case(SLRIConv3d, 2, 3, Ball(1.5, knots=2), (4, 3, 5), padding="same", max_degree=1, absolute=False),
    "free": _case(GLRIConv3d, 5, 18, 4, (5, 4, 10), padding=1, stride=(1, 1, 2)),
    "mixed bispectrum": _case(SSBConv3d, 3, 88, 3, (3, 4, 10), padding=1),
    "mixed mirrors": _case(SLRIConv3d, 3, 9, 3, (3, 5, 9), padding=1, mirrors=True, absolute=False),
    "depthwise": _case(SLRIConv3d, 19, 19, 5, (5, 6, 10), padding=2, groups=19, max_degree=2, batch=2),
    "depthwise energies": _case(SSEConv3d, 16, 48, 3, (4, 3, 9), "relu", "bool", padding=1, groups=16),
    "mostly padding": _case(SLRIConv3d, 2, 3, 3, (2, 2, 2), padding=5, stride=3, frozen=("coefficients",)),
}
