"""The `lri-cuda` command."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from lri_cuda._cli import diagnostics
from lri_cuda._scans import commands
from lri_cuda._version import __version__


def _info(_: argparse.Namespace) -> int:
    for name, value in diagnostics.describe().items():
        print(f"{name + ':':20}{value}")
    return 0


def _check(options: argparse.Namespace) -> int:
    _info(options)
    return 0 if diagnostics.self_check() else 1


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="lri-cuda", description="Locally rotation invariant 3D convolutions.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, run, add_arguments, summary in (
        ("info", _info, None, "show the versions, the SIMD level and the path that each device takes"),
        ("check", _check, None, "test every operator on every device against plain PyTorch"),
        ("train", commands.train, commands.add_train, "train one of the paper's networks on a folder of NIfTI scans"),
        (
            "predict",
            commands.predict,
            commands.add_predict,
            "apply a trained model, and print a line of JSON for each scan",
        ),
    ):
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        subparser.set_defaults(run=run)
        if add_arguments:
            add_arguments(subparser)
    options = parser.parse_args(argv)
    try:
        return options.run(options)
    except ModuleNotFoundError as error:
        message = f"this command needs {error.name}: run `pip install '.[scans]'` in a checkout"
    except (ValueError, OSError) as error:
        message = str(error)
    except KeyboardInterrupt:
        return 130
    for line in message.splitlines():
        print(f"lri-cuda: {line}", file=sys.stderr)
    return 1
