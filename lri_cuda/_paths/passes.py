"""What each entry in the lists of forward and backward passes provides."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lri_cuda._paths.device import Device
from lri_cuda._paths.problem import Problem, Wanted

FORWARD, BACKWARD = "forward", "backward"
# For each family: "passes" has the nanoseconds that each unit of a pass's work takes, and "planner" the constants with
# which its kernels choose their tiles. `python -m tools.fit_rates` fits both again.
RATES = json.loads(resources.files(__package__).joinpath("rates.json").read_text(encoding="utf-8"))

Facts = Mapping[str, Any]  # what the native side of a pass reports
Work = dict[str, float]  # how much there is to do of each named kind of work
Table = tuple[np.ndarray, torch.dtype]
# Runs a native call whose tensors are bound. It also gets the input, the input's gradient if any, and what is wanted.
Runner = Callable[[Any, Tensor, Tensor | None, Wanted], None]


def padded(count: int, multiple: int) -> int:
    """How many are computed where work comes only in whole multiples, as it does in tiles."""
    return -(-count // multiple) * multiple


class Assessment(NamedTuple):
    refusal: str  # empty if the pass can run the problem
    lacks_memory: bool = False  # the refusal is for want of shared or scratch memory, so the user is told of it
    facts: Facts = {}  # noqa: RUF012 - it is never changed


class Pass(ABC):
    """One direction of one way to compute a layer. Any forward pass goes with any backward pass."""

    family: str  # its file here, and its key in rates.json
    backend: str  # "cpu" or "cuda"
    name: str  # the name that its kernels are registered under
    slow = ""  # if set, it runs only where no other pass can, and a warning calls it by these words
    # If set, the name of a pass against which it is checked on each device before it is used. Where the user asks for
    # timing, it also races against the best other pass.
    checked_against = ""
    fewest_checked_outputs = 1  # that check gives a layer at least this many
    keeps_responses = False  # whether it fills the room that kept.py describes

    def __init__(self, direction: str) -> None:
        self.direction = direction

    def __str__(self) -> str:
        return f"{self.name} {self.direction}"

    def reference(self, problem: Problem, device: Device) -> str:
        """The pass that checks it on this problem. If none can, this is empty and it is not used."""
        return self.checked_against

    def storage(self, problem: Problem) -> torch.dtype:
        """The type in which it takes the input and gives the output."""
        return problem.dtype

    def reaches(self, x: Tensor) -> bool:
        """For a pass that takes any strides: false if these are too far apart, so that it needs a contiguous copy."""
        return True

    def why_no_tables(self, problem: Problem) -> str:
        """Empty if its constant tables can be built for the problem."""
        return ""

    def gives(self, problem: Problem, wanted: Wanted) -> bool:
        """Whether it has kernels for these gradients."""
        return True

    def assess(self, problem: Problem, device: Device) -> Assessment:
        """Whether it can run the problem. Apart from the tables, the kernels decide."""
        if refusal := self.why_no_tables(problem):
            return Assessment(refusal)
        found = device.module.assess(self.name, self.direction, problem.fields(self.storage(problem)), device)
        return Assessment(found.refusal, found.lacks_memory, found.facts)

    @abstractmethod
    def work(self, problem: Problem, device: Device, wanted: Wanted, facts: Facts) -> Work:
        """For one output voxel of one group.

        A forward pass must not count the batch or the threads, since a sample's result may not depend on them.
        """

    def price(self, work: Work) -> float:
        """The nanoseconds that this work is expected to take. A slow pass has no rates, since it never competes."""
        rates = RATES[self.family]["passes"][str(self)]
        return sum(rates[kind] * count for kind, count in work.items())

    def cost(self, problem: Problem, device: Device, wanted: Wanted, facts: Facts) -> float:
        return self.price(self.work(problem, device, wanted, facts))

    @abstractmethod
    def tables(self, problem: Problem) -> dict[str, Table]:
        """The constant tables that its kernels ask for by name.

        They are shared by both directions, and by all problems with the same kind, geometry, weight shape, type
        and `tables_key`.
        """

    def tables_key(self, problem: Problem) -> Hashable:
        return None

    def constants(self) -> dict[str, float]:
        """The numbers that its planner asks for by name."""
        return RATES[self.family]["planner"]

    def runner(self, problem: Problem, facts: Facts) -> Runner | None:
        """Most passes run in one go. One that needs PyTorch's operators between its steps leads them from here."""
        return None
