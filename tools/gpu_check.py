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
TOTAL_SECONDS = 19 * 60  # for all stages. The most valuable come first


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
    tests = [*python, "pytest", "-q", "--tb=short", *workers]
    on_gpu, few_threads = ["--device", "cuda", "--out", str(out)], [("OMP_NUM_THREADS", "2")]
    bench = [*on_gpu, "--no-curves", "--against", "reference", "Conv3d"]
    paper = [*bench, "--cases", "texture", "nodule", "--out", str(out / "paper")]
    no_monai = "" if importlib.util.find_spec("monai") else "MONAI is not installed"
    return [
        Stage("build", [*python, "tools.native_build"], 900, [("LRI_CUDA_BUILD", "1")]),
        Stage("check", [*python, "lri_cuda", "check"], 180),
        Stage("paper", [*python, "bench", "speed", *paper], 150),
        Stage("half", [*python, "bench", "half", *on_gpu], 180),
        Stage("tensor-cores", [*tests, "tests/kernels/test_tensor_core_device.py"], 240, few_threads),
        Stage("narrow", [*tests, "tests/kernels/test_narrow_device.py"], 180, few_threads),
        Stage("training", [*python, "bench", "training", *on_gpu], 240, (), no_monai),
        Stage("tests", [*tests, "tests/kernels/test_cuda_device.py"], 420, few_threads),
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


def check(chosen: Sequence[Stage], report: Path, seconds: float = TOTAL_SECONDS) -> bool:
    """The report is written again after each stage, so that an interruption loses little."""
    report.parent.mkdir(parents=True, exist_ok=True)
    summary, details = ["# lri-cuda: GPU check\n"], []
    end = time.monotonic() + seconds
    for stage in chosen:
        print(f"{stage.name} ...", end=" ", flush=True)
        start = time.monotonic()
        left = int(end - start)
        late = "" if left > 0 else "the time for all stages was up. Run the rest with --skip"
        verdict, output = run(stage._replace(seconds=min(stage.seconds, left), why_skipped=stage.why_skipped or late))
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
