"""Finds nvcc, and decides which GPU architectures to compile for."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

# Machine code also runs on later minor versions: sm_86 on sm_87 and sm_89, sm_120 on sm_121.
DEFAULT_ARCHITECTURES = (75, 80, 86, 90, 100, 110, 120)
OLDEST_ARCHITECTURE = 70
# The generations that bring instructions which the kernels use. Each has its own PTX, and later architectures share
# the last, since making the PTX takes three times as long as making machine code of it.
PTX_LEVELS = (80, 90)
NAMED_ARCHITECTURES = {
    "kepler": "3.5+PTX",
    "kepler+tesla": "3.7",
    "maxwell": "5.0;5.2+PTX",
    "maxwell+tegra": "5.3",
    "pascal": "6.0;6.1+PTX",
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
USUAL_HOME = Path("/usr/local/cuda")  # where NVIDIA's installers put the toolkit, and PyTorch looks last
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
                _listed_targets(known)
            except ToolkitError as error:
                return str(error)
        elif gpus and max(gpus) < OLDEST_ARCHITECTURE:
            return f"the kernels need a GPU from sm_{OLDEST_ARCHITECTURE} on, and this one is sm_{max(gpus)}"
        elif gpus and max(gpus) < min(known):
            return f"nvcc {self.release} has no sm_{max(gpus)}. {_GET_NVCC_12}"
        elif driver and driver[0] < (needed := OLDEST_DRIVERS[self.release]):
            cure = _GET_NVCC_12 if driver[0] >= OLDEST_DRIVERS[12] else "Update the driver"
            return f"CUDA {self.release} needs driver {needed}, and this one is {driver[0]}. {cure}"
        return _why_broken(self.nvcc)


def _query(field: str, pattern: str) -> list[int]:
    text = _output("nvidia-smi", f"--query-gpu={field}", "--format=csv,noheader")
    return [int(found.replace(".", "")) for found in re.findall(pattern, text, re.MULTILINE)]


def _gpus() -> set[int]:
    return set(_query("compute_cap", r"\d+\.\d"))


def _listed() -> str:
    return os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip().lower()


def _package_folders() -> list[str]:
    """Build isolation hides the environment's packages from sys.path, but not from sysconfig."""
    return [sysconfig.get_path("platlib"), *sys.path]


def pip_advice() -> str:
    """How to get nvcc from PyPI. All its parts must be of one release, and PyTorch may have pinned that release."""
    installed = next(
        (each.version for each in metadata.distributions(name="cuda-toolkit", path=_package_folders())), ""
    )
    if installed.startswith("12."):
        return _GET_NVCC_12
    return f'Run `pip install "cuda-toolkit[nvcc,nvvm,crt,cudart,cccl]=={installed or "13.0.*"}"`'


def host_compiler_flags() -> list[str]:
    return ["-ccbin", shlex.split(os.environ["CXX"])[-1]] if os.environ.get("CXX") else []


