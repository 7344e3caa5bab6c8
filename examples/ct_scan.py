"""Runs S-LRI and SSE filters of a given radius in millimetres over a scan, on the scan's own voxels.

    python examples/ct_scan.py SCAN --out DIR [--radius 8] [--mask MASK]

It writes s_lri.nii.gz and sse.nii.gz with the scan's geometry, and slices.png. The filters are fixed: they look at a
shell at half the radius, and S-LRI's two find edges and ridges there. It needs the `scans` extra.
"""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from nibabel import orientations

from lri_cuda import Ball, SLRIConv3d, SSEConv3d, scans

OUTPUTS = ["s_lri.nii.gz", "sse.nii.gz", "slices.png"]


@torch.no_grad()
def make_layer(name: str, options: argparse.Namespace, spacing: tuple[float, ...]) -> SLRIConv3d | SSEConv3d:
    ball, degree = Ball(options.radius, spacing, options.knots), options.degree
    layer: SLRIConv3d | SSEConv3d = SSEConv3d(1, degree + 1, ball, bias=False, max_degree=degree)
    if name == "s_lri":
        layer = SLRIConv3d(1, 2, ball, bias=False, max_degree=degree, rotations=options.rotations)
        layer.coefficients.zero_()
        for row, n in enumerate((min(1, degree), min(2, degree))):
            layer.coefficients[row, n * n + n] = 1
    layer.radial.zero_()[..., options.knots // 2] = 1
    return layer


def draw(path: Path, panels: dict[str, np.ndarray], centre: list[int], spacing: np.ndarray) -> None:
    figure = Figure(figsize=(2.8 * len(panels), 6), layout="constrained")
    for column, (title, volume) in zip(figure.subplots(2, len(panels)).T, panels.items(), strict=True):
        views = (volume[:, :, centre[2]], spacing[1]), (volume[:, centre[1]], spacing[2])  # axial, coronal
        for axes, (view, height) in zip(column, views, strict=True):
            low, high = np.nanpercentile(view, [1, 99.5])
            colours = "gray" if title == "scan" else "magma"
            axes.imshow(view.T, cmap=colours, vmin=low, vmax=high, origin="lower", aspect=height / spacing[0])
            axes.set_axis_off()
        column[0].set_title(title)
    figure.savefig(path, dpi=90)


def run(options: argparse.Namespace) -> None:
    for path in (options.out / name for name in OUTPUTS):
        if os.path.lexists(path) and not options.overwrite:
            raise ValueError(f"{path} exists; choose another --out, or pass --overwrite to replace it")
    scan = scans.read_scan(options.scan, series=options.series)
    mask = scans.read_mask(options.mask, scan, label=options.label) if options.mask else None
    print(f"{scan.shape} voxels of {' × '.join(f'{step:.3g}' for step in scan.spacing)} mm")
    maps = {name: scans.filter_scan(scan, partial(make_layer, name, options)) for name in ("s_lri", "sse")}
    for name, values in maps.items():
        scans.write_nifti(options.out / f"{name}.nii.gz", values, scan, overwrite=options.overwrite)

    stored = orientations.io_orientation(scan.affine)
    upright = partial(orientations.apply_orientation, ornt=stored)
    panels = {"scan": scan.data, "S-LRI, edges": maps["s_lri"][..., 0], "S-LRI, ridges": maps["s_lri"][..., 1]}
    panels |= {f"√SSE, degree {n}": np.sqrt(maps["sse"][..., n].clip(0)) for n in range(options.degree + 1)}
    centre = (
        [int(np.median(axis)) for axis in upright(mask).nonzero()]
        if mask is not None
        else [side // 2 for side in upright(scan.data).shape]
    )
    draw(
        options.out / "slices.png",
        {title: upright(panel) for title, panel in panels.items()},
        centre,
        scan.spacing[stored[:, 0].argsort()],
    )
    print(f"wrote {', '.join(OUTPUTS)} in {options.out}")
    if mask is not None:
        for name, values in maps.items():
            print(f"{name} features:", *(f"{value:.6g}" for value in values[mask].mean(0, dtype=float)))
        with warnings.catch_warnings(action="ignore"):  # reading the files has said it all
            row = scans.features(
                options.scan, mask=options.mask, label=options.label, series=options.series, radius=options.radius
            ).iloc[0]
        if row["error"]:
            raise ValueError(row["error"])
        print(
            "the fixed bank:",
            *(f"  {name} {value:.6g}" for name, value in row.filter(regex="^(volume|intensity|lri)_").items()),
            sep="\n",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scan", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument(
        "--mask", type=Path, help="also print the maps' means in this mask, and the fixed bank's features"
    )
    parser.add_argument("--label", help="the mask's value, or the name of a structure")
    parser.add_argument("--series", help="of a DICOM folder that has several")
    parser.add_argument("--radius", type=float, default=8.0, help="mm (default: %(default)s)")
    parser.add_argument("--knots", type=int, default=4)
    parser.add_argument("--degree", type=int, default=2)
    parser.add_argument("--rotations", type=int, default=192)
    parser.add_argument("--overwrite", action="store_true")
    warnings.formatwarning = lambda message, *_: f"warning: {message}\n"  # type: ignore[assignment]
    try:
        run(parser.parse_args())
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
