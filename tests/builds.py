"""Instrumented builds of the native module: the CUDA emulator, the sanitizers, and sources with a planted fault."""

import ctypes
import os
import subprocess
import sys
from functools import cache

from lri_cuda._backends.extension import Target
from tools.native_build import CSRC, FOLDER, ROOT, Build, compiler, cuda_sources, load

EMULATOR = ROOT / "tests" / "emulator"
REPORT_ACCESSES = ["-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0"]
CHECK_BY_CALLS = "--param=asan-instrumentation-with-call-threshold=0"  # inline checks take a third longer to compile
SANITIZE = ["-Og", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", CHECK_BY_CALLS]


def _build(module, flags, variants, edits=None, folder=FOLDER):
    build = Build(module, folder, flags)
    build.add_cpu(variants)
    build.declare_cuda("emulated", "-DLRI_EMULATED")
    options = [f"-I{EMULATOR}", "-Wno-unknown-pragmas", "-Wno-maybe-uninitialized", "-fno-strict-aliasing"]
    for source in sorted(EMULATOR.glob("*.cpp")):
        build.add_cpp(source, [*options, "-O2"])
    options += [] if flags is SANITIZE else REPORT_ACCESSES
    for source in cuda_sources():
        build.add_cpp((edits or {}).get(source, source), options)
    return build.run()


@cache
def emulated():
    return load(_build("_lri_emulated", ["-O1"], {}))


def check_races(module, on=True):
    ctypes.CDLL(module.__file__).emulator_check_races(on)


def emulated_target(module, index=0):
    """What `lri_cuda._backends.extension.target` must return to send CPU tensors through the CUDA kernels."""
    return lambda device: Target(module, index, "", 1)


def mutant(folder, file, old, new):
    """The emulator, with one edit to one CUDA source file."""
    source = CSRC / "cuda" / file
    text = source.read_text()
    assert text.count(old) == 1, f"{file} no longer has exactly one {old!r}"
    (folder / source.name).write_text(text.replace(old, new))
    return _build("_lri_mutant", ["-O1"], {}, {source: folder / source.name})


def run_sanitized(*arguments):
    """Runs Python with a module under ASan and UBSan in place of `_lri_cuda`. It has the emulator too."""
    # `lanes16` has the vector width and tiles of AVX-512, for machines that can't run that variant.
    variants = {"lanes16": ["-DLRI_VECTOR_BYTES=64"]}
    path = _build("_lri_cuda", SANITIZE, variants, folder=FOLDER.parent / "sanitized")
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
