"""`lri-cuda bench`: named cases, a layer of the user's, or a whole model."""

from __future__ import annotations

import argparse
import dataclasses
import importlib.util
from pathlib import Path
from typing import Any

import torch

from lri_cuda import _limits, _validate
from lri_cuda._bench import layers, models, report
from lri_cuda._bench.cases import CASES, OPERATORS, SHORT_SET, Case
from lri_cuda._bench.contenders import Precision
from lri_cuda._bench.timing import Time
from lri_cuda._cli.diagnostics import describe
from lri_cuda._config import arguments
from lri_cuda._scans.output import files

_DTYPES = ("float32", "bfloat16", "float16")
_PICTURES = (".png", ".pdf", ".svg")
_USUAL_BATCH, _USUAL_SIDE = 2, 32
Results = tuple[dict[str, Any], dict[str, dict[str, layers.Row]]]  # for the JSON, and for the plot


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}. Default: {', '.join(SHORT_SET)}")
    add("--layer", nargs=3, type=int, metavar=("IN", "OUT", "SIZE"), help="a layer's channels and kernel size")
    add("--model", metavar="MODULE:FUNCTION", help="a function without arguments that returns a model")
    add("--input", nargs=5, type=int, metavar=("B", "C", "D", "H", "W"), help="the shape for --layer or --model")
    add("--operator", choices=OPERATORS, help="for cases and --layer (default: S-LRI)")
    add("--device", help="default: cuda if there is a GPU, or else cpu")
    add("--dtype", choices=_DTYPES, default=_DTYPES[0], help="a half type runs under autocast (default: %(default)s)")
    add("--json", type=Path, metavar="FILE", help="also write the figures there")
    add("--plot", type=Path, metavar="FILE", help=f"also draw them, as {', '.join(_PICTURES)}")
    add("--overwrite", action="store_true", help="replace those files if they exist")


def _device(name: str | None) -> torch.device:
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
    except RuntimeError:
        device = torch.device("meta")
    if device.type not in ("cpu", "cuda"):
        raise ValueError(f"--device must be cpu, cuda or cuda:N, got {name!r}")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"--device {name}: PyTorch sees {torch.cuda.device_count()} GPUs")
    return device


def _check_options(options: argparse.Namespace) -> None:
    if sum(map(bool, (options.cases, options.layer, options.model))) > 1:
        raise ValueError("give cases, --layer or --model, but only one of them")
    if unknown := [name for name in options.cases if name not in CASES]:
        raise ValueError(f"there is no case {unknown[0]!r}: choose among {', '.join(CASES)}")
    if options.input and not (options.layer or options.model):
        raise ValueError("--input needs --layer or --model, since a named case has its own shape")
    if options.model and not options.input:
        raise ValueError("--model needs --input B C D H W")
    if options.model and options.operator:
        raise ValueError("--operator doesn't apply to --model, whose copy has S-LRI layers")
    for side in options.input or ():
        _validate.integer("--input", side, 1, _limits.MAX_LENGTH)


def _check_outputs(options: argparse.Namespace) -> None:
    for flag, path in (("--json", options.json), ("--plot", options.plot)):
        if path:
            files.check_outputs(path.parent, [path.name], options.overwrite, flag)
    if not options.plot:
        return
    if options.json and options.json.resolve() == options.plot.resolve():
        raise ValueError("--json and --plot must be different files")
    if options.plot.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot must end in one of {', '.join(_PICTURES)}, got {options.plot.name!r}")
    if not importlib.util.find_spec("matplotlib"):
        raise ValueError("--plot needs Matplotlib: run `pip install matplotlib`")


def _layer_case(options: argparse.Namespace) -> Case:
    limits = {"IN": _limits.MAX_CHANNELS, "OUT": _limits.MAX_CHANNELS, "SIZE": _limits.MAX_SIDE}
    channels, filters, size = (
        _validate.integer(f"--layer's {name}", value, 1, most)
        for (name, most), value in zip(limits.items(), options.layer, strict=True)
    )
    shape = tuple(options.input or (_USUAL_BATCH, channels, *[_USUAL_SIDE] * 3))
    if shape[1] != channels:
        raise ValueError(f"--input has {shape[1]} channels, but --layer takes {channels}")
    degree = arguments.max_degree(None, size)
    return Case("layer", shape, filters, size, degree, 24, same=True, input_gradient=channels > 1)


def _compare_cases(options: argparse.Namespace, device: torch.device, precision: Precision) -> Results:
    cases = [_layer_case(options)] if options.layer else [CASES[name] for name in options.cases or SHORT_SET]
    found, groups = [], {}
    for case in report.progress(cases, lambda case: f"checking and timing {case.name}"):
        case = dataclasses.replace(case, operator=options.operator or case.operator)
        error, groups[case.name] = layers.compare(case, device, precision)
        verdict = "" if error is None else f"\nOurs matches the reference to {error:.0e} of the largest value."
        report.contenders(f"{case.name}: {case}.{verdict}", groups[case.name])
        found.append({"case": case, "error": error, "contenders": groups[case.name]})
    print("\nA step is forward and backward. Its peak leaves out the input, the output and their gradients.")
    return {"cases": found}, groups


def _compare_model(options: argparse.Namespace, device: torch.device, precision: Precision) -> Results:
    comparison, found = models.Comparison(options.model, tuple(options.input), device, precision), dict[str, Any]()
    stages = report.progress(["timing the whole model", "timing each convolution"], str)
    next(stages)
    whole = found["contenders"] = comparison.whole()
    report.contenders(f"{options.model} on {'×'.join(map(str, options.input))}", whole)
    groups = {"the whole model": whole}
    if all(row.peak_mb is not None for row in whole.values()) and (uses := comparison.uses()):
        next(stages)
        found["layers"] = list(comparison.layers(uses))
        report.layers(found["layers"])
        for row in found["layers"]:
            groups[row.name] = {name: layers.Row(row.forward[name], row.step[name]) for name in models.NAMES}
    return {"model": options.model, "input": options.input, **found}, groups


def _as_json(value: Any) -> Any:
    """With a key for each field of a record."""
    if isinstance(value, (Time, models.LayerRow)):
        value = value._asdict()
    elif isinstance(value, (Case, layers.Row)):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    return list(map(_as_json, value)) if isinstance(value, list) else value


def run(options: argparse.Namespace) -> int:
    _check_options(options)
    _check_outputs(options)
    device, precision, machine = _device(options.device), Precision(getattr(torch, options.dtype)), describe()
    if device.type == "cuda":
        torch.cuda.set_device(device.index or 0)
        torch.backends.cudnn.benchmark = True  # as people train
    where = torch.cuda.get_device_name(device) if device.type == "cuda" else f"{machine['threads']} CPU threads"
    print(f"lri-cuda {machine['lri-cuda']} in {options.dtype} on {where}. Times are medians.", flush=True)
    results, groups = (_compare_model if options.model else _compare_cases)(options, device, precision)
    if options.json:
        content = {"machine": machine, "device": str(device), "dtype": options.dtype, **results}
        files.write_json(options.json, _as_json(content))
    if options.plot:
        with files.replacing(options.plot) as partial:
            report.figure(groups).savefig(partial, format=options.plot.suffix[1:].lower(), dpi=100)
    return 0
