"""The instrumented variations of the native module. As a program, it builds them all with the real one.

It needs no PyTorch, so `make test` runs it while PyTorch is being installed.
"""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from tools.cuda_toolkit import Toolkit, find_toolkit
from tools.native_build import CSRC, FOLDER, ROOT, Module, build, cuda_sources, install_in_place, product

EMULATOR, INTERPRETER = ROOT / "tools" / "emulator", ROOT / "tools" / "interpreter"
_HOST_CUDA = [f"-I{EMULATOR}", "-Wno-unknown-pragmas", "-Wno-maybe-uninitialized", "-fno-strict-aliasing"]
_REPORT_ACCESSES = ["-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0"]  # to the race checker
_CHECK_BY_CALLS = "--param=asan-instrumentation-with-call-threshold=0"  # inline checks take a third longer to compile
_LEFT_TO_ASAN = "-fno-sanitize=null,vptr,nonnull-attribute,object-size"  # it reports each of these as a bad access
_SANITIZE = [
    "-Og",
    "-fno-plt",
    "-fsanitize=address,undefined",
    _LEFT_TO_ASAN,
    "-fno-sanitize-recover=all",
    _CHECK_BY_CALLS,
]


class Fault(NamedTuple):
    """One edit to one CUDA source file, which the tests must notice."""

    file: str
    old: str
    new: str
    symptom: str  # a part of the error that it must cause
    cases: tuple[str, ...] = ("halo", "ragged")  # of tests/support/cuda_cases.py, among which one must show it


FAULTS = {
    "no_block_barrier": Fault("tiles/respond_direct.cu", "__syncthreads();  // this channel is complete", "", "a race"),
    "no_warp_barrier": Fault(
        "tiles/input_gradient.cu", "__syncthreads() : __syncwarp()", "__syncthreads() : void()", "between lanes"
    ),
    "no_colouring": Fault("tiles/input_gradient.cu", "ceil_div(a.tiling.extent[axis], apart)", "1", "between blocks"),
    "slab_off_by_one": Fault(
        "mixed/passes.cu", "slab.in[axis].first, slab.out", "slab.in[axis].first + 1, slab.out", "is off by"
    ),
    "halo_one_short": Fault(
        "tiles/passes.cu",
        ": respond_direct(plan, a, launch);",
        ": respond_direct([&] { Plan less = plan; return --less.fitted.extent[2], less; }(), a, launch);",
        "is off by",
    ),
    "no_barrier_after_maps": Fault(
        "tensor_cores/spread_strided.cu", "__syncthreads();  // the maps are complete", "", "a race", ("stride 2",)
    ),
    "wrong_chain_rule": Fault(
        "tensor_cores/collect.cu", "kAxialFactor * 3 * last", "kAxialFactor * 2 * last", "is off by", ("first layer",)
    ),
    "odd_along_d_unsigned": Fault("narrow/tables.cu", "h.parity & 1 ? -sum : sum", "sum", "is off by", ("size 7",)),
}
# Edits to the twins in fragments.h, which the probes must notice.
TWIN_FAULTS = {
    "registers_swapped": ("left[g + k % 2 * 8][column + k / 2 * 8]", "left[g + k / 2 * 8][column + k % 2 * 8]"),
    "halves_swapped": ("widen(b(lane, k), which, brain)", "widen(b(lane, k), 1 - which, brain)"),
    "never_transposed": ("if (!transposed) return", "if (true) return"),
}


def _edited(source: Path, old: str, new: str, name: str) -> Path:
    """A copy of the file, with one edit, in the folder of the module `name`."""
    text, edited = source.read_text(encoding="utf-8"), FOLDER / name / source.name
    if text.count(old) != 1:
        raise ValueError(f"{source.name} no longer has exactly one {old!r}")
    text = text.replace(old, new)
    if not edited.exists() or edited.read_text(encoding="utf-8") != text:  # or ninja would compile it again
        edited.parent.mkdir(parents=True, exist_ok=True)
        edited.write_text(text, encoding="utf-8")
    return edited


def _add_emulator(module: Module, flags: list[str], edited: dict[Path, Path]) -> Module:
    module.declare_cuda("emulated", "-DLRI_EMULATED")
    for source in sorted(EMULATOR.glob("*.cpp")):
        module.add_cpp(source, [*_HOST_CUDA, "-O2"])
    for source in cuda_sources():
        module.add_cpp(edited.get(source, source), [*_HOST_CUDA, *flags])
    return module.add_binding()


def emulator() -> Module:
    """The CUDA source on the host, with the race checker."""
    return _add_emulator(Module("emulator"), ["-O1", *_REPORT_ACCESSES], {})


def mutant(name: str) -> Module:
    """The emulator with one of the `FAULTS`."""
    source = CSRC / "cuda" / FAULTS[name].file
    edited = _edited(source, FAULTS[name].old, FAULTS[name].new, name)
    return _add_emulator(Module(name), ["-O1", *_REPORT_ACCESSES], {source: edited})


def sanitized() -> Module:
    """The CPU kernels and the emulator under ASan and UBSan."""
    module = Module("sanitized", _SANITIZE)
    module.add_cpu(["lanes16"])  # the vector width and tiles of AVX-512, on any processor
    return _add_emulator(module, [], {})


def _add_interpreter(module: Module, toolkit: Toolkit, architecture: int, twins: Path = EMULATOR) -> Module:
    """A runtime that interprets the module's CUDA objects. `twins` is the folder of its fragments.h."""
    own = {"runtime": [f"-DLRI_ARCHITECTURE={architecture}"], "tensor_cores": [f"-idirafter{twins}"]}
    for source in sorted(INTERPRETER.glob("*.cpp")):
        headers = [
            *own.get(source.stem, []),
            f"-idirafter{EMULATOR}",
            *(f"-isystem{path}" for path in toolkit.includes),
        ]
        module.add_cpp(source, ["-O3", "-march=native", *headers])
    return module


def interpreter(toolkit: Toolkit, architecture: int = 90) -> Module:
    """nvcc's own objects, interpreted. For sm_80 it has only the kernels that use the tensor cores."""
    module, sources = Module(f"interpreter{architecture}"), cuda_sources()
    if architecture == 80:
        sources = [source for source in sources if source.parent.name in ("cuda", "tensor_cores", "narrow")]
    module.add_cuda_objects(toolkit, [f"sm_{architecture}"], sources)
    module.declare_cuda(f"interpreted sm_{architecture}", "-DLRI_EMULATED")
    return _add_interpreter(module, toolkit, architecture).add_binding()


def probes(toolkit: Toolkit, fault: str = "") -> Module:
    """nvcc's own `wmma` code, interpreted, with one of the `TWIN_FAULTS` or with none. It is no Python module."""
    module = Module(fault or "probes")
    module.add_cuda_objects(toolkit, ["sm_90"], [INTERPRETER / "probes.cu"])
    twins = _edited(EMULATOR / "fragments.h", *TWIN_FAULTS[fault], fault).parent if fault else EMULATOR
    return _add_interpreter(module, toolkit, 90, twins)


def main() -> None:
    modules = [product(), emulator(), sanitized(), *map(mutant, FAULTS)]
    if toolkit := find_toolkit():
        modules += [
            interpreter(toolkit),
            interpreter(toolkit, 80),
            *(probes(toolkit, name) for name in ("", *TWIN_FAULTS)),
        ]
    install_in_place(build(modules)[0])


if __name__ == "__main__":
    main()
