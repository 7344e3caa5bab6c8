"""Adds a configuration with our layers to nnU-Net's plans. It needs no nnU-Net."""

from __future__ import annotations

import copy
import math
from typing import Any

CONFIGURATION = "3d_lri"
BUILDER = "lri_cuda.nnunet.network"  # stored plans name it
_SAME_SPACING = 0.01  # the relative difference up to which two axes count as equal
_MOST_GROWTH = 1.1  # of a patch's voxels, which the GPU must hold
_FEWEST_VOXELS = 4  # along an axis of the lowest level, as nnU-Net plans it


def _resolved(configurations: dict[str, Any], name: str) -> dict[str, Any]:
    """nnU-Net's inheritance is shallow: a child's key replaces all of its parent's value."""
    found: dict[str, Any] = {}
    seen = []
    while name is not None:
        if name in seen or name not in configurations:
            raise ValueError(f"the plans have no usable configuration {name!r}, only {', '.join(configurations)}")
        seen.append(name)
        found, name = configurations[name] | found, configurations[name].get("inherits_from")
    return found


def equal_axes(spacing: list[float]) -> list[int]:
    """The most axes that have the same spacing."""
    near = ([a for a in range(3) if math.isclose(spacing[a], each, rel_tol=_SAME_SPACING)] for each in spacing)
    return max(near, key=len)


def _equalise(axes: list[int], patch: list[int], settings: dict[str, Any]) -> None:
    """Gives these axes the same side, kernels and strides, at about the same number of voxels."""
    kernels, strides = settings["kernel_sizes"], settings["strides"]
    for stage in (*kernels, *strides):
        largest = max(stage[a] for a in axes)
        stage[:] = [largest if a in axes else stage[a] for a in range(3)]
    most = (_MOST_GROWTH * math.prod(patch[a] for a in axes)) ** (1 / len(axes))
    while True:
        unit, pooled = math.prod(stage[axes[0]] for stage in strides), [s for s in strides if s[axes[0]] > 1]
        side = int(most // unit) * unit
        if side >= _FEWEST_VOXELS * unit or not pooled:
            break
        pooled[-1][:] = [1 if a in axes else pooled[-1][a] for a in range(3)]
    patch[:] = [side if a in axes else patch[a] for a in range(3)]


def configuration(plans: dict[str, Any], parent: str) -> tuple[dict[str, Any], list[int]]:
    """The new configuration, and the axes that it treats alike.

    It inherits the spacing, and so the parent's preprocessed data. With another spacing under the same
    `data_identifier`, preprocessing would delete that data.
    """
    found = _resolved(plans["configurations"], parent)
    if len(found["patch_size"]) != 3:
        raise ValueError(f"--parent {parent} is not a 3D configuration")
    if "architecture" not in found:
        raise ValueError("the plans are from an nnU-Net before 2.3: make them again with nnUNetv2_plan_experiment")
    architecture, patch = copy.deepcopy(found["architecture"]), list(found["patch_size"])
    if architecture["network_class_name"] == BUILDER:
        raise ValueError(f"--parent {parent} already has our layers")
    settings, axes = architecture["arch_kwargs"], equal_axes(found["spacing"])
    for name in ("kernel_sizes", "strides"):
        stages = settings[name] if isinstance(settings[name], list) else [settings[name]] * settings["n_stages"]
        settings[name] = [list(stage) if isinstance(stage, list) else [stage] * 3 for stage in stages]
    if len(axes) == 1:
        raise ValueError(
            f"{parent} has the spacing {found['spacing']}, so no quarter turn of its grid rotates the patient. "
            "Plan it with equal spacing, through nnUNetv2_plan_and_preprocess -overwrite_target_spacing"
        )
    _equalise(axes, patch, settings)
    settings |= {"original_class_name": architecture["network_class_name"], "mirrors": True}
    architecture["network_class_name"] = BUILDER
    return {"inherits_from": parent, "patch_size": patch, "architecture": architecture}, axes
