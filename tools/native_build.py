"""Describes the native module's objects, and builds any number of its variations in one run of ninja."""

from __future__ import annotations

import argparse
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
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import ninja
import pybind11
from ninja import ninja_syntax

from tools.cuda_toolkit import Toolkit, architectures, find_toolkit, gencode_flags, host_compiler_flags

ROOT = Path(__file__).resolve().parents[1]
CSRC = ROOT / "csrc"
FOLDER = ROOT / "build" / "native"  # holds all builds in a checkout, so that they share their objects
FILE_NAME = "_lri_cuda" + sysconfig.get_config_var("EXT_SUFFIX")
ON_X86 = platform.machine().lower() in ("x86_64", "amd64")

# The compiler's flags for each variant of csrc/cpu/variants.h.
VARIANT_FLAGS = {
    "avx512": ["-O3", "-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma"],
    "avx2": ["-O3", "-mavx2", "-mfma"],
    "portable": ["-O3"],
    "lanes16": ["-O3"],
    "float64": ["-O1"],  # it serves checks, so its build time matters more than its speed
}
SHIPPED_VARIANTS = ("avx512", "avx2", "portable") if ON_X86 else ("portable",)  # for float32, fastest first


def version() -> str:
    text = (ROOT / "lri_cuda" / "_version.py").read_text(encoding="utf-8")
    return re.findall(r'__version__ = "(.+)"', text)[0]


def cuda_sources() -> list[Path]:
    return sorted((CSRC / "cuda").rglob("*.cu"))


def compiler() -> list[str]:
    return shlex.split(os.environ.get("CXX") or "c++")


@cache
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
class Module:
    """One variation of `_lri_cuda`. It is linked into a subfolder of its own name."""

    name: str
    instrumentation: Sequence[str] = ()  # flags for every C++ file, and for the linker
    objects: dict[str, tuple[Path, list[str]]] = field(default_factory=dict)  # each one's source and command
    defines: list[str] = field(default_factory=list)  # for csrc/binding/build.cpp
    libraries: list[str] = field(default_factory=list)

    def _add(self, source: Path, command: list[str], tag: str) -> None:
        """An object's name holds a digest of its command, so modules share exactly the objects they have in common."""
        digest = hashlib.sha256(shlex.join([str(source), *command]).encode()).hexdigest()[:8]
        self.objects[f"{source.parent.name}.{source.stem}.{digest}.{tag}.o"] = source, command

    def add_cpp(self, source: Path, flags: Sequence[str], tag: str = "cpp") -> None:
        fixed = ["-std=c++17", "-fPIC", "-fvisibility=hidden", "-ffp-contract=fast", "-Wall", "-Wno-psabi"]
        # GCC 12 may index a loop from address 0, take that for a null access, and drop all calls of the function.
        fixed.append("-fno-delete-null-pointer-checks")
        if ON_X86:  # It may also leave values in MMX registers, after which the process's x87 sums give NaN.
            fixed.append("-mno-mmx")
        command = [*compiler(), *fixed, *_openmp(), *flags, *self.instrumentation, f"-I{CSRC}", "-x", "c++"]
        self._add(source, command, tag)

    def add_cpu(self, variants: Sequence[str] = SHIPPED_VARIANTS) -> None:
        listed = f"-DLRI_FLOAT32_VARIANTS={','.join(variants)}"
        self.defines.append(listed)
        sources = sorted((CSRC / "cpu").rglob("*.cpp"))
        vectorised = [source for source in sources if source.match("*.simd.cpp")]
        for source in sources:
            if source not in vectorised:
                self.add_cpp(source, ["-O2", listed])
        # Where objects share an inline function, the linker keeps the first. So those that any processor runs go first.
        for variant in ("float64", *reversed(variants)):
            for source in vectorised:
                self.add_cpp(source, [f"-DLRI_VARIANT={variant}", *VARIANT_FLAGS[variant]], variant)

    def add_cuda_objects(self, toolkit: Toolkit, targets: Sequence[str], sources: Iterable[Path]) -> None:
        flags = ["-std=c++17", "-O3", "--expt-relaxed-constexpr", f"-I{CSRC}", *host_compiler_flags()]
        flags += [*gencode_flags(targets), "-Xcompiler=-fPIC,-fvisibility=hidden", "-Xfatbin=-compress-all"]
        if any("arch=compute_7" in flag for flag in flags):
            flags.append("-diag-suppress=177")  # the tensor-core kernels are empty there, so their helpers are unused
        for source in sources:
            self._add(source, [str(toolkit.nvcc), *flags], "cu")

    def add_cuda(self, toolkit: Toolkit) -> None:
        targets = architectures(toolkit.known_architectures())
        self.add_cuda_objects(toolkit, targets, cuda_sources())
        self.declare_cuda(" ".join("PTX" if target.startswith("compute") else target for target in targets))
        self.libraries += [str(toolkit.runtime), "-ldl", "-lrt", "-lpthread"]

    def declare_cuda(self, label: str, *defines: str) -> None:
        self.defines += [f'-DLRI_CUDA_ARCHITECTURES="{label}"', *defines]

    def add_binding(self) -> Module:
        """Comes last, since it records what the module has."""
        headers = [f"-isystem{pybind11.get_include()}", f"-isystem{sysconfig.get_path('include')}"]
        self.add_cpp(CSRC / "binding" / "module.cpp", ["-O2", *headers])
        self.add_cpp(CSRC / "binding" / "build.cpp", ["-O1", f'-DLRI_VERSION="{version()}"', *self.defines])
        return self

    def link_command(self) -> list[str]:
        system = ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else ["-Wl,--exclude-libs,ALL"]
        return [*compiler(), *_openmp(), *self.instrumentation, *system, *shlex.split(os.environ.get("LDFLAGS", ""))]


