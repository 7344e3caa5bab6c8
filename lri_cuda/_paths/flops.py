"""The multiply-adds that a layer needs. Folding's additions and recomputing are not counted."""

from __future__ import annotations

import math

from lri_cuda._config import Config
from lri_cuda._geometry.rotations import rotation_set


def multiply_adds(config: Config, channels: int, input_gradient: bool, weight_gradient: bool) -> tuple[int, int]:
    """For one output voxel, forward and backward, on the path that needs fewest."""
    kind, cosets = config.record, rotation_set(config.rotations).cosets
    work, pairs = kind.filters.multiply_adds(config.geometry), channels * config.filters // config.groups
    # Each path's work apart from the weights, and with them. Of free kernels, only the winner has a gradient.
    paths = [(0, pairs * work.direct), (config.filters * work.stencil, pairs * work.maps * math.prod(config.stride))]
    if not kind.filters.steerable:
        return min(map(sum, paths)), pairs * work.maps * (input_gradient + weight_gradient)
    shared, each = min(*paths, (channels * work.moments, pairs * work.mix), key=sum)
    forward = shared + each + config.filters * kind.pooling.multiply_adds(config.degree, cosets)
    return forward, weight_gradient * each + input_gradient * (shared + each)
