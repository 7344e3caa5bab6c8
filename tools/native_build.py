"""Describes the native module's objects, and builds them in parallel with ninja."""

from __future__ import annotations

import fcntl
import hashlib
import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ninja
import pybind11
from ninja import ninja_syntax

from tools.cuda_toolkit import Toolkit, architectures, find_toolkit, gencode_flags

ROOT = Path(__file__).resolve().parents[1]
CSRC = ROOT / "csrc"
FOLDER = ROOT / "build" / "native"  # of all builds in a checkout
ON_X86 = platform.machine().lower() in ("x86_64", "amd64")
NVCC_FLAGS = ["-std=c++17", "-O3", "--expt-relaxed-constexpr", f"-I{CSRC}"]

# Slowest first: where objects share an inline function, the linker keeps the first, which all can run.
PORTABLE = {"portable": ["-DLRI_VECTOR_BYTES=16"]}
X86 = {
    "avx2": ["-DLRI_VECTOR_BYTES=32", "-mavx2", "-mfma"],
    "avx512": ["-DLRI_VECTOR_BYTES=64", "-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma"],
}


def version() -> str:
    text = (ROOT / "lri_cuda" / "_version.py").read_text(encoding="utf-8")
    return re.findall(r'__version__ = "(.+)"', text)[0]


def cuda_sources() -> list[Path]:
    return sorted((CSRC / "cuda").rglob("*.cu"))


def compiler() -> list[str]:
    return shlex.split(os.environ.get("CXX") or "c++")


def _openmp() -> list[str]:
    probe = [*compiler(), "-fopenmp", "-x", "c++", "-", "-o", os.devnull]
    if subprocess.run(probe, input=b"int main() {}", capture_output=True).returncode == 0:
        return ["-fopenmp"]
    print("lri-cuda: this compiler has no OpenMP, so the CPU kernels will use one thread", file=sys.stderr)
    return []


def _jobs() -> int:
    text = os.environ.get("MAX_JOBS", "")
    if text and not (text.isdecimal() and int(text) > 0):
        raise ValueError(f"MAX_JOBS must be a positive integer, got {text!r}")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(text or cores)


