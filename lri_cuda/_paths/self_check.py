"""Checks a pass against another on the user's own GPU, before it first runs a layer there.

The layer keeps its settings, and so the shape of its blocks, but gets small fixed volumes and parameters.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from lri_cuda._config import Config, Operands
from lri_cuda._paths import kept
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
# Float32 has more room, since one output near a ReLU's kink or a bispectrum near 0 can move a gradient.
_LIMITS = {torch.float32: (1e-4, 2e-3), torch.bfloat16: (0.012, 0.018), torch.float16: (0.0015, 0.0024)}
_OUTLIER = 3  # a single error may be this many times the limit, relative to the largest value
_OTHER_WINNERS = 0.1  # the share that may differ. In bfloat16, about 1% of them tie to within its rounding

# These outlive the plans, so that a layer is checked once.
passed: set[Hashable] = set()
failed: dict[Hashable, str] = {}  # with what went wrong


def _mismatch(name: str, actual: Tensor, expected: Tensor, limit: float) -> Iterator[str]:
    error = actual.float() - expected
    size = max(float(error.norm() / expected.norm()), float(error.abs().max() / expected.abs().max()) / _OUTLIER)
    if not size <= limit:
        yield f"{name} is off by {size:.2%}"


def _noise(rng: np.random.Generator, shape: Sequence[int], location: torch.device) -> Tensor:
    return torch.from_numpy(rng.standard_normal(shape, np.float32)).to(location)  # PyTorch's generators are the user's


def _operands(problem: Problem, config: Config, grid: tuple[int, ...], layout: torch.memory_format) -> Operands:
    noise = functools.partial(_noise, np.random.default_rng(0), location=problem.location)
    return Operands(
        noise((1, problem.channels, *grid)).to(problem.dtype, memory_format=layout),
        noise((config.filters, problem.channels, *problem.pair_shape)),
        noise((config.filters, (config.degree + 1) ** 2)) if problem.kind.steered else None,
        noise((config.out_channels,)),
        noise((1, 1, *config.window.output_grid(grid))) > 0 if problem.masked else None,
    )


def _mismatches(tested: dict[str, Pass], trusted: dict[str, Pass], problem: Problem, device: Device) -> Iterator[str]:
    outputs = max(problem.config.out_channels, tested[FORWARD].fewest_checked_outputs)
    config = problem.config._replace(out_channels=outputs, padding=tuple(side // 2 for side in problem.config.size) * 2)
    config = config if config.pooled else config._replace(reduce="none")
    output_limit, gradient_limit = _LIMITS[problem.dtype]
    # A first layer has a kernel of its own for the last of these.
    everything, parameters = Wanted(True, True, problem.kind.steered), Wanted(False, True, problem.kind.steered)
    for grid, layout in _VOLUMES:
        half = _operands(problem, config, grid, layout)
        full = half._replace(input=half.input.float())
        small, reference = Problem(half, config), Problem(full, config)
        shape, winner_dtype = small.winner_layout
        winner, expected_winner = (half.input.new_empty(shape, dtype=winner_dtype) for _ in range(2))
        room = kept.room(config, small.input_shape, on_gpu=True)
        responses = None
        if grid == _VOLUMES[0][0]:  # the other volumes have their responses computed again
            _, responses = kept.parts(half.input.new_zeros(room, dtype=torch.float64), room, batch=1)
        output = Kernels(tested[FORWARD], small, device).forward(half, winner, responses)
        expected = Kernels(trusted[FORWARD], reference, device).forward(full, expected_winner)
        yield from _mismatch("the output", output, expected, output_limit)
        if (share := float((winner != expected_winner).float().mean())) > _OTHER_WINNERS:
            yield f"{share:.0%} of the winning orientations differ"

        upstream = _noise(np.random.default_rng(1), small.result_shape, problem.location).to(problem.dtype)
        backward = Kernels(tested[BACKWARD], small, device)
        references = Kernels(trusted[BACKWARD], reference, device).backward(full, upstream, winner, everything, False)
        for wanted in filter(functools.partial(tested[BACKWARD].gives, small), (everything, parameters)):
            gradients = backward.backward(half, upstream, winner, wanted, True, responses)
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
    layer = problem.dtype, problem.channels, problem.pair_shape, problem.masked, config._replace(padding=())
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
