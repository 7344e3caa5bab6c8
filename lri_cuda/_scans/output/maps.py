"""Response maps as NIfTI files that lie over their scan, and a picture of them."""

from __future__ import annotations

import io
import os
import re
from pathlib import Path

import numpy as np

from lri_cuda._scans.cases.records import Case
from lri_cuda._scans.formats import nifti
from lri_cuda._scans.messages import ScanError, shown
from lri_cuda._scans.output import files
from lri_cuda._scans.patches import Patch

_MARK = ".lri-cuda"  # in a case's folder: it says for which files and settings the maps were written


def check_folder(folder: Path | None) -> None:
    if folder is not None:
        import matplotlib  # noqa: F401 - a missing package stops the command, not each case

        files.check_outputs(folder, [], overwrite=False)


def _picture(maps: dict[str, Patch]) -> bytes:
    """The axial slice in which the mask is largest, with its outline."""
    from matplotlib.figure import Figure

    columns = min(len(maps), 7)
    figure = Figure(figsize=(1.9 * columns, 2.05 * -(-len(maps) // columns)))
    figure.subplots_adjust(0.01, 0.01, 0.99, 1 - 0.25 / figure.get_figheight(), 0.05, 0.2)
    for index, (name, patch) in enumerate(maps.items(), start=1):
        level, (across, down, _) = patch.mask.sum((0, 1)).argmax(), patch.spacing
        view, mask = patch.data[:, :, level].T, np.pad(patch.mask[:, :, level].T, 1)
        axes = figure.add_subplot(-(-len(maps) // columns), columns, index)
        top = (
            None if name == "scan" else 1.5 * np.percentile(view[mask[1:-1, 1:-1] > 0], 99) or None
        )  # to suit the lesion
        axes.imshow(view, cmap="gray" if name == "scan" else "magma", vmax=top, origin="lower", aspect=down / across)
        axes.contour(
            np.arange(-1, view.shape[1] + 1),
            np.arange(-1, len(view) + 1),
            mask,
            [mask.max() / 2],
            colors="cyan",
            linewidths=0.8,
        )
        axes.set(xlim=(view.shape[1] - 0.5, -0.5), ylim=(-0.5, len(view) - 0.5))  # the patient's right on the left
        axes.set_title(name, fontsize=8)
        axes.set_axis_off()
    figure.savefig(content := io.BytesIO(), format="png", dpi=90)
    return content.getvalue()


def write(root: Path, case: Case, row: int, maps: dict[str, Patch], settings: str, overwrite: bool) -> None:
    """Each map is a 3D file of its own, which any viewer lays over the scan."""
    folder = root / (f"{row:04d}_" + re.sub(r"[^\w.-]", "_", case.stem)[:60])
    mark = {"case": case.fingerprint(), "settings": settings}
    if (
        os.path.lexists(folder)
        and not overwrite
        and files.read_json(folder / _MARK) != mark
        and (not folder.is_dir() or any(folder.iterdir()))
    ):
        raise ScanError(f"{shown(folder)} exists; choose another --maps, or pass --overwrite to replace its files")
    files.write_json(folder / _MARK, mark)
    for name, patch in maps.items():
        if name != "scan":
            files.write_bytes(folder / f"{name}.nii.gz", nifti.to_bytes(patch.data, patch.affine, compressed=True))
    files.write_bytes(folder / "overview.png", _picture(maps))
