"""The CPU's mixed passes, in csrc/cpu/mixed. Each SIMD lane is a filter."""

from __future__ import annotations

from lri_cuda._paths import mixing
from lri_cuda._paths.passes import BACKWARD, FORWARD


class Mixed(mixing.Mixed):
    family, backend = "cpu_mixed", "cpu"


PASSES = [Mixed(FORWARD), Mixed(BACKWARD)]
