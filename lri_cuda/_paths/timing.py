"""Under `torch.backends.cudnn.benchmark`, times two passes on the user's GPU and keeps the faster."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import torch

from lri_cuda._config import Operands
from lri_cuda._paths.apart import is_capturing, run_apart
from lri_cuda._paths.device import Device
from lri_cuda._paths.kernels import Kernels
from lri_cuda._paths.passes import FORWARD, Pass
from lri_cuda._paths.problem import Problem, Wanted

_REPEATS = 3  # after one to warm up
_PERIOD = 4099  # of the timed noise
_MOST_VALUES = 1 << 26  # of the timed input or output. A larger layer is timed on fewer samples, then fewer planes

# It outlives the plans: the passes round differently, so a choice must never change.
fastest: dict[Hashable, Pass] = {}


def seconds(work: Callable[[], object], location: torch.device) -> float:
    """With the host's share, which decides for a small layer."""
    times = []
    for _ in range(1 + _REPEATS):
        start = time.perf_counter()
        work()
        if location.type == "cuda":
            torch.cuda.synchronize(location)
        times.append(time.perf_counter() - start)
    return min(times[1:])


def _timed_shape(problem: Problem) -> tuple[int, ...]:
    values = max(
        problem.channels * math.prod(problem.input_grid), problem.config.out_channels * math.prod(problem.grid)
    )
    depth = problem.input_grid[0]
    planes = min(depth, max(depth * _MOST_VALUES // values, problem.config.size[0]))
    return min(problem.batch, max(_MOST_VALUES // values, 1)), problem.channels, planes, *problem.input_grid[1:]


def _race(rivals: Sequence[Pass], problem: Problem, device: Device, wanted: Wanted) -> Pass:
    rng = np.random.default_rng(0)  # PyTorch's generators are the user's

    def repeated(values: np.ndarray, shape: Sequence[int], dtype: torch.dtype) -> torch.Tensor:
        count = math.prod(shape)
        return torch.from_numpy(values).to(problem.location, dtype).repeat(-(-count // _PERIOD))[:count].view(shape)

    def noise(*shape: int, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        return repeated(rng.standard_normal(_PERIOD), shape, dtype)

    x = noise(*_timed_shape(problem), dtype=problem.dtype)
    weight = noise(problem.filters, problem.channels, *problem.pair_shape)
    coefficients = noise(problem.filters, (problem.config.degree + 1) ** 2) if problem.kind.steered else None
    operands = Operands(x, weight, coefficients, None, None)
    timed = Problem(operands, problem.config._replace(reduce="none"))
    shape, dtype = timed.winner_layout
    winner = repeated(1 + rng.integers(2 * len(problem.rotations.order), size=_PERIOD), shape, dtype)
    upstream = None if rivals[0].direction == FORWARD else noise(*timed.result_shape, dtype=problem.dtype)

    def time_of(each: Pass) -> float:
        kernels = Kernels(each, timed, device)
        if upstream is None:
            return seconds(lambda: kernels.forward(operands, winner), problem.location)
        return seconds(lambda: kernels.backward(operands, upstream, winner, wanted, False), problem.location)

    return min(rivals, key=time_of)


def faster_of(rivals: Sequence[Pass], problem: Problem, device: Device, wanted: Wanted) -> Pass:
    """The first of them stays where nothing can be timed: in a graph's capture, and without the memory for it."""
    # Without the batch, on which a sample's result may not depend.
    key = (
        *rivals,
        device,
        problem.config._replace(reduce="none"),
        problem.dtype,
        problem.channels,
        problem.input_grid,
        wanted,
    )
    if key not in fastest:
        fastest[key] = rivals[0]
        if not is_capturing(problem.location):
            with contextlib.suppress(torch.OutOfMemoryError):
                fastest[key] = run_apart(lambda: _race(rivals, problem, device, wanted), problem.location, "is timed")
    return fastest[key]
