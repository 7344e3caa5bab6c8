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
OLDEST_ARCHITECTURE = 70
NAMED_ARCHITECTURES = {
    "volta": "7.0+PTX",
    "volta+tegra": "7.2",
    "turing": "7.5+PTX",
    "ampere": "8.0;8.6+PTX",
    "ampere+tegra": "8.7",
    "ada": "8.9+PTX",
    "hopper": "9.0+PTX",
    "blackwell": "10.0;12.0+PTX",
    "blackwell+tegra": "11.0",
}
OLDEST_DRIVERS = {12: 525, 13: 580}
_GET_NVCC_12 = "Install nvcc 12 from NVIDIA's CUDA Toolkit or from conda-forge; its PyPI package holds no nvcc"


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
    release: int

    @property
    def runtime(self) -> Path | None:
        """The static CUDA runtime, with which the module imports where there is no driver."""
        folders = ("lib64", "lib", "targets/*/lib", "lib/*-linux-gnu", "../../lib/*-linux-gnu")
        return next((path for folder in folders for path in self.root.glob(f"{folder}/libcudart_static.a")), None)

    @property
    def includes(self) -> list[Path]:
        return [path for path in (self.root / "include", *self.root.glob("targets/*/include")) if path.is_dir()]

    def known_architectures(self) -> set[int]:
        listed = map(int, re.findall(r"sm_(\d+)", _output(self.nvcc, "--list-gpu-code")))
        return {number for number in listed if number >= OLDEST_ARCHITECTURE}

    def why_unsuited(self) -> str:
        """Empty if it can build what is asked for, or else something that this machine can run."""
        known, gpus, driver = self.known_architectures(), _gpus(), _query("driver_version", r"^\s*(\d+)\.")
        if _listed() not in ("", "native"):  # perhaps for another machine
            try:
                architectures(known)
            except ToolkitError as error:
                return str(error)
        elif gpus and max(gpus) < OLDEST_ARCHITECTURE:
            return f"the kernels need a GPU from sm_{OLDEST_ARCHITECTURE} on, and this one is sm_{max(gpus)}"
        elif gpus and max(gpus) < min(known):
            return f"nvcc {self.release} has no sm_{max(gpus)}. {_GET_NVCC_12}"
        elif driver and driver[0] < (needed := OLDEST_DRIVERS[self.release]):
            cure = _GET_NVCC_12 if driver[0] >= OLDEST_DRIVERS[12] else "Update the driver"
            return f"CUDA {self.release} needs driver {needed}, and this one is {driver[0]}. {cure}"
        return ""


def _query(field: str, pattern: str) -> list[int]:
    text = _output("nvidia-smi", f"--query-gpu={field}", "--format=csv,noheader")
    return [int(found.replace(".", "")) for found in re.findall(pattern, text, re.MULTILINE)]


def _gpus() -> set[int]:
    return set(_query("compute_cap", r"\d+\.\d"))


def _listed() -> str:
    return os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip().lower()


def _candidates() -> list[Path]:
    found = [Path(os.environ[name], "bin", "nvcc") for name in ("CUDA_HOME", "CUDA_PATH") if os.environ.get(name)]
    if on_path := shutil.which("nvcc"):
        found.append(Path(on_path))
    # Build isolation hides the environment's packages from sys.path, but not from sysconfig.
    for folder in (sysconfig.get_path("platlib"), *sys.path):
        found += sorted(Path(folder).glob("nvidia/cu*/bin/nvcc"), reverse=True)
    return found


def _toolkits() -> list[Toolkit]:
    """Each nvcc 12 or 13 that has a static runtime."""
    found = []
    for nvcc in _candidates():
        if release := re.search(r"release (1[23])\.", _output(nvcc, "--version")):
            # nvcc may be a wrapper script, so it is asked where it lives.
            plan = subprocess.run([nvcc, "--dryrun", "-E", "-x", "cu", os.devnull], capture_output=True, text=True)
            top = re.search(r"^#\$ TOP=(.+)$", plan.stderr, re.MULTILINE)
            found.append(Toolkit(nvcc, Path(top[1]).resolve() if top else nvcc.resolve().parents[1], int(release[1])))
    return [toolkit for toolkit in found if toolkit.runtime]


