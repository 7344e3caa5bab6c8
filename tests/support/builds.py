"""Runs Python with the sanitized native module."""

import os
import subprocess
import sys

from tools import instrumented
from tools.native_build import ROOT, build, compiler


def run_sanitized(*arguments):
    """A module under ASan and UBSan takes the place of `_lri_cuda`. It has the emulator too."""
    (path,) = build([instrumented.sanitized()])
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
