"""The check that `make_equivariant` makes of its copy, with the repairs that only a trial run can find."""

from __future__ import annotations

from typing import NamedTuple

from torch import nn

from lri_cuda._networks import examples, forwards, probing
from lri_cuda._networks.examples import Arguments
from lri_cuda._networks.probing import Fault

_ASK = "Pass example_input: a tensor that the model accepts, or a tuple of its arguments"


class Verdict(NamedTuple):
    obstacles: list[Fault]  # why the copy is not equivariant, or not known to be
    notes: list[Fault]


def _sides(arguments: Arguments) -> str:
    return " × ".join(map(str, examples.grid_of(arguments)))


def _fault_after_repairs(model: nn.Module, probe: probing.Probe, arguments: Arguments, mend: bool) -> Fault | None:
    """Repairs stay only if they make the model equivariant."""
    fault = probe.fault(arguments)
    if fault is None or not mend or not fault.runs or not (kinds := probe.mendable(arguments)):
        return fault
    forwards.mend(probe.model, kinds)
    if (fault := probe.fault(arguments)) is None:
        forwards.mend(model, kinds)
    return fault


def check(
    original: nn.Module, copy: nn.Module, example: Arguments | None, alike: list[bool], mirrors: bool, mend: bool
) -> Verdict:
    """On the example's size or on a cube, and on a neighbouring size if the original accepts one."""
    if any(parameter.is_meta for parameter in copy.parameters()):
        return Verdict([Fault("", "it is on the meta device, so it can't be checked. Build it on a real one")], [])
    with probing.apart(copy):
        finder = examples.Finder(original)
        usual = finder.cube() if example is None else finder.like(example)
        if usual is None and example is not None:
            raise ValueError(f"the model can't run on example_input: {finder.refusal}")
        if usual is None:
            return Verdict([Fault("", f"it can't be checked, since it ran on no cube ({finder.refusal}). {_ASK}")], [])
        probe = probing.Probe(copy, probing.generators(alike, mirrors))
        if fault := _fault_after_repairs(copy, probe, usual, mend):
            return Verdict([fault], [])
        awkward = finder.awkward(usual)
        if awkward is None or not (fault := _fault_after_repairs(copy, probe, awkward, mend)):
            return Verdict([], [])
    fault = fault._replace(text=f"on {_sides(awkward)} voxels, though not on {_sides(usual)}, {fault.text}")
    if example is not None:  # the user has said which size matters
        return Verdict([], [fault])
    return Verdict([fault._replace(text=f"{fault.text}. If you use only one size, pass it as example_input")], [])