def find_toolkit() -> Toolkit | None:
    """The first that suits the driver and knows most of the GPUs. `LRI_CUDA_BUILD` forces CUDA on (1) or off (0)."""
    wanted = os.environ.get("LRI_CUDA_BUILD", "")
    if wanted not in ("", "0", "1"):
        raise ToolkitError(f"LRI_CUDA_BUILD must be 0 or 1, got {wanted!r}")
    if wanted == "0":
        return None
    reasons = {toolkit: toolkit.why_unsuited() for toolkit in _toolkits()}
    if suited := [toolkit for toolkit, reason in reasons.items() if not reason]:
        return max(suited, key=lambda toolkit: len(_gpus() & toolkit.known_architectures()))
    if reasons:
        if wanted == "1" or _listed():
            raise ToolkitError(next(iter(reasons.values())))
        print(f"lri-cuda: {next(iter(reasons.values()))}", file=sys.stderr)
    elif wanted == "1":
        raise ToolkitError(
            "LRI_CUDA_BUILD=1, but no nvcc 12 or 13 with libcudart_static.a was found "
            "in CUDA_HOME, on PATH or among NVIDIA's Python packages"
        )
    return None


def architectures(known: set[int]) -> list[str]:
    """Targets such as `sm_80` and `compute_120` (PTX): as listed, else for the GPUs in sight, else for all."""
    listed = _listed()
    if listed in ("", "native"):
        visible = {number for number in _gpus() if number >= min(known)}  # an old display card runs none of ours
        if listed and not visible:
            raise ToolkitError("TORCH_CUDA_ARCH_LIST is native, but nvidia-smi shows no GPU that this nvcc knows")
        # A GPU that is newer than nvcc compiles the PTX.
        numbers = sorted(
            {max(k for k in known if k <= number) for number in visible} or known & {*DEFAULT_ARCHITECTURES}
        )
        return [*(f"sm_{number}" for number in numbers), f"compute_{numbers[-1]}"]
    targets = []
    names = ";".join(NAMED_ARCHITECTURES.get(name, name) for name in re.split(r"[;,\s]+", listed) if name)
    for name in names.split(";"):
        match = re.fullmatch(r"(\d+)\.(\d)([af]?)(\+PTX)?", name, re.IGNORECASE)
        if not match or int(match[1] + match[2]) not in known:
            cure = f". {_GET_NVCC_12}" if name.startswith(("7.0", "7.2")) else ""
            raise ToolkitError(
                f"TORCH_CUDA_ARCH_LIST has {name!r}, but this nvcc builds only for {sorted(known)}{cure}"
            )
        code = match[1] + match[2] + match[3]
        targets += [f"sm_{code}", f"compute_{code}"] if match[4] else [f"sm_{code}"]
    return list(dict.fromkeys(targets))


def gencode_flags(targets: list[str]) -> list[str]:
    """The kernels use nothing newer than sm_70, so one front-end run serves all targets from the oldest up."""
    oldest = min(int(re.sub(r"\D", "", target)) for target in targets)
    plain = [target for target in targets if re.fullmatch(r"sm_\d+", target)]
    flags = [f"-gencode=arch=compute_{oldest},code=[{','.join(plain)}]"] if plain else []
    for target in targets:
        if re.fullmatch(r"compute_\d+", target):
            flags.append(f"-gencode=arch=compute_{oldest},code=compute_{oldest}")
        elif target not in plain:
            flags.append(f"-gencode=arch=compute_{target.split('_')[1]},code={target}")
    return list(dict.fromkeys(flags))