@dataclass
class Build:
    """One extension module. `flags` go to the C++ compiler and to the linker."""

    module: str
    folder: Path
    flags: list[str] = field(default_factory=lambda: ["-O3"])
    _objects: dict[str, tuple[Path, list[str]]] = field(default_factory=dict)
    _defines: list[str] = field(default_factory=list)
    _libraries: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.folder = self.folder.resolve()
        self.flags = [*self.flags, *_openmp()]

    def _add(self, source: Path, command: list[str], tag: str) -> None:
        """The name tells the command, so builds in one folder share exactly the objects that they have in common."""
        digest = hashlib.sha256(shlex.join([str(source), *command]).encode()).hexdigest()[:8]
        self._objects[f"{source.parent.name}.{source.stem}.{digest}.{tag}.o"] = source, command

    @property
    def objects(self) -> list[Path]:
        return [self.folder / name for name in self._objects]

    def add_cpp(self, source: Path, extra: Sequence[str] = (), tag: str = "cpp") -> None:
        fixed = ["-std=c++17", "-fPIC", "-fvisibility=hidden", "-ffp-contract=fast", "-Wall", "-Wno-psabi"]
        # GCC 12 may index a loop from address 0, take that for a null access, and drop all calls of the function.
        fixed.append("-fno-delete-null-pointer-checks")
        # It may also park values in MMX registers and leave them so, after which the process's x87 sums give NaN.
        fixed += ["-mno-mmx"] if ON_X86 else []
        command = [*compiler(), *fixed, *self.flags, *extra, f"-I{CSRC}", "-x", "c++"]
        self._add(source, command, tag)

    def add_cpu(self, variants: dict[str, list[str]] | None = None) -> None:
        if variants is None:
            variants = PORTABLE | (X86 if ON_X86 else {})
        present = {"portable": "-DLRI_PORTABLE_VARIANT", "avx2": "-DLRI_X86_VARIANTS", "lanes16": "-DLRI_TEST_VARIANT"}
        sources = sorted((CSRC / "cpu").rglob("*.cpp"))
        vectorised = [source for source in sources if source.stem in ("forward", "backward", "stencil")]
        for source in sources:
            if source not in vectorised:
                self.add_cpp(source, [flag for key, flag in present.items() if key in variants])
        for variant, flags in variants.items():
            for source in vectorised:
                self.add_cpp(source, [f"-DLRI_VARIANT={variant}", *flags], variant)

    def add_cuda_objects(self, toolkit: Toolkit, targets: list[str]) -> None:
        host = ["-ccbin", compiler()[-1]] if os.environ.get("CXX") else []
        flags = [*NVCC_FLAGS, *host, *gencode_flags(targets), "-Xcompiler=-fPIC,-fvisibility=hidden"]
        flags.append("-Xfatbin=-compress-all")
        for source in cuda_sources():
            self._add(source, [str(toolkit.nvcc), *flags], "cu")

    def add_cuda(self, toolkit: Toolkit) -> None:
        targets = architectures(toolkit.known_architectures())
        self.add_cuda_objects(toolkit, targets)
        self.declare_cuda(" ".join("PTX" if target.startswith("compute") else target for target in targets))
        self._libraries += [str(toolkit.runtime), "-Wl,--exclude-libs,ALL", "-ldl", "-lrt", "-lpthread"]

    def declare_cuda(self, label: str, *defines: str) -> None:
        self._defines += [f'-DLRI_CUDA_ARCHITECTURES="{label}"', *defines]

    def run(self) -> Path:
        """Builds what is out of date, and returns the module's file."""
        binding = [f"-DLRI_MODULE={self.module}", f'-DLRI_VERSION="{version()}"', "-O1", *self._defines]
        headers = [f"-isystem{pybind11.get_include()}", f"-isystem{sysconfig.get_path('include')}"]
        self.add_cpp(CSRC / "binding" / "module.cpp", [*binding, *headers])
        target = self.module + sysconfig.get_config_var("EXT_SUFFIX")
        undefined = ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
        self.folder.mkdir(parents=True, exist_ok=True)
        with open(self.folder / "lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            self._ninja(target, undefined)
        return self.folder / target

    def _ninja(self, target: str, undefined: list[str]) -> None:
        with open(self.folder / "build.ninja", "w", encoding="utf-8") as file:
            writer: Any = ninja_syntax.Writer(file, width=10**6)  # type: ignore[arg-type]
            writer.rule("compile", "$command_line -MD -MF $out.d -c $in -o $out", "$out", "$out.d", deps="gcc")
            writer.rule("link", "$command_line -shared $in $libraries -o $out", "$out")
            for name, (source, command) in self._objects.items():
                writer.build(name, "compile", str(source), variables={"command_line": _quoted(command)})
            link = {
                "command_line": _quoted([*compiler(), *self.flags, *undefined]),
                "libraries": _quoted(self._libraries),
            }
            writer.build(target, "link", list(self._objects), variables=dict(link))
        program = shutil.which("ninja", path=ninja.BIN_DIR or None) or "ninja"
        subprocess.run([program, "-C", self.folder, f"-j{_jobs()}"], check=True)


def _quoted(command: Sequence[str]) -> str:
    return ninja_syntax.escape(shlex.join(command))


def load(path: Path) -> Any:
    """Imports a module that was built for a test or a benchmark."""
    spec: Any = importlib.util.spec_from_file_location(path.name.split(".")[0], path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def build_product(folder: Path) -> Path:
    """The module that users get: the CPU kernels, and the CUDA kernels if there is an nvcc."""
    build = Build("_lri_cuda", folder)
    build.add_cpu()
    if toolkit := find_toolkit():
        build.add_cuda(toolkit)
    else:
        print("lri-cuda: building the CPU kernels alone", file=sys.stderr)
    return build.run()


if __name__ == "__main__":  # in place, without setuptools
    built = build_product(FOLDER)
    (ROOT / built.name).unlink(missing_ok=True)  # a running process may have it mapped
    shutil.copy2(built, ROOT)
