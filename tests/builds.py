"""Instrumented builds of the native module: the CUDA emulator, the sanitizers, and sources with a planted fault."""

import ctypes
import fcntl
import os
import shutil
import subprocess
import sys
from functools import cache

from lri_cuda._backends.extension import Target
from tools.native_build import PORTABLE, ROOT, Build, compiler, cuda_sources, load

EMULATOR = ROOT / "tests" / "emulator"
FOLDER = ROOT / "build" / "tests"
REPORT_ACCESSES = ["-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0"]
SANITIZE = ["-Og", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def _build(name, module, flags, variants, edits=None):
    """Test processes share a build; the first to come makes it."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    with open(FOLDER / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        build = Build(module, FOLDER / name, flags)
        build.add_cpu(variants)
        build.declare_cuda("emulated", "-DLRI_EMULATED")
        options = [f"-I{EMULATOR}", "-Wno-unknown-pragmas", "-Wno-maybe-uninitialized", "-fno-strict-aliasing"]
        for source in sorted(EMULATOR.glob("*.cpp")):
            build.add_cpp(source, [*options, "-O2"])
        options += [] if flags is SANITIZE else REPORT_ACCESSES
        for source in cuda_sources():
            edited = (edits or {}).get(source.name)
            build.add_cpp(edited or source, options)
        return build.run()


@cache
def emulated():
    return load(_build("emulated", "_lri_emulated", ["-O1"], {}))


def check_races(module, on=True):
    ctypes.CDLL(module.__file__).emulator_check_races(on)


def emulated_target(module, index=0):
    """What `lri_cuda._backends.extension.target` must return to send CPU tensors through the CUDA kernels."""
    return lambda device: Target(module, index, "", 1)


def mutant(name, file, old, new):
    """The emulator, with one edit to one CUDA source file. It starts from the objects of the sound build."""
    emulated()
    folder = FOLDER / name
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(FOLDER / "emulated", folder)
    (source,) = [source for source in cuda_sources() if source.name == file]
    text = source.read_text()
    assert text.count(old) == 1, f"{file} no longer has exactly one {old!r}"
    (folder / file).write_text(text.replace(old, new))
    return _build(name, "_lri_emulated", ["-O1"], {}, {file: folder / file})


def run_sanitized(*arguments):
    """Runs Python with a module under ASan and UBSan in place of `_lri_cuda`. It has the emulator too."""
    # `lanes16` has the vector width and tiles of AVX-512, for machines that can't run that variant.
    variants = PORTABLE | {"lanes16": ["-DLRI_VECTOR_BYTES=64"]}
    path = _build("sanitized", "_lri_cuda", SANITIZE, variants)
    runtimes = [
        subprocess.run([*compiler(), f"-print-file-name={name}"], capture_output=True, text=True).stdout.strip()
        for name in ("libasan.so", "libstdc++.so")  # ASan must find the C++ runtime to let exceptions through
    ]
    environment = os.environ | {
        "LD_PRELOAD": " ".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0:allocator_may_return_null=1",
        "PYTHONPATH": str(ROOT),
    }
    # The working folder comes first on the module path.
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=path.parent, env=environment, capture_output=True, text=True)
