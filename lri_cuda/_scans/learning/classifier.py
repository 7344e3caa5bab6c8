"""A nodule network together with all that applying it needs, and its file."""

from __future__ import annotations

import io
import math
import zipfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from lri_cuda._scans.cases.records import Case
from lri_cuda._scans.learning.calibration import Calibration
from lri_cuda._scans.learning.intensities import Levels, Range, Window
from lri_cuda._scans.learning.preprocessing import Crop, Preprocessing, preprocess, share_within
from lri_cuda._scans.messages import ScanError, shown
from lri_cuda._scans.output import files
from lri_cuda._scans.volume import Region, Scan, bounds
from lri_cuda.models import Network, nodule_network

FORMAT = 3
# The fields that each format has added, beside the network, its settings, the classes and the preprocessing.
_FIELDS = {1: ("masked", "mean", "std"), 2: ("volume", "scaling", "baseline"), 3: ("suv", "seen")}
_RECORDS: dict[str, Any] = {"window": Window, "trained_on": Range, "calibration": Calibration}  # also of format 3
_FAR_FROM_TRAINING = 10  # in the standard deviations of a feature


class Item(NamedTuple):
    image: Tensor
    mask: Tensor
    volume: float = math.nan  # in mm³
    levels: Levels | None = None


@dataclass
class Classifier:
    """A field that a stored model lacks keeps its default, with which it predicts as it did."""

    settings: dict[str, Any]  # of `nodule_network`
    classes: list[str]
    preprocessing: Preprocessing
    masked: bool
    mean: float = 0.0  # of the training voxels
    std: float = 1.0
    volume: bool = False  # whether the logarithm of the mask's volume follows the network's features
    scaling: list[list[float]] | None = None  # what is taken from each of those inputs, and what divides it
    baseline: dict[str, Any] = field(default_factory=dict)  # of `baselines.fit`
    suv: bool = False  # whether PET was converted
    seen: dict[str, list[str]] = field(default_factory=dict)  # digests of the training "scans" and "subjects"
    window: Window | None = None  # unless the preprocessing clips
    trained_on: Range | None = None
    calibration: Calibration | None = None
    network: Network = field(init=False)

    def __post_init__(self) -> None:
        self.network = nodule_network(**self.settings, classes=len(self.classes))
        if self.volume:
            head: Any = self.network.head
            head[0] = nn.Linear(head[0].in_features + 1, head[0].out_features)

    @property
    def centres(self) -> slice:
        """Along any axis of a crop, the voxels on which the layer's windows are centred."""
        layer: Any = self.network.layer
        reach = layer.kernel_size[0] // 2
        return slice(reach, -reach, layer.stride[0])

    @property
    def shares(self) -> np.ndarray:
        """Of the classes, as its probabilities assume them."""
        return np.array(self.calibration.shares) if self.calibration else np.ones(len(self.classes))

    @property
    def described(self) -> dict[str, Any]:
        """For a report: what the settings have left to the network and the training scans."""
        low, high = self.preprocessing.clip or (0, 0)
        clip = f"{low:g} to {high:g}" + " percent of each scan" * self.preprocessing.percentiles
        return {
            "rotations": getattr(self.network.layer, "rotations", None),
            "clip": str(self.window or clip),
            "crop": self.preprocessing.crop or ("all of the mask" if self.masked else "all of the scan"),
        }

    def mask_at_centres(self, crop: Crop) -> Tensor:
        """The crop's mask on the grid of the layer's output."""
        return crop.weights[0, self.centres, self.centres, self.centres]

    def read(self, case: Case) -> tuple[Crop, Scan, Region | None]:
        """The case's preprocessed crop, and what that was made from."""
        scan, region = replace(case, which=case.which._replace(suv=self.suv)).read(self.masked)
        crop = preprocess(scan, region, self.preprocessing)
        if not self.mask_at_centres(crop).any():
            raise ScanError(f"{shown(case.image)}: its mask covers no kernel centre at this spacing and crop")
        if region and self.preprocessing.crop:
            centres = range(self.preprocessing.crop)[self.centres]
            ends = centres[0] - centres.step / 2, centres[-1] + centres.step / 2
            if (share := share_within(scan, region, crop.affine, *ends)) < 0.99:
                scan._notices.append(f"the network sees only {share:.0%} of its mask: train without --crop")
        return crop, scan, region

    def why_out_of_range(self, item: Item) -> str:
        """Empty if the scan's intensities are like those in training. The window would make unlike scans look alike."""
        clip, levels = self.preprocessing.clip, item.levels
        assert levels is not None
        ends = (
            self.window[:2]
            if self.window and not self.window.per_scan
            else None
            if self.preprocessing.percentiles
            else clip
        )
        if self.trained_on:
            return self.trained_on.why_unlike(levels, None if ends is None else ends[1] - ends[0])
        # Formats 1 and 2 say nothing of their scans but the window, and 2 also the features' spread.
        if ends is None:
            return ""
        unsigned, outside = (
            ends[0] < 0 and levels.lowest > 0.05 * ends[0],
            [not ends[0] <= v <= ends[1] for v in levels[1:3]],
        )
        with torch.no_grad():
            far = (
                self.scaling is not None
                and self._scaled(self.inputs([item]))[0, : -self.volume or None].abs().max() > _FAR_FROM_TRAINING
            )
        if all(outside) or (unsigned and (outside[1] or far)):
            return (
                f"its lesion is at {levels.lesion:.4g} and its lowest value {levels.lowest:.4g}, which doesn't suit "
                f"the model's {ends[0]:g} to {ends[1]:g}. Is it another modality, or CT with an offset such as +1024?"
            )
        return ""

    def trimmed(self, crop: Crop) -> Item:
        """The part of a crop that the windows inside its mask read.

        Its sides are rounded up to a few sizes, and the windows keep their places.
        """
        reach, stride, box = self.centres.start, self.centres.step, []
        for part, side in zip(bounds(crop.weights[0].numpy()), crop.image.shape[1:], strict=True):
            first = max(part.start - reach, 0) // stride * stride
            length = -(-(part.stop + reach - first - side % stride) // (2 * stride)) * 2 * stride + side % stride
            first = max(min(first, side - length), 0)
            box.append(slice(first, first + length))
        return Item(crop.image[:, *box].clone(), crop.weights[:, *box].clone(), crop.volume, crop.levels)

    def windowed(self, item: Item | Crop) -> Tensor:
        """Its image, from 0 to 1."""
        return self.window.applied(item.image, item.levels) if self.window else item.image

    def inputs(self, items: Sequence[Item]) -> Tensor:
        """The inputs of the network's head, before they are scaled."""
        device = next(self.network.parameters()).device
        alike = len({item.image.shape for item in items}) == 1
        rows = []
        for some in [items] if alike else [[item] for item in items]:
            images = torch.stack([self.windowed(item) for item in some]).to(device)
            masks = torch.stack([item.mask for item in some]).to(device)
            rows.append(self.network.features((images - self.mean) / self.std, masks))
        features = torch.cat(rows)
        if not self.volume:
            return features
        return torch.cat([features, features.new_tensor([[math.log(item.volume)] for item in items])], dim=1)

    def _scaled(self, inputs: Tensor) -> Tensor:
        if not self.scaling:
            return inputs
        centre, spread = inputs.new_tensor(self.scaling)
        return (inputs - centre) / spread

    def logits(self, items: Sequence[Item]) -> Tensor:
        return self.network.head(self._scaled(self.inputs(items)))

    @torch.no_grad()
    def probabilities(self, items: Sequence[Sequence[Any]]) -> Tensor:
        logits = torch.cat([self.logits([Item(*item)]).cpu() for item in items])
        if self.calibration:
            logits = self.calibration.scale * logits + logits.new_tensor(self.calibration.offsets)
        return logits.softmax(1)

    def content(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT,
            "network": self.settings,
            "preprocessing": asdict(self.preprocessing),
            **{key: getattr(self, key) for keys in (["classes"], *_FIELDS.values()) for key in keys},
            **{key: getattr(self, key) and getattr(self, key)._asdict() for key in _RECORDS},
            "state_dict": {name: tensor.detach().cpu().clone() for name, tensor in self.network.state_dict().items()},
        }

    @staticmethod
    def of(content: dict[str, Any]) -> Classifier:
        fields = {key: content[key] for n in range(1, content["format_version"] + 1) for key in _FIELDS[n]}
        fields |= {key: kind(**content[key]) for key, kind in _RECORDS.items() if content.get(key)}
        with torch.random.fork_rng([]):
            model = Classifier(
                content["network"], content["classes"], Preprocessing(**content["preprocessing"]), **fields
            )
        model.network.load_state_dict(content["state_dict"])
        return model

    @staticmethod
    def load(path: Path) -> Classifier:
        path = path / "model.pt" if path.is_dir() else path
        try:
            content = load_checked(path)
            if (version := content["format_version"]) in range(1, FORMAT + 1):
                return Classifier.of(content)
        except OSError as error:
            raise ScanError(f"{shown(path)}: can't be read: {error.strerror or 'it is damaged'}") from None
        except Exception:  # unpickling a foreign file can raise anything
            raise ScanError(f"{shown(path)}: it is damaged, or not a model from `lri-cuda train`") from None
        raise ScanError(
            f"{shown(path)}: it has format {version!r}, and this lri-cuda reads formats 1 to {FORMAT}; upgrade it"
        )


def save(content: dict[str, Any], path: Path) -> None:
    torch.save(content, buffer := io.BytesIO())
    files.write_bytes(path, buffer.getvalue())


def load_checked(path: Path) -> Any:
    """PyTorch ignores a zip's checksums. So it gets a new zip, of members that have passed theirs."""
    with (
        zipfile.ZipFile(io.BytesIO(path.read_bytes())) as stored,
        zipfile.ZipFile(buffer := io.BytesIO(), "w") as checked,
    ):
        for member in stored.infolist():
            checked.writestr(member.filename, stored.read(member))
    buffer.seek(0)
    return torch.load(buffer, map_location="cpu", weights_only=True)
