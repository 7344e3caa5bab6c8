"""Checks a pass against another on the user's own GPU, before it first runs a layer there.

The layer keeps its settings, and so the shape of its blocks, but gets small fixed volumes and parameters.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np
import torch
from torch import Tensor

from lri_cuda._config import Operands
from lri_cuda._paths.apart import run_apart
from lri_cuda._paths.device import Device
from lri_cuda._paths.kernels import Kernels
from lri_cuda._paths.passes import BACKWARD, FORWARD, Pass
from lri_cuda._paths.problem import Problem, Wanted
from lri_cuda._warnings import warn_once

# Each way of reading and writing memory has a volume, which spans several tiles.
_VOLUMES = (
    ((5, 9, 19), torch.contiguous_format),
    ((3, 9, 24), torch.contiguous_format),
    ((3, 9, 24), torch.channels_last_3d),
)
# Three times the usual error, relative to the values' root mean square: of the output, and of a gradient.
_LIMITS = {torch.bfloat16: (0.012, 0.018), torch.float16: (0.0015, 0.0024)}
_OUTLIER = 3  # a single error may be this many times the limit, relative to the largest value
_OTHER_WINNERS = 0.1  # the share that may differ. In bfloat16, about 1% of them tie to within its rounding
_FEWEST_FILTERS = 8  # with fewer, the error of the coefficients' gradient would be a matter of luck

# These outlive the plans, so that a layer is checked once.
passed: set[Hashable] = set()
failed: dict[Hashable, str] = {}  # with what went wrong


def _mismatch(name: str, actual: Tensor, expected: Tensor, limit: float) -> Iterator[str]:
    error = actual.float() - expected
    size = max(float(error.norm() / expected.norm()), float(error.abs().max() / expected.abs().max()) / _OUTLIER)
    if not size <= limit:
        yield f"{name} is off by {size:.2%}"


def _operands(problem: Problem, filters: int, grid: tuple[int, ...], layout: torch.memory_format) -> Operands:
    rng = np.random.default_rng(0)  # PyTorch's generators are the user's
    shapes = (1, problem.channels, *grid), (filters, problem.channels, *problem.pair_shape), (filters, 9), (filters,)
    x, *parameters = (torch.from_numpy(rng.standard_normal(shape, np.float32)).to(problem.location) for shape in shapes)
    return Operands._make([x.to(problem.dtype, memory_format=layout), *parameters, None])


def _mismatches(tested: dict[str, Pass], trusted: dict[str, Pass], problem: Problem, device: Device) -> Iterator[str]:
    filters = max(problem.filters, _FEWEST_FILTERS)
    config = problem.config._replace(out_channels=filters, padding=(1,) * 6, reduce="none")
    output_limit, gradient_limit = _LIMITS[problem.dtype]
    for grid, layout in _VOLUMES:
        half = _operands(problem, filters, grid, layout)
        full = half._replace(input=half.input.float())
        small, reference = Problem(half, config), Problem(full, config)
        shape, winner_dtype = small.winner_layout
        winner, expected_winner = (half.input.new_empty(shape, dtype=winner_dtype) for _ in range(2))
        output = Kernels(tested[FORWARD], small, device).forward(half, winner)
        expected = Kernels(trusted[FORWARD], reference, device).forward(full, expected_winner)
        yield from _mismatch("the output", output, expected, output_limit)
        if (share := float((winner != expected_winner).float().mean())) > _OTHER_WINNERS:
            yield f"{share:.0%} of the winning orientations differ"

        upstream = torch.from_numpy(np.random.default_rng(1).standard_normal(shape, np.float32)).to(output)
        backward, everything = Kernels(tested[BACKWARD], small, device), Wanted(True, True, True)
        references = Kernels(trusted[BACKWARD], reference, device).backward(full, upstream, winner, everything, False)
        for wanted in (everything, Wanted(weight=True)):  # a first layer has a kernel of its own for the second
            gradients = backward.backward(half, upstream, winner, wanted, True)
            for name, actual, right in zip(Wanted._fields, gradients, references, strict=True):
                if actual is not None and right is not None:
                    yield from _mismatch(f"the gradient of the {name}", actual, right, gradient_limit)


def _first_mismatch(tested: dict[str, Pass], trusted: dict[str, Pass], problem: Problem, device: Device) -> str:
    try:
        return next(_mismatches(tested, trusted, problem, device), "")
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        return str(error)


def passes_check(tested: dict[str, Pass], trusted: dict[str, Pass], problem: Problem, device: Device) -> bool:
    """The passes are given by their direction. After one mismatch, no further layer passes on that device."""
    name, config = tested[FORWARD].name, problem.config
    place = name, device.module, device.number
    settings = config.size, config.stride, config.absolute, config.rotations
    layer = problem.dtype, problem.channels, problem.filters, settings
    if place not in failed and (place, layer) not in passed:
        if mismatch := run_apart(
            lambda: _first_mismatch(tested, trusted, problem, device), problem.location, "checks its kernels"
        ):
            failed[place] = (
                f"the {name} kernels failed their check on {problem.location}: in {problem.dtype}, "
                f"from {problem.channels} to {problem.filters} channels, {mismatch}"
            )
            warn_once(f"lri-cuda: using slower kernels, because {failed[place]}. Please report this")
        else:
            passed.add((place, layer))
    return (place, layer) in passed