def _quoted(command: Sequence[str]) -> str:
    return ninja_syntax.escape(shlex.join(command))


def _write_ninja_file(path: Path, modules: Sequence[Module]) -> None:
    with open(path, "w", encoding="utf-8") as file:
        writer: Any = ninja_syntax.Writer(file, width=10**6)  # type: ignore[arg-type]
        writer.rule("compile", "$command_line -MD -MF $out.d -c $in -o $out", "$out", "$out.d", deps="gcc")
        writer.rule("link", "$command_line -shared $in $libraries -o $out", "$out")
        objects = {name: recipe for module in modules for name, recipe in module.objects.items()}
        for name, (source, command) in objects.items():
            writer.build(name, "compile", str(source), variables={"command_line": _quoted(command)})
        for module in modules:
            link = {"command_line": _quoted(module.link_command()), "libraries": _quoted(module.libraries)}
            writer.build(f"{module.name}/{FILE_NAME}", "link", list(module.objects), variables=link)


def build(modules: Sequence[Module], folder: Path = FOLDER) -> list[Path]:
    """Builds what is out of date, and returns each module's file."""
    folder = folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    program = shutil.which("ninja", path=ninja.BIN_DIR or None) or "ninja"
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        _write_ninja_file(folder / "build.ninja", modules)
        subprocess.run([program, "-C", folder, f"-j{_jobs()}"], check=True)
    return [folder / module.name / FILE_NAME for module in modules]


def load(path: Path) -> Any:
    """Imports a variation that was built for a test or a benchmark, beside the real module."""
    spec: Any = importlib.util.spec_from_file_location(f"{path.parent.name}._lri_cuda", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def fastest_variant() -> str:
    """Of those that this processor runs. The compiler names each instruction set that it finds in a macro."""
    probe = [*compiler(), "-march=native", "-dM", "-E", "-x", "c++", os.devnull]
    macros = subprocess.run(probe, capture_output=True, text=True).stdout.split()
    return next(
        variant
        for variant in SHIPPED_VARIANTS
        if all(f"__{flag[2:].upper()}__" in macros for flag in VARIANT_FLAGS[variant] if flag.startswith("-m"))
    )


def product(variants: Sequence[str] = SHIPPED_VARIANTS) -> Module:
    """The module that users get: the CPU kernels, and the CUDA kernels if there is an nvcc."""
    module = Module("product")
    module.add_cpu(variants)
    if toolkit := find_toolkit():
        print(f"lri-cuda: building the CPU kernels, and the CUDA kernels with {toolkit.nvcc}", file=sys.stderr)
        module.add_cuda(toolkit)
    else:
        print("lri-cuda: building the CPU kernels alone", file=sys.stderr)
    return module.add_binding()


def install_in_place(built: Path) -> None:
    (ROOT / built.name).unlink(missing_ok=True)  # a running process may have it mapped
    shutil.copy2(built, ROOT)


def main() -> None:
    parser = argparse.ArgumentParser(description="Builds the native module in place, without setuptools.")
    parser.add_argument("--cuda-only", type=Path, metavar="FOLDER", help="instead, only try the CUDA kernels there")
    parser.add_argument("--this-processor", action="store_true", help="build only the SIMD variant that it runs best")
    options = parser.parse_args()
    if (folder := options.cuda_only) is None:
        return install_in_place(*build([product([fastest_variant()] if options.this_processor else SHIPPED_VARIANTS)]))
    if (toolkit := find_toolkit()) is None:
        parser.error("no nvcc was found")
    module = Module("cuda")
    module.add_cuda(toolkit)
    build([module.add_binding()], folder)
    print(f"{toolkit.nvcc} built them")


if __name__ == "__main__":
    main()
