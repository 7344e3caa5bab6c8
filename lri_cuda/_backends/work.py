"""The multiply-adds that a layer needs. Folding's additions and recomputing are not counted."""

from __future__ import annotations

from lri_cuda._config import Config
from lri_cuda._geometry.rotations import rotation_set


def multiply_adds(config: Config, channels: int, input_gradient: bool, weight_gradient: bool) -> tuple[int, int]:
    """For one output voxel, forward and backward, by the cheaper of folded kernels and shell moments."""
    kind, cosets = config.record, rotation_set(config.rotations).cosets
    work, pairs = kind.filters.work(config), channels * config.filters // config.groups
    if not kind.filters.steerable:  # only the winner has a gradient
        return pairs * work.direct, pairs * work.direct // cosets * (input_gradient + weight_gradient)
    shared, each = min((0, pairs * work.direct), (channels * work.moments, pairs * work.mix), key=sum)
    forward = shared + each + config.filters * kind.pooling.multiply_adds(config.degree, cosets)
    return forward, weight_gradient * each + input_gradient * (shared + each)
