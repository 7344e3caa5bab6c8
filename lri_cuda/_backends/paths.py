"""The ordered table of paths. Each says why it can't run a problem, and what it would cost."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import NamedTuple

from lri_cuda._backends import extension
from lri_cuda._backends.problem import Problem
from lri_cuda._warnings import warn_once

# For tests and benchmarks: the name of a path that is taken wherever it can run.
_forced = os.environ.get("_LRI_CUDA_PATH", "")


class Path(NamedTuple):
    name: str
    why_not: Callable[[Problem], str]  # empty if it can run the problem
    cost: Callable[[Problem], float]  # instructions for one output voxel of one group, roughly
    slow: str = ""  # what the warning calls it. A slow path is taken only where no earlier one can run


def _kernels_refuse(name: str) -> Callable[[Problem], str]:
    def why_not(problem: Problem) -> str:
        module, device = problem.target.module, problem.target.device
        return extension.why_not_native(problem.device) or module.why_not(problem.fields(name, problem.dtype), device)

    return why_not


def _direct_cost(problem: Problem) -> float:
    return problem.channels * problem.filters * problem.config.record.filters.work(problem.config).direct


def _moments_cost(problem: Problem) -> float:
    config, channels, filters = problem.config, problem.channels, problem.filters
    work = config.record.filters.work(config)
    if problem.on_gpu:  # a warp takes a channel, and then a few filters; with fewer of either, warps idle
        idle = 1 if filters >= 8 and channels >= 4 else 32
        return idle * channels * (work.moments / 8 + filters * work.mix / 2)
    if config.size == (3, 3, 3) and config.degree <= 2:  # these moments have a kernel of their own
        return channels * filters * work.mix / 2
    return channels * (1.5 * work.moments + filters * work.mix)


def _mixed_cost(problem: Problem) -> float:
    return 1e30


PLAIN = Path("plain", lambda problem: "", _direct_cost, slow="plain PyTorch path")
PATHS = (
    Path("direct", _kernels_refuse("direct"), _direct_cost),
    Path("moments", _kernels_refuse("moments"), _moments_cost),
    Path("mixed", _kernels_refuse("mixed"), _mixed_cost),
    Path("general", _kernels_refuse("general"), _direct_cost, slow="general CUDA kernels"),
    PLAIN,
)


def warn_of(path: Path, reason: str) -> None:
    warn_once(f"lri-cuda: using the slower {path.slow}, because {reason}")


def choose(problem: Problem) -> tuple[Path, str]:
    """The cheapest fast path that can run, or else the first slow one, with the reason for it."""
    if _forced:
        named = {path.name: path for path in PATHS}
        if _forced not in named:
            raise ValueError(f"_LRI_CUDA_PATH must be one of {', '.join(named)}, got {_forced!r}")
        if not named[_forced].why_not(problem):
            return named[_forced], "_LRI_CUDA_PATH asks for it"
    for path in sorted(PATHS, key=lambda path: float("inf") if path.slow else path.cost(problem)):
        if not path.why_not(problem):
            return path, PATHS[0].why_not(problem) if path.slow else ""
    raise AssertionError("the last path runs everything")
