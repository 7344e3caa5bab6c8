"""Runs S-LRI and SSE filters of a given radius in millimetres over a scan, on the scan's own voxels.

    python examples/ct_scan.py SCAN.nii.gz --out DIR [--radius 8] [--mask MASK.nii.gz]

It writes s_lri.nii.gz and sse.nii.gz with the scan's geometry, and slices.png. The filters are random, and fixed
by --seed. It needs the `scans` and `plot` extras.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from pathlib import Path

import nibabel
import numpy as np
import torch
from matplotlib.figure import Figure
from nibabel import orientations
from tqdm import tqdm

from lri_cuda import Ball, SLRIConv3d, SSEConv3d
from lri_cuda._scans import nifti  # the reader and the checks of `lri-cuda train`
from lri_cuda._scans.commands import check_outputs

OUTPUTS = ["s_lri.nii.gz", "sse.nii.gz", "slices.png"]
SLAB = 32  # planes between two updates of the progress bar


def make_layers(ball: Ball, options: argparse.Namespace) -> dict[str, SLRIConv3d | SSEConv3d]:
    torch.manual_seed(options.seed)
    steered = SLRIConv3d(1, 2, ball, bias=False, max_degree=options.degree, rotations=options.rotations)
    energies = SSEConv3d(1, options.degree + 1, ball, bias=False, max_degree=options.degree)
    if options.degree:
        steered.coefficients.data[:, 0] = 0  # or the local mean, which has no orientation, hides the rest
    return {"s_lri": steered, "sse": energies}


def filter_in_slabs(name: str, layer: SLRIConv3d | SSEConv3d, padded: torch.Tensor) -> np.ndarray:
    halo = layer.kernel_size[0] - 1
    starts = tqdm(range(0, padded.shape[1] - halo, SLAB), name, unit="slab")
    return torch.cat([layer(padded[:, start : start + SLAB + halo]) for start in starts], dim=1).numpy()


def write_maps(path: Path, maps: np.ndarray, scan: nifti.Volume) -> None:
    """Channels become the fourth axis. Of the scan's header only the geometry carries over."""
    image = nibabel.Nifti1Image(maps, None)
    image.header.set_zooms((*scan.header.get_zooms()[:3], 1))
    image.header["xyzt_units"] = scan.header["xyzt_units"] & 7
    image.set_qform(*scan.header.get_qform(coded=True))
    image.set_sform(*scan.header.get_sform(coded=True))
    nibabel.save(image, path)


def draw(path: Path, panels: dict[str, np.ndarray], centre: list[int], spacing: np.ndarray) -> None:
    figure = Figure(figsize=(2.8 * len(panels), 6), layout="constrained")
    for column, (title, volume) in zip(figure.subplots(2, len(panels)).T, panels.items(), strict=True):
        views = (volume[:, :, centre[2]], spacing[1]), (volume[:, centre[1]], spacing[2])  # axial, coronal
        for axes, (view, height) in zip(column, views, strict=True):
            low, high = np.percentile(view, [1, 99.5])
            colours = "gray" if title == "scan" else "magma"
            axes.imshow(view.T, cmap=colours, vmin=low, vmax=high, origin="lower", aspect=height / spacing[0])
            axes.set_axis_off()
        column[0].set_title(title)
    figure.savefig(path, dpi=90)


@torch.no_grad()
def run(options: argparse.Namespace) -> None:
    check_outputs(options.out, OUTPUTS, options.overwrite)
    scan = nifti.read(options.scan)
    # S-LRI tells a pattern from its mirror image, so every scan is brought to right-handed (RAS) axes.
    stored = orientations.io_orientation(scan.affine)
    restore = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), stored)
    data, spacing = orientations.apply_orientation(scan.data, stored), scan.spacing[stored[:, 0].argsort()]
    mask = orientations.apply_orientation(nifti.read_mask(options.mask, scan), stored) if options.mask else None
    ball = Ball(options.radius, spacing.tolist(), options.knots)
    layers = make_layers(ball, options)
    print(f"{data.shape} voxels of {' × '.join(f'{step:.3g}' for step in spacing)} mm; kernel {ball.size}")

    padded = torch.from_numpy(
        np.ascontiguousarray(np.pad(data, [(side // 2,) * 2 for side in ball.size], "symmetric"))
    )[None]
    maps = {name: filter_in_slabs(name, layer, padded) for name, layer in layers.items()}
    options.out.mkdir(parents=True, exist_ok=True)
    for name, values in maps.items():
        write_maps(
            options.out / f"{name}.nii.gz", orientations.apply_orientation(np.moveaxis(values, 0, -1), restore), scan
        )
    panels = {"scan": data, **{f"S-LRI, filter {i}": values for i, values in enumerate(maps["s_lri"])}}
    panels |= {f"√SSE, degree {n}": np.sqrt(values) for n, values in enumerate(maps["sse"])}
    centre = [side // 2 for side in data.shape] if mask is None else [int(np.median(axis)) for axis in mask.nonzero()]
    draw(options.out / "slices.png", panels, centre, spacing)
    print(f"wrote {', '.join(OUTPUTS)} in {nifti.shown(options.out)}")
    if mask is not None:
        for name, layer in layers.items():
            features = layer.pooled(padded, torch.from_numpy(mask.copy())[None])
            print(f"{name} features:", *(f"{value:.6g}" for value in features.tolist()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scan", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--mask", type=Path, help="also print the features pooled over this mask")
    parser.add_argument("--radius", type=float, default=8.0, help="mm (default: %(default)s)")
    parser.add_argument("--knots", type=int, default=4)
    parser.add_argument("--degree", type=int, default=2)
    parser.add_argument("--rotations", type=int, default=192)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--overwrite", action="store_true")
    warnings.formatwarning = lambda message, *_: f"warning: {message}\n"  # type: ignore[assignment]
    try:
        run(parser.parse_args())
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
