"""Runs a copy of a model, to see what no module's settings show."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor, nn

from lri_cuda._networks.replacing import Faults, copy_of
from lri_cuda._networks.resampling import WINDOWED
from lri_cuda._precision import without_tf32
from lri_cuda._turning import outputs_of, relative_error, turn_exactly

_TOLERANCE = 1e-3  # rounding stays far below it, and a misplaced voxel far above


def input_grids(model: nn.Module, example: Tensor) -> dict[str, tuple[int, ...]]:
    probe, grids = copy_of(model).eval(), {}
    for name, module in probe.named_modules():
        if isinstance(module, WINDOWED):
            module.register_forward_pre_hook(lambda _, args, name=name: grids.update({name: args[0].shape[-3:]}))  # type: ignore[misc]
    with torch.no_grad():
        probe(example)
    return grids


class _Call(NamedTuple):
    name: str
    caller: str
    inputs: list[Tensor]
    outputs: list[Tensor]


def _digests(value: Any) -> list[Tensor]:
    """A map is mixed down to one channel, so that all of a pass can be kept."""
    tensors = [tensor.as_subclass(Tensor) for tensor in outputs_of(value) if tensor.is_floating_point()]
    return [
        (t * torch.arange(1, t.shape[1] + 1).cos().to(t).view(-1, 1, 1, 1)).sum(1, keepdim=True)
        if t.dim() == 5
        else t.clone()
        for t in tensors
    ]


def _calls(probe: nn.Module, x: Tensor) -> list[_Call]:
    """In the order in which they end. The last is the model's own."""
    calls: list[_Call] = []
    running: list[tuple[str, list[Tensor]]] = [("", [])]
    names = {module: name for name, module in probe.named_modules() if not isinstance(module, torch.jit.ScriptModule)}

    def enter(module: nn.Module, arguments: Any) -> None:
        running.append((names[module], _digests(arguments)))

    def leave(module: nn.Module, arguments: Any, output: Any) -> None:
        name, inputs = running.pop()
        calls.append(_Call(name, running[-1][0], inputs, _digests(output)))

    hooks = [
        hook
        for m in names
        for hook in (m.register_forward_pre_hook(enter, prepend=True), m.register_forward_hook(leave))
    ]
    try:
        with torch.no_grad(), without_tf32():
            probe(x)
    finally:
        for hook in hooks:
            hook.remove()
    return calls


def _error(turned: list[Tensor], upright: list[Tensor], rotation: np.ndarray) -> float:
    expected = [turn_exactly(tensor, rotation) if tensor.dim() == 5 else tensor for tensor in upright]
    return max(map(relative_error, turned, expected), default=0.0)


def first_not_equivariant(model: nn.Module, example: Tensor, alike: list[bool]) -> Faults:
    """Tries one rotation about each axis, since those generate the rest: 90° where windows are `alike`, else 180°."""
    if example.dim() != 5 or not example.is_floating_point():
        raise ValueError(
            f"example_input must be a floating-point tensor of shape [B, C, D, H, W], got {example.dtype} "
            f"{list(example.shape)}"
        )
    probe, generator = copy_of(model).eval(), torch.Generator().manual_seed(0)
    x = torch.randn(example.shape, generator=generator).to(
        example.device, torch.promote_types(example.dtype, torch.float32)
    )
    for parameter in probe.to(x.dtype).parameters():
        if not parameter.any():  # a zeroed weight would hide its branch
            parameter.data.copy_(torch.rand(parameter.shape, generator=generator))
    upright = _calls(probe, x)
    for axis, quarter in enumerate(alike):
        rotation = Rotation.from_rotvec(np.eye(3)[axis] * (90 if quarter else 180), degrees=True).as_matrix().round()
        try:
            turned = _calls(probe, turn_exactly(x, rotation))
        except (RuntimeError, ValueError) as error:
            return [("", f"it can't run on the rotated example: {str(error).splitlines()[0]}")]
        if not (total := _error(turned[-1].outputs, upright[-1].outputs, rotation)) > _TOLERANCE:
            continue
        for first, second in zip(turned, upright, strict=False):
            if _error(first.outputs, second.outputs, rotation) > _TOLERANCE:
                fault = f"its output is the first that isn't equivariant, and the model's is off by {total:.2g}"
                if _error(first.inputs, second.inputs, rotation) > _TOLERANCE:
                    fault += f". Its input isn't either, so see the forward of {first.caller or 'the model'}"
                return [(first.name, fault)]
    return []
