"""The command line of the benchmarks and the experiments."""

from __future__ import annotations

import argparse
import importlib
import sys
from pathlib import Path

import torch

# Each command's module, and what it does.
COMMANDS = {
    "bench.demo": "show that a rotation changes nothing, and what that costs in time and memory",
    "bench.speed": "time of the named cases, and against orientations, degree, size and volume",
    "bench.memory": "peak memory of the named cases, and against orientations, degree, size and volume",
    "bench.scaling": "threads, fused pooling, masks, rotation sets and a whole scan",
    "bench.calls": "what an eager call costs the host, on the CPU and on each CUDA path, beside Conv3d",
    "bench.sweep": "look for shapes at which the layers are slower than the reference, or than their neighbours",
    "bench.network": "time and memory of a DynUNet's step, beside its equivariant copy",
    "bench.half": "time of a U-Net's largest layers in half precision, beside the mixed path and Conv3d",
    "bench.training": "time, memory and a profile of a full-size U-Net's training step under autocast",
    "bench.machine_code": "count what the compiled CUDA kernels execute, or list their registers and spills",
    "experiments.invariance": "error against the angle of rotation, beside Conv3d, e3nn and escnn",
    "experiments.concepts": "draw a rotated pattern, and Conv3d's and S-LRI's responses to it",
    "experiments.paper": "train the paper's networks on its synthetic textures, and print its tables",
    "experiments.nodules": "the fixed bank and the paper's networks on lung nodules, beside their volume alone",
    "experiments.classifier": "a small classifier of lung nodules, with our layers and with Conv3d",
    "experiments.segmentation": "train MONAI networks beside their equivariant copies, and print their Dice",
}


def main(argv: list[str] | None = None) -> None:
    argv = sys.argv[1:] if argv is None else argv
    parser = argparse.ArgumentParser(prog="python -m bench")
    commands = parser.add_subparsers(dest="command", required=True)
    for source, summary in COMMANDS.items():
        name = source.split(".")[1].replace("_", "-")
        command = commands.add_parser(name, help=summary, description=summary)
        command.add_argument("--out", type=Path, default=Path("results"), help="folder for JSON and plots")
        command.add_argument("--device", type=torch.device, default="cpu")
        if argv[:1] == [name]:
            module = importlib.import_module(source)
            getattr(module, "add_arguments", lambda _: None)(command)
    arguments = parser.parse_args(argv)
    if arguments.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda: PyTorch sees no GPU")
    torch.backends.cudnn.benchmark = arguments.device.type == "cuda"
    module.main(arguments)


if __name__ == "__main__":
    main()