@cache
def _why_broken(nvcc: Path) -> str:
    """Empty if it compiles a tiny kernel. Its parts may be of different releases, or it may refuse the C++ compiler."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "probe.cu")
        source.write_text("#include <cuda_fp16.h>\n__global__ void probe(__half* x) { *x = __float2half(1); }\n")
        command = [str(nvcc), "-std=c++17", *host_compiler_flags(), "-arch=sm_80", "-cubin", source.name]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if result.returncode == 0:
        return ""
    lines = (result.stderr + result.stdout).strip().splitlines() or ["it gave no reason"]
    cause = next((line for line in lines if "error" in line or "fatal" in line), lines[0]).strip()
    from_pip = nvcc.parents[2].name == "nvidia"
    cure = pip_advice() if from_pip else "Set CXX to a compiler that it supports, or CUDA_HOME to another toolkit"
    return f"{nvcc} can't compile a tiny kernel ({cause}). {cure}"


def _candidates() -> list[Path]:
    found = [Path(os.environ[name], "bin", "nvcc") for name in ("CUDA_HOME", "CUDA_PATH") if os.environ.get(name)]
    if on_path := shutil.which("nvcc"):
        found.append(Path(on_path))
    found.append(USUAL_HOME / "bin" / "nvcc")
    for folder in _package_folders():
        found += sorted(Path(folder).glob("nvidia/cu*/bin/nvcc"), reverse=True)
    return list(dict.fromkeys(found))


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


def _coverage(toolkit: Toolkit) -> int:
    """How many of the GPUs in sight, and of the architectures that are listed, it can build for."""
    listed = {each.number for each in _listed_architectures()}
    return len((_gpus() | listed) & toolkit.known_architectures())


def find_toolkit() -> Toolkit | None:
    """The first that suits the driver and knows most of the GPUs. `LRI_CUDA_BUILD` forces CUDA on (1) or off (0)."""
    wanted = os.environ.get("LRI_CUDA_BUILD", "")
    if wanted not in ("", "0", "1"):
        raise ToolkitError(f"LRI_CUDA_BUILD must be 0 or 1, got {wanted!r}")
    if wanted == "0":
        return None
    reasons = {toolkit: toolkit.why_unsuited() for toolkit in _toolkits()}
    if suited := [toolkit for toolkit, reason in reasons.items() if not reason]:
        return max(suited, key=_coverage)
    if reasons:
        if wanted == "1" or _listed():
            raise ToolkitError(next(iter(reasons.values())))
        print(f"lri-cuda: {next(iter(reasons.values()))}", file=sys.stderr)
    elif wanted == "1":
        raise ToolkitError(
            "LRI_CUDA_BUILD=1, but no nvcc 12 or 13 with libcudart_static.a was found "
            f"in CUDA_HOME, on PATH, in {USUAL_HOME} or among NVIDIA's Python packages. {pip_advice()}"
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
    targets, skipped = _listed_targets(known)
    if skipped:
        print(f"lri-cuda: skipping some architectures. {skipped}", file=sys.stderr)
    return targets


class _Architecture(NamedTuple):
    name: str  # as it is listed
    number: int
    targets: list[str]


def _listed_architectures() -> list[_Architecture]:
    names = [name for name in re.split(r"[;,\s]+", _listed()) if name not in ("", "native")]
    found = []
    for name in (part for each in names for part in NAMED_ARCHITECTURES.get(each, each).split(";")):
        match = re.fullmatch(r"(\d+)\.(\d)([af]?)(\+PTX)?", name, re.IGNORECASE)
        if not match:
            raise ToolkitError(f"TORCH_CUDA_ARCH_LIST has {name!r}, which is no architecture such as 8.6 or 9.0+PTX")
        code = match[1] + match[2] + match[3]
        targets = [f"sm_{code}", f"compute_{code}"] if match[4] else [f"sm_{code}"]
        found.append(_Architecture(name, int(match[1] + match[2]), targets))
    return found


def _listed_targets(known: set[int]) -> tuple[list[str], str]:
    """The listed targets that can be built, and a sentence about the others.

    Containers list every GPU that their PyTorch supports, so it is an error only if none can be built.
    """
    listed = _listed_architectures()
    targets = list(dict.fromkeys(target for each in listed if each.number in known for target in each.targets))
    skipped, sentence = [each for each in listed if each.number not in known], ""
    if skipped:
        names = ", ".join(each.name for each in skipped)
        sentence = f"TORCH_CUDA_ARCH_LIST has {names}, but with this nvcc the kernels build only for {sorted(known)}"
    if any(OLDEST_ARCHITECTURE <= each.number < min(known) for each in skipped):
        sentence += f". {_GET_NVCC_12}"
    if not targets:
        raise ToolkitError(sentence)
    return targets, sentence


def ptx_level(number: int) -> int:
    """The PTX that an architecture is compiled from, which is what `__CUDA_ARCH__` tells the kernels."""
    return max((level for level in PTX_LEVELS if level <= number), default=number)


def gencode_flags(targets: Sequence[str]) -> list[str]:
    codes: dict[str, list[str]] = {}
    for target in targets:
        kind, name = target.split("_")
        level = str(ptx_level(int(name))) if name.isdecimal() else name  # such as sm_90a, which needs its own
        codes.setdefault(level, []).append(target if kind == "sm" else f"compute_{level}")
    return [f"-gencode=arch=compute_{level},code=[{','.join(dict.fromkeys(each))}]" for level, each in codes.items()]
