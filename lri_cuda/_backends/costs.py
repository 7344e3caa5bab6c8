"""What a training step would cost on each path, in nanoseconds for one output voxel of one group.

Each is a count of work times a rate. The rates were fitted to steps of some thirty shapes, on two Zen 3 cores and on
an H200. Only their ratios matter. Inference takes the same forward pass as training, so that both give the same bits.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from lri_cuda._backends.problem import Problem


class Rates(NamedTuple):
    fold: float  # a tap of one input channel
    direct: float  # a multiply-add of a folded kernel
    moment: float  # of the basis
    mix: float  # of the moments' mix
    product: float  # of the mixed path's matrix product
    read: float  # one input voxel of one channel, on the direct and moments paths
    pool: float  # one response, there
    mixed_pool: float  # and on the mixed path
    box: float  # a tap of the octant and a response, in the stencil of a common box
    shells: float  # the same, in the stencil that reads tables
    turned_cube: float  # a tap of a free kernel of size 3
    turned: float  # of another size


_CPU = Rates(0.13, 0.07, 0.065, 0.035, 0.045, 5, 1.5, 1.0, 0.18, 0.8, 1.5, 8)
_GPU = Rates(0, 0.0008, 0.003, 0.0018, 0.00025, 0.02, 0.055, 0.013, 0.0009, 0.0082, 0.012, 0.025)
_LANES = {"": 16, "avx512": 16, "lanes16": 16, "avx2": 8, "portable": 4}  # filters that the mixed path takes at once


def _rates(problem: Problem) -> Rates:
    return _GPU if problem.on_gpu else _CPU


def _responses(problem: Problem) -> int:
    return (problem.config.degree + 1) ** 2 if problem.config.record.filters.steerable else 9


def _around_the_filters(problem: Problem) -> float:
    rates, inputs = _rates(problem), math.prod(map(min, problem.config.stride, problem.config.size))
    each = rates.read * inputs + rates.fold * math.prod(problem.config.size)
    return problem.channels * each + rates.pool * problem.filters * _responses(problem)


def direct(problem: Problem) -> float:
    work, rates = problem.config.record.filters.multiply_adds(problem.config.geometry), _rates(problem)
    return rates.direct * problem.channels * problem.filters * work.direct + _around_the_filters(problem)


def moments(problem: Problem) -> float:
    work, rates = problem.config.record.filters.multiply_adds(problem.config.geometry), _rates(problem)
    again = -(-problem.filters // 32) if problem.on_gpu else 1  # each block of filters takes its own moments
    each = rates.moment * work.moments * again + rates.mix * problem.filters * work.mix
    return problem.channels * each + _around_the_filters(problem)


def forward_is_cheaper_direct(problem: Problem) -> bool:
    """On the CPU, with a few filters: moments pay only in the backward pass, which uses them twice."""
    work = problem.config.record.filters.multiply_adds(problem.config.geometry)
    large = not problem.on_gpu and problem.config.size[2] > 3
    return large and problem.filters * work.direct < 1.3 * work.moments + 2 * problem.filters * work.mix


def mixed(problem: Problem) -> float:
    config, rates = problem.config, _rates(problem)
    work, fields = config.record.filters.multiply_adds(config.geometry), problem.fields("mixed", problem.dtype)
    inputs, lanes = math.prod(config.stride), _LANES[problem.target.simd]  # it mixes every input voxel
    if config.record.filters.steerable:
        stencil = (
            (rates.box if problem.target.module.marches(fields) else rates.shells)
            * fields["taps"]
            * _responses(problem)
        )
        stencil *= 2 if config.ball else 1  # a ball's tap lies in about twice as many shells
    else:
        stencil = (rates.turned_cube if config.size[0] == 3 else rates.turned) * work.maps
    each = (
        rates.mixed_pool * _responses(problem)
        + stencil * (1 + inputs) / 2
        + rates.product * (problem.channels + 4) * work.maps * inputs
    )
    return -(-fields["filters"] // lanes) * lanes * each * fields["groups"] / config.groups
