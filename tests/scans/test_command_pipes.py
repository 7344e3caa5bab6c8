"""The command in a shell's pipeline."""

import os
import subprocess
import sys

import pytest

from lri_cuda._cli import diagnostics, main
from tools.native_build import ROOT


@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.slow
def test_a_reader_that_leaves_ends_the_command_quietly(unbuffered):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        result = subprocess.run(
            [sys.executable, "-m", "lri_cuda", "info"],
            cwd=ROOT,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
            stdout=pipe,
            stderr=subprocess.PIPE,
            text=True,
        )
    assert (result.returncode, result.stderr) == (141, "")


def test_any_other_broken_pipe_is_reported(monkeypatch, capfd):
    def fail():
        raise BrokenPipeError("a worker has gone")

    monkeypatch.setattr(diagnostics, "describe", fail)
    assert main(["info"]) == 1
    assert capfd.readouterr().err == "lri-cuda: a worker has gone\n"
