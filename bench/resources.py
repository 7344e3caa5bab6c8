"""What cuobjdump says of compiled CUDA objects."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path
from typing import NamedTuple

from tools.cuda_toolkit import Toolkit


class Resources(NamedTuple):
    name: str  # such as respond_direct<float, Harmonics<2>, true>
    registers: int
    local_bytes: int  # spills, and arrays that are indexed at run time
    constant_bytes: int


def dump(toolkit: Toolkit, option: str, file: Path) -> str:
    folders = [toolkit.root / "bin", *Path(sysconfig.get_path("platlib")).glob("nvidia/*/bin"), *os.get_exec_path()]
    path = os.pathsep.join(map(str, folders))
    if not (program := shutil.which("cuobjdump", path=path)):
        raise SystemExit("cuobjdump was not found: install the `bench` extra")
    environment = os.environ | {"PATH": path}  # it calls nvdisasm
    return subprocess.run([program, option, file], env=environment, capture_output=True, text=True, check=True).stdout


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
    return dict(zip(parts[1::2], parts[2::2], strict=True))
