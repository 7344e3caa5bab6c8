"""The `lri-cuda` command."""

from __future__ import annotations

import argparse
import io
import os
import select
import sys
import warnings
from collections.abc import Sequence

from lri_cuda._cli import bench, cohorts, diagnostics, nnunet
from lri_cuda._version import __version__


def _info(_: argparse.Namespace) -> int:
    for name, value in diagnostics.describe().items():
        print(f"{name + ':':20}{value}")
    return 0


def _check(options: argparse.Namespace) -> int:
    _info(options)
    return 0 if diagnostics.self_check() else 1


def _reader_left() -> bool:
    """Whether standard output is a pipe that nobody reads any more, as after `| head`."""
    poll = select.poll()
    poll.register(1, select.POLLERR)
    return bool(poll.poll(0))


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"lri-cuda: warning: {str(message).removeprefix('lri-cuda: ')}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="lri-cuda", description="Locally rotation invariant 3D convolutions.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, run, add_arguments, summary in (
        ("info", _info, None, "show the versions, the SIMD level and whether each device has the fused kernels"),
        ("check", _check, None, "test every operator on every device against plain PyTorch"),
        ("bench", bench.run, bench.add_arguments, "time a layer or a model, beside the reference and Conv3d"),
        ("inspect", cohorts.inspect, cohorts.add_inspect, "read every case, and say what it holds and what is wrong"),
        ("features", cohorts.features, cohorts.add_features, "write a table of rotation invariant features"),
        ("train", cohorts.train, cohorts.add_train, "train and test one of the paper's networks on a cohort"),
        ("evaluate", cohorts.evaluate, cohorts.add_evaluate, "score a trained model on cases of known class"),
        ("predict", cohorts.predict, cohorts.add_predict, "apply a trained model to new cases"),
        ("nnunet", nnunet.plan, nnunet.add_plan, "add a configuration with our layers to nnU-Net's plans"),
        ("nnunet-predict", nnunet.predict, nnunet.add_predict, "run nnU-Net's predictor with symmetric windows"),
    ):
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        subparser.set_defaults(command=run)
        if add_arguments:
            add_arguments(subparser)
    options, others = parser.parse_known_args(argv)
    if options.command is nnunet.predict:
        options.others = others
    elif others:
        parser.error(f"unrecognized arguments: {' '.join(others)}")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may have letters that the terminal lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = options.command(options)
        print(end="", flush=True)
        return status
    except ModuleNotFoundError as error:
        message = f"this command needs {error.name}: run `pip install '.[scans]'` in a checkout"
    except (ValueError, OSError) as error:
        if isinstance(error, BrokenPipeError) and _reader_left():
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python's own last flush fails too
            return 141  # as from SIGPIPE
        message = str(error)
    except KeyboardInterrupt:
        if getattr(options, "out", None) and options.command is not cohorts.evaluate:
            how = "with --resume" if options.command is cohorts.train else "again"
            print(f"lri-cuda: stopped. To go on, run it {how}, without --overwrite", file=sys.stderr)
        return 130
    for line in message.splitlines():
        print(f"lri-cuda: {line}", file=sys.stderr)
    return 1
