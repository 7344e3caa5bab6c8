"""Response maps as NIfTI files on their scan's own grid, and a picture of them."""

from __future__ import annotations

import io
import os
import re
from pathlib import Path

import numpy as np
from scipy import ndimage

from lri_cuda._scans.cases.records import Case
from lri_cuda._scans.formats import nifti
from lri_cuda._scans.messages import ScanError, shown
from lri_cuda._scans.output import files
from lri_cuda._scans.patches import Patch
from lri_cuda._scans.volume import Scan, corners, shifted

_MARK = ".lri-cuda"  # in a case's folder: it says for which lesion and settings its files were written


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


def _on_the_grid(patch: Patch, scan: Scan) -> np.ndarray:
    """Interpolated linearly, which changes nothing where the patch has the scan's voxels. It is 0 elsewhere."""
    reach = np.linalg.solve(scan.affine, patch.affine @ corners(patch.data.shape, 0.5))[:3]
    first, last = (
        np.clip(ends, 0, scan.shape).astype(int) for ends in (np.ceil(reach.min(1)), np.floor(reach.max(1)) + 1)
    )
    result, matrix = np.zeros(scan.shape, np.float32, "F"), np.linalg.solve(patch.affine, shifted(scan.affine, first))
    if (last > first).all():
        part = ndimage.affine_transform(patch.data, matrix.round(6), 0, tuple(last - first), order=1, mode="nearest")
        result[tuple(map(slice, first, last))] = part
    return result


class MapFolder:
    """It has a folder for each case. Each map is a 3D file of its own, with the scan's shape and geometry."""

    def __init__(self, root: Path, settings: str, overwrite: bool) -> None:
        import matplotlib  # noqa: F401 - a missing package stops the command, not each case

        files.check_outputs(root, [], overwrite=False, flag="--maps")
        self.root, self._settings, self.overwrite = Path(os.path.abspath(root)), settings, overwrite

    def _folder(self, case: Case, row: int) -> Path:
        return self.root / (f"{row:04d}_" + re.sub(r"[^\w.-]", "_", case.stem)[:60])

    def has(self, case: Case, row: int) -> bool:
        names = files.read_json((folder := self._folder(case, row)) / _MARK).get("files")
        return bool(names) and all((folder / name).exists() for name in names or ())

    def write(self, case: Case, row: int, maps: dict[str, Patch], scan: Scan) -> None:
        """It replaces unasked only its own unchanged files, of the same lesion and settings."""
        folder = self._folder(case, row)
        mark = {"lesion": ascii((str(case.image), case.label, *case.which)), "settings": self._settings}
        found = files.read_json(folder / _MARK)
        unchanged = all(files.digest(folder / name) in ("", own) for name, own in found.get("files", {}).items())
        ours = unchanged and mark.items() <= found.items()
        if os.path.lexists(folder) and not (self.overwrite or ours or (folder.is_dir() and not any(folder.iterdir()))):
            raise ScanError(f"{shown(folder)} exists; choose another --maps, or pass --overwrite to replace its files")
        files.write_json(folder / _MARK, mark)
        names = {f"{name}.nii.gz": patch for name, patch in maps.items() if name != "scan"}
        for name, patch in names.items():
            files.write_bytes(folder / name, nifti.to_bytes(_on_the_grid(patch, scan), scan.affine, compressed=True))
        files.write_bytes(folder / "overview.png", _picture(maps))
        files.write_json(
            folder / _MARK, mark | {"files": {n: files.digest(folder / n) for n in (*names, "overview.png")}}
        )
