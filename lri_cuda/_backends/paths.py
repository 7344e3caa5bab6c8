"""The ordered table of paths. Each says why it can't run a problem, and what it would cost."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import NamedTuple

from lri_cuda._backends import costs, extension
from lri_cuda._backends.problem import Problem
from lri_cuda._geometry.tables import moment_entries
from lri_cuda._warnings import warn_once

# For tests and benchmarks: the name of a path that is taken wherever it can run.
_forced = os.environ.get("_LRI_CUDA_PATH", "")


class Path(NamedTuple):
    name: str
    why_not: Callable[[Problem], str]  # empty if it can run the problem
    cost: Callable[[Problem], float]
    slow: str = ""  # what the warning calls it. A slow path is taken only where no earlier one can run


def _kernels_refuse(name: str) -> Callable[[Problem], str]:
    def why_not(problem: Problem) -> str:
        module, device = problem.target.module, problem.target.device
        reason, config = extension.why_not_native(problem.device), problem.config
        has_shells = name in ("moments", "mixed") and config.record.filters.steerable
        if not reason and has_shells and moment_entries(config.geometry.kernel, config.degree) > 1 << 22:
            reason = "the shells' table would be too large"
        return reason or module.why_not(problem.fields(name, problem.dtype), device)

    return why_not


PLAIN = Path("plain", lambda problem: "", costs.direct, slow="plain PyTorch path")
PATHS = (
    Path("direct", _kernels_refuse("direct"), costs.direct),
    Path("moments", _kernels_refuse("moments"), costs.moments),
    Path("mixed", _kernels_refuse("mixed"), costs.mixed),
    Path("general", _kernels_refuse("general"), costs.direct, slow="general CUDA kernels"),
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


def forward_path(problem: Problem, chosen: Path) -> Path:
    """All fused paths keep the same winners, so the two passes need not share one."""
    direct = chosen.name == "moments" and not _forced and costs.forward_is_cheaper_direct(problem)
    return PATHS[0] if direct else chosen
