"""Settings that give weights their meaning, and leave no trace in their shapes.

They travel in a state_dict's metadata, beside PyTorch's own version numbers, so they add no key.
"""

from __future__ import annotations

import hashlib
import warnings
from typing import Any

import numpy as np

from lri_cuda._config import Config
from lri_cuda._geometry.ball import Ball
from lri_cuda._geometry.rotations import MIRRORED, rotation_set

KEY = "lri_cuda"
_current_load: tuple[object, set[str]] = None, set()


def describe(config: Config) -> dict[str, str]:
    """A ball's spacing is left out: its weights mean the same on any grid."""
    kernel, kind = config.geometry.kernel, config.record
    found = {
        "kernel_size": f"Ball(radius={kernel.radius:g}, knots={kernel.knots})"
        if isinstance(kernel, Ball)
        else str(kernel)
    }
    if kind.filters.steerable:
        found["max_degree"] = str(config.degree)
    if kind.pooling.oriented:
        found |= {"rotations": _rotations(config.rotations.removeprefix(MIRRORED)), "absolute": str(config.absolute)}
        found["mirrors"] = str(config.rotations.startswith(MIRRORED))
    return found | kind.pooling.settings()


def _rotations(key: str) -> str:
    if key.isdecimal():
        return key
    # The order of a set changes no output, and neither does its rounding to float32.
    rows = np.unique(np.rint(rotation_set(key).matrices.reshape(-1, 9) * 997).astype("<i4"), axis=0)
    return f"<{len(rows)} given, {hashlib.sha256(rows.tobytes()).hexdigest()[:8]}>"


def conflicts(saved: Any, config: Config, prefix: str, load: object) -> list[str]:
    """The saved settings under which the weights mean another filter or output. Each difference also gives a warning.

    `load` is any object that all layers share in one `load_state_dict`, so that each is named once.
    """
    global _current_load
    if not isinstance(saved, dict):
        return []
    if _current_load[0] is not load:
        _current_load = load, set()
    own, named, layer = describe(config), _current_load[1], f"layer {prefix[:-1]}" if prefix else "this layer"
    changed = [name for name in own if saved.get(name, own[name]) != own[name]]
    if new := [name for name in changed if name not in named]:
        named.update(new)
        details = "; ".join(f"{name}={saved[name]}, but {layer} has {name}={own[name]}" for name in new)
        warnings.warn(
            f"the state_dict was saved with {details}. Its weights will give other outputs here", stacklevel=2
        )
    return [
        f"{prefix}{name}={saved[name]}, which the weights were saved with: the layer has {own[name]}. Build it alike"
        for name in changed
        if name != "rotations"  # the same filters are only tried in other orientations
    ]
