"""Finds nvcc, and decides which GPU architectures to compile for."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

# Machine code also runs on later minor versions: sm_86 on sm_87 and sm_89, sm_120 on sm_121.
DEFAULT_ARCHITECTURES = (75, 80, 86, 90, 100, 110, 120)
NAMED_ARCHITECTURES = {
    "turing": "7.5+PTX",
    "ampere": "8.0;8.6+PTX",
    "ada": "8.9+PTX",
    "hopper": "9.0+PTX",
    "blackwell": "10.0;12.0+PTX",
}


class ToolkitError(RuntimeError):
    """The CUDA build was asked for, and can't be done as asked."""


def _output(*command: str | Path) -> str:
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout
    except (OSError, subprocess.SubprocessError):
        return ""


@dataclass(frozen=True)
class Toolkit:
    nvcc: Path
    root: Path

    @property
    def runtime(self) -> Path | None:
        """The static CUDA runtime, with which the module imports where there is no driver."""
        folders = ("lib64", "lib", "targets/*/lib", "lib/*-linux-gnu", "../../lib/*-linux-gnu")
        return next((path for folder in folders for path in self.root.glob(f"{folder}/libcudart_static.a")), None)

    @property
    def includes(self) -> list[Path]:
        return [path for path in (self.root / "include", *self.root.glob("targets/*/include")) if path.is_dir()]

    def known_architectures(self) -> set[int]:
        return {int(number) for number in re.findall(r"sm_(\d+)", _output(self.nvcc, "--list-gpu-code"))}


def _candidates() -> list[Path]:
    found = [Path(os.environ[name], "bin", "nvcc") for name in ("CUDA_HOME", "CUDA_PATH") if os.environ.get(name)]
    if on_path := shutil.which("nvcc"):
        found.append(Path(on_path))
    # Build isolation hides the environment's packages from sys.path, but not from sysconfig.
    for folder in (sysconfig.get_path("platlib"), *sys.path):
        found += sorted(Path(folder).glob("nvidia/cu*/bin/nvcc"), reverse=True)
    return found


def find_toolkit() -> Toolkit | None:
    """The first nvcc 12 or 13 that has a static runtime. `LRI_CUDA_BUILD` forces it on (1) or off (0)."""
    wanted = os.environ.get("LRI_CUDA_BUILD", "")
    if wanted not in ("", "0", "1"):
        raise ToolkitError(f"LRI_CUDA_BUILD must be 0 or 1, got {wanted!r}")
    if wanted == "0":
        return None
    for nvcc in _candidates():
        if not re.search(r"release 1[23]\.", _output(nvcc, "--version")):
            continue
        # nvcc may be a wrapper script, so it is asked where it lives.
        plan = subprocess.run([nvcc, "--dryrun", "-E", "-x", "cu", os.devnull], capture_output=True, text=True)
        top = re.search(r"^#\$ TOP=(.+)$", plan.stderr, re.MULTILINE)
        toolkit = Toolkit(nvcc, Path(top[1]).resolve() if top else nvcc.resolve().parents[1])
        if toolkit.runtime:
            return toolkit
    if wanted == "1":
        raise ToolkitError(
            "LRI_CUDA_BUILD=1, but no nvcc 12 or 13 with libcudart_static.a was found "
            "in CUDA_HOME, on PATH or among NVIDIA's Python packages"
        )
    return None


def architectures(known: set[int]) -> list[str]:
    """Targets such as `sm_80` and `compute_120` (PTX): as listed, else for the GPUs in sight, else for all."""
    listed = os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip()
    if not listed:
        seen = re.findall(r"(\d+)\.(\d)", _output("nvidia-smi", "--query-gpu=compute_cap", "--format=csv,noheader"))
        visible = {int(major + minor) for major, minor in seen}
        numbers = sorted(visible if visible and visible <= known else known.intersection(DEFAULT_ARCHITECTURES))
        return [*(f"sm_{number}" for number in numbers), f"compute_{numbers[-1]}"]
    targets = []
    names = ";".join(NAMED_ARCHITECTURES.get(name.lower(), name) for name in re.split(r"[;,\s]+", listed) if name)
    for name in names.split(";"):
        match = re.fullmatch(r"(\d+)\.(\d)([af]?)(\+PTX)?", name)
        if not match or int(match[1] + match[2]) not in known:
            raise ToolkitError(f"TORCH_CUDA_ARCH_LIST has {name!r}, but this nvcc knows only {sorted(known)}")
        code = match[1] + match[2] + match[3]
        targets += [f"sm_{code}", f"compute_{code}"] if match[4] else [f"sm_{code}"]
    return list(dict.fromkeys(targets))


def gencode_flags(targets: list[str]) -> list[str]:
    """The kernels use nothing newer than sm_75, so one front-end run serves all targets from the oldest up."""
    oldest = min(int(re.sub(r"\D", "", target)) for target in targets)
    plain = [target for target in targets if re.fullmatch(r"sm_\d+", target)]
    flags = [f"-gencode=arch=compute_{oldest},code=[{','.join(plain)}]"] if plain else []
    for target in targets:
        if re.fullmatch(r"compute_\d+", target):
            flags.append(f"-gencode=arch=compute_{oldest},code=compute_{oldest}")
        elif target not in plain:
            flags.append(f"-gencode=arch=compute_{target.split('_')[1]},code={target}")
    return list(dict.fromkeys(flags))
