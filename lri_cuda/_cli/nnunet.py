"""`lri-cuda nnunet` and `lri-cuda nnunet-predict`."""

from __future__ import annotations

import argparse
import importlib.util
import json
import sys
from pathlib import Path
from unittest import mock

from lri_cuda import nnunet
from lri_cuda._networks import nnunet_plans
from lri_cuda._networks.nnunet_plans import CONFIGURATION
from lri_cuda._scans.messages import shown
from lri_cuda._scans.output import files


def add_plan(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plans", type=Path, help="nnU-Net's file, such as nnUNetPlans.json")
    parser.add_argument("--parent", default="3d_fullres", help="the configuration to start from (default: %(default)s)")
    parser.add_argument("--overwrite", action="store_true", help=f"replace a {CONFIGURATION} that differs")


def plan(options: argparse.Namespace) -> int:
    path = options.plans
    try:
        plans = json.loads(path.read_bytes())
        new, axes = nnunet_plans.configuration(plans, options.parent)
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(f"{shown(path)} is not a plans file of nnU-Net: {type(error).__name__}: {error}") from None
    old = plans["configurations"].get(CONFIGURATION)
    if old not in (None, new) and not options.overwrite:
        raise ValueError(f"{shown(path)} already has another {CONFIGURATION}: pass --overwrite to replace it")
    if old != new:
        plans["configurations"][CONFIGURATION] = new
        files.write_bytes(path.resolve(), json.dumps(plans, indent=4).encode())
    symmetry = "all 48 rotations and reflections" if len(axes) == 3 else "the 16 that keep its axis of other spacing"
    print(f"{shown(path)} has the configuration {CONFIGURATION}, with a patch of {new['patch_size']}.")
    print(f"Of the grid's symmetries, its network follows {symmetry}. It shares the data of {options.parent}.")
    print(f"Train it with: nnUNetv2_train DATASET {CONFIGURATION} FOLD -p {shown(plans.get('plans_name', path.stem))}")
    return 0


def add_predict(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "All other flags go to nnUNetv2_predict, such as -i, -d, -f and -device."
    parser.allow_abbrev = False
    parser.add_argument("-o", type=Path, required=True, metavar="FOLDER", help="for the segmentations")
    parser.add_argument("--overwrite", action="store_true", help="predict into a folder that is not empty")


def predict(options: argparse.Namespace) -> int:
    if not importlib.util.find_spec("nnunetv2"):
        raise ValueError("this command needs nnU-Net: run `pip install nnunetv2`")
    shares_folder = options.overwrite or {"--continue_prediction", "-num_parts"} & {*options.others}
    if not shares_folder and options.o.is_dir() and any(options.o.iterdir()):
        raise ValueError(
            f"{shown(options.o)} is not empty: choose another -o, or pass --overwrite or --continue_prediction"
        )
    from nnunetv2.inference import predict_from_raw_data as theirs

    # Its own command line keeps all its flags, of which a later one wins. Only the predictor is ours.
    arguments = ["lri-cuda nnunet-predict", "-c", CONFIGURATION, "-o", str(options.o), *options.others]
    ours = nnunet._predictor_class()
    with mock.patch.object(sys, "argv", arguments), mock.patch.object(theirs, "nnUNetPredictor", ours):
        theirs.predict_entry_point()
    return 0
