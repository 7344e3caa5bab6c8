"""`make gpu-check`: builds for this machine's GPU, runs all that needs one, and writes one report.

It runs in the active Python, installs nothing, and needs no network, no data and no setuptools.
"""

from __future__ import annotations

import argparse
import contextlib
import importlib.util
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]


class Stage(NamedTuple):
    name: str
    command: Sequence[str]
    seconds: int  # after which it is stopped
    environment: Sequence[tuple[str, str]] = ()
    why_skipped: str = ""


def _sanitizer() -> str | None:
    beside = [Path(nvcc).resolve().parent for nvcc in [shutil.which("nvcc")] if nvcc]
    homes = [Path(home, "bin") for home in [os.environ.get("CUDA_HOME")] if home]
    return shutil.which("compute-sanitizer", path=os.pathsep.join(map(str, [*os.get_exec_path(), *beside, *homes])))


def stages(out: Path) -> list[Stage]:
    python, sanitizer = [sys.executable, "-m"], _sanitizer()
    workers = ["-n", str(min(8, os.cpu_count() or 1))] if importlib.util.find_spec("xdist") else []
    tests = [*python, "pytest", "-q", "--tb=short", *workers, "tests/kernels/test_cuda_device.py"]
    bench = ["--device", "cuda", "--out", str(out), "--no-curves", "--against", "reference", "Conv3d"]
    return [
        Stage("build", [*python, "tools.native_build"], 900, [("LRI_CUDA_BUILD", "1")]),
        Stage("check", [*python, "lri_cuda", "check"], 180),
        Stage("tests", tests, 600, [("OMP_NUM_THREADS", "2")]),
        *[
            Stage(
                tool,
                [
                    str(sanitizer),
                    "--tool",
                    tool,
                    "--error-exitcode",
                    "1",
                    "--kernel-name",
                    "kns=3lri",
                    *python,
                    "tests.support.cuda_cases",
                    "cuda",
                ],
                180,
                [("PYTORCH_NO_CUDA_MEMORY_CACHING", "1")],  # or an overrun would land in the same allocation
                "" if sanitizer else "compute-sanitizer was not found",
            )
            for tool in ("memcheck", "racecheck")
        ],
        Stage("speed", [*python, "bench", "speed", *bench, "--operators", "S-LRI"], 300),
        Stage("memory", [*python, "bench", "memory", *bench, "--cases", "texture", "wide3", "memory"], 180),
    ]


def run(stage: Stage) -> tuple[str, str]:
    """Returns the stage's verdict, and all that it printed."""
    if stage.why_skipped:
        return "skipped", stage.why_skipped
    environment = os.environ | dict(stage.environment) | {"PYTHONUNBUFFERED": "1"}
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        process = subprocess.Popen(
            stage.command, cwd=ROOT, env=environment, stdout=log, stderr=log, start_new_session=True
        )
        try:
            verdict = f"FAILED with status {process.returncode}" if process.wait(stage.seconds) else "passed"
        except subprocess.TimeoutExpired:
            verdict = f"FAILED: stopped after {stage.seconds} s"
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        log.seek(0)
        return verdict, log.read()


def check(chosen: Sequence[Stage], report: Path) -> bool:
    """The report is written again after each stage, so that an interruption loses little."""
    report.parent.mkdir(parents=True, exist_ok=True)
    summary, details = ["# lri-cuda: GPU check\n"], []
    for stage in chosen:
        print(f"{stage.name} ...", end=" ", flush=True)
        start = time.monotonic()
        verdict, output = run(stage)
        print(line := f"{verdict} ({time.monotonic() - start:.0f} s)", flush=True)
        summary.append(f"- {stage.name}: {line}")
        details.append(f"\n## {stage.name}\n\n````\n{output.strip()}\n````")
        report.write_text("\n".join([*summary, *details, ""]), encoding="utf-8")
    print(f"Please send us {report}")
    return not any("FAILED" in line for line in summary)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.gpu_check", description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "gpu", help="folder for the report")
    parser.add_argument("--skip", nargs="+", default=[], choices=[stage.name for stage in stages(ROOT)])
    arguments = parser.parse_args(argv)
    out = arguments.out.resolve()
    return 0 if check([stage for stage in stages(out) if stage.name not in arguments.skip], out / "report.md") else 1


if __name__ == "__main__":
    sys.exit(main())
