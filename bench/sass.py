"""Compiles the CUDA kernels as the build does, and reads their resources and loops from the machine code."""

from __future__ import annotations

import re
import shutil
import subprocess
import sysconfig
from dataclasses import dataclass
from pathlib import Path

from tools.cuda_toolkit import DEFAULT_ARCHITECTURES, Toolkit
from tools.native_build import NVCC_FLAGS


@dataclass(frozen=True)
class Loop:
    multiply_adds: int
    floating: int  # multiply-adds, products and sums
    loads: int  # from shared or global memory


@dataclass(frozen=True)
class Kernel:
    registers: int
    spilled: int  # bytes
    local: int  # bytes of stack
    loops: list[Loop]  # the innermost ones that read shared memory and multiply, in program order


def _run(*command: str | Path, text: str | None = None) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, input=text, capture_output=True, text=True, check=True)


def _disassembler(toolkit: Toolkit) -> str:
    folders = [toolkit.root / "bin", *Path(sysconfig.get_path("platlib")).glob("nvidia/*/bin")]
    found = shutil.which("nvdisasm", path=":".join(map(str, folders))) or shutil.which("nvdisasm")
    if not found:
        raise SystemExit("nvdisasm was not found: install the `bench` extra")
    return found


def main_loops(listing: str) -> list[Loop]:
    opcodes: list[str] = []
    labels, spans = {}, []
    for line in listing.splitlines():
        if label := re.match(r"(\.L_\w+):", line):
            labels[label[1]] = len(opcodes)
        elif instruction := re.match(r"\s+/\*[0-9a-f]+\*/\s+(?:@\S+\s+)?([A-Z0-9]+)", line):
            opcodes.append(instruction[1])
            target = re.search(r"`\((\.L_\w+)\)", line)
            if instruction[1] == "BRA" and target and target[1] in labels:  # a branch backward closes a loop
                spans.append((labels[target[1]], len(opcodes)))
    loops = []
    for start, end in spans:
        count = opcodes[start:end].count
        innermost = not any(start <= a and b <= end and (a, b) != (start, end) for a, b in spans)
        if innermost and count("LDS") and count("FFMA"):
            floating = count("FFMA") + count("FADD") + count("FMUL")
            loops.append(Loop(count("FFMA"), floating, count("LDS") + count("LDG") + count("LD")))
    return loops


def compile_kernels(toolkit: Toolkit, source: Path, architecture: int, folder: Path) -> dict[str, Kernel]:
    """By name, such as `respond_wide<float, Harmonics<2>>`."""
    cubin = folder / f"{source.stem}.{architecture}.cubin"
    target = f"-gencode=arch=compute_{min(DEFAULT_ARCHITECTURES)},code=sm_{architecture}"
    log = _run(toolkit.nvcc, *NVCC_FLAGS, target, "-Xptxas=-v", "-cubin", source, "-o", cubin).stderr
    pattern = r"entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"
    found = re.findall(pattern, log, re.DOTALL)
    if not found:
        return {}
    parts = re.split(r"^\.text\.(\w+):", _run(_disassembler(toolkit), "-c", cubin).stdout, flags=re.MULTILINE)
    listings = dict(zip(parts[1::2], parts[2::2], strict=True))
    names = _run("c++filt", text="\n".join(symbol for symbol, *_ in found)).stdout.splitlines()
    return {
        re.sub(r"^void |lri::|cuda::|_kernel|\(.*| (?=>)", "", name): Kernel(
            int(registers), int(spilled), int(local), main_loops(listings[symbol])
        )
        for name, (symbol, local, spilled, registers) in zip(names, found, strict=True)
    }
