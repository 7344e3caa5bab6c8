"""The lists of forward and backward passes, and the choice of the cheapest that can run."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from lri_cuda._paths import (
    cpu_bricks,
    cpu_mixed,
    cpu_winners,
    cuda_mixed,
    cuda_narrow,
    cuda_tensor_cores,
    cuda_tiles,
    self_check,
    timing,
)
from lri_cuda._paths.device import Device
from lri_cuda._paths.passes import BACKWARD, FORWARD, Assessment, Pass
from lri_cuda._paths.problem import Problem, Wanted
from lri_cuda._warnings import warn_once

FAMILIES = (cpu_bricks, cpu_mixed, cpu_winners, cuda_tiles, cuda_mixed, cuda_tensor_cores, cuda_narrow)
PASSES: dict[str, list[Pass]] = {
    direction: [each for family in FAMILIES for each in family.PASSES if each.direction == direction]
    for direction in (FORWARD, BACKWARD)
}
PLAIN = "plain"  # PyTorch's own operators, which run everything. They keep no winners, so they are in neither list
PLAIN_WORDS = "plain PyTorch path"


class Forced(NamedTuple):
    """For tests and benchmarks: the names of the passes that must run. An empty name leaves that choice free."""

    forward: str = ""
    backward: str = ""

    @staticmethod
    def parse(text: str) -> Forced:
        """One name for both directions, or two with a comma between them."""
        forward, comma, backward = text.partition(",")
        return Forced(forward, backward if comma else forward)


class RefusedError(ValueError):
    """A forced pass can't run the problem."""


forced = Forced.parse(os.environ.get("_LRI_CUDA_PATH", ""))


@contextmanager
def forcing(passes: str) -> Iterator[None]:
    """As `_LRI_CUDA_PATH` does for a whole process."""
    global forced
    before, forced = forced, Forced.parse(passes)
    try:
        yield
    finally:
        forced = before


def warn_of_slow(words: str, reason: str) -> None:
    warn_once(f"lri-cuda: using the slower {words}, because {reason}")


class Choice(NamedTuple):
    chosen: Pass | None  # None stands for plain PyTorch
    reason: str = ""  # if set, why a faster pass could not be taken

    def warn(self) -> None:
        if self.reason:
            words = PLAIN_WORDS if self.chosen is None else self.chosen.slow or f"{self.chosen.name} kernels"
            warn_of_slow(words, self.reason)


def _assess(each: Pass, problem: Problem, device: Device, wanted: Wanted) -> Assessment:
    return (
        each.assess(problem, device) if each.gives(problem, wanted) else Assessment("it doesn't give these gradients")
    )


def _forced_choice(name: str, passes: list[Pass], problem: Problem, device: Device, wanted: Wanted) -> Choice:
    because = "_LRI_CUDA_PATH asks for it"
    if name == PLAIN:
        return Choice(None, because)
    named = {each.name: each for each in passes}
    if name not in named:
        raise ValueError(f"_LRI_CUDA_PATH must name one of {', '.join([*named, PLAIN])} on this device, got {name!r}")
    if refusal := _assess(named[name], problem, device, wanted).refusal:
        raise RefusedError(f"_LRI_CUDA_PATH asks for the {named[name]} pass, but {refusal}")
    return Choice(named[name], because if named[name].slow else "")


def _both_directions(name: str, backend: str) -> dict[str, Pass]:
    return {
        each.direction: each
        for both in PASSES.values()
        for each in both
        if (each.name, each.backend) == (name, backend)
    }


def _is_trusted(each: Pass, problem: Problem, device: Device) -> bool:
    if not each.checked_against:
        return True
    if not (reference := each.reference(problem, device)):
        return False
    tested, trusted = (_both_directions(name, each.backend) for name in (each.name, reference))
    return self_check.passes_check(tested, trusted, problem, device)


def choose(direction: str, problem: Problem, device: Device, wanted: Wanted) -> Choice:
    """The cheapest fast pass that can run, or else a slow one.

    A forward pass is chosen with nothing wanted, so that inference and training give the same bits.
    """
    passes = [each for each in PASSES[direction] if each.backend == device.backend]
    if name := getattr(forced, direction):
        return _forced_choice(name, passes, problem, device, wanted)
    found = {each: _assess(each, problem, device, wanted) for each in passes}
    # A pass that only lacks memory is ranked too, since the user is told if it would have won.
    able = [each for each in passes if not found[each].refusal or found[each].lacks_memory]
    fast = sorted(
        (each for each in able if not each.slow), key=lambda each: each.cost(problem, device, wanted, found[each].facts)
    )
    ready = (each for each in fast if not found[each].refusal and _is_trusted(each, problem, device))
    if best := next(ready, None):
        if device.timed:
            rival = next((each for each in ready if best.checked_against or each.checked_against), None)
            best = best if rival is None else timing.faster_of((best, rival), problem, device, wanted)
        return Choice(best, found[fast[0]].refusal)
    reason = next(filter(None, (found[each].refusal for each in fast + passes)))
    return Choice(next((each for each in able if each.slow and not found[each].refusal), None), reason)
