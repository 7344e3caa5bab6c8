"""What cuobjdump says of compiled CUDA objects."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import NamedTuple

from tools.cuda_toolkit import Toolkit

_LITERALS = "c[0x2]"  # the bank in which sm_80's code keeps numbers that don't fit in an instruction


class Resources(NamedTuple):
    name: str  # such as respond_direct<float, Harmonics<2>, true>
    registers: int
    local_bytes: int  # spills, and arrays that are indexed at run time
    constant_bytes: int


def dump(toolkit: Toolkit, option: str, file: Path, folder: str | None = None) -> str:
    folders = [toolkit.root / "bin", *Path(sysconfig.get_path("platlib")).glob("nvidia/*/bin"), *os.get_exec_path()]
    path = os.pathsep.join(map(str, folders))
    if not (program := shutil.which("cuobjdump", path=path)):
        raise SystemExit("cuobjdump was not found: install the `bench` extra")
    environment = os.environ | {"PATH": path}  # it calls nvdisasm
    command = [program, option, str(file.resolve())]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=True).stdout


def resources(toolkit: Toolkit, file: Path) -> dict[str, Resources]:
    """By each kernel's symbol."""
    pattern = r"Function (\w+):\s+REG:(\d+) STACK:(\d+) .*?CONSTANT\[0\]:(\d+)"
    found = re.findall(pattern, dump(toolkit, "-res-usage", file))
    symbols = "\n".join(symbol for symbol, *_ in found)
    names = subprocess.run(["c++filt"], input=symbols, capture_output=True, text=True, check=True).stdout.splitlines()
    return {
        symbol: Resources(re.sub(r"^void |\w+::|_kernel|\(.*| (?=>)", "", name), *map(int, numbers))
        for name, (symbol, *numbers) in zip(names, found, strict=True)
    }


def listings(toolkit: Toolkit, file: Path) -> dict[str, str]:
    parts = re.split(r"Function : (\w+)", dump(toolkit, "-sass", file))
    found = dict(zip(parts[1::2], parts[2::2], strict=True))
    if any(_LITERALS in text for text in found.values()):
        for symbol, words in re.findall(r"^\.nv\.constant2\.(\w+)\n((?:0x\w+\s+)+)", dump(toolkit, "-elf", file), re.M):
            found[symbol] = _with_literals(found[symbol], [int(word, 16) for word in words.split()])
    return found


def _with_literals(listing: str, words: list[int]) -> str:
    """It writes in those that mean the same in 32 and in 64 bits. Any other stays an unknown operand."""
    for index, (low, high) in enumerate(zip(words, [*words[1:], 0], strict=True)):
        if not high and low < 1 << 31:
            listing = listing.replace(f"{_LITERALS}[{4 * index:#x}]", hex(low))
    return listing


def cubins(toolkit: Toolkit, file: Path) -> list[bytes]:
    """The ELF files of machine code in a compiled object or module."""
    with tempfile.TemporaryDirectory() as folder:
        dump(toolkit, "-xelf=all", file, folder)
        return [path.read_bytes() for path in sorted(Path(folder).iterdir())]


def provenance(toolkit: Toolkit, file: Path) -> set[tuple[int, int]]:
    """For each piece of machine code: its architecture, and the architecture of the PTX that it was compiled from."""
    pairs = re.findall(r"arch = sm_(\d+).*?virtual[ _]sm\W+(?:sm_)?(\d+)", dump(toolkit, "-elf", file), re.I | re.S)
    return {(int(real), int(virtual)) for real, virtual in pairs}
