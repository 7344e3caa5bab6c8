"""A nodule network together with all that applying it needs, and its file."""

from __future__ import annotations

import io
import math
import zipfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lri_cuda._scans.cases.records import Case
from lri_cuda._scans.learning.preprocessing import Crop, Preprocessing, preprocess, share_within
from lri_cuda._scans.messages import ScanError, shown
from lri_cuda._scans.output import files
from lri_cuda._scans.volume import bounds
from lri_cuda.models import Network, nodule_network

FORMAT = 2


class Item(NamedTuple):
    image: Tensor
    mask: Tensor
    volume: float = math.nan  # in mm³


@dataclass
class Classifier:
    """Format 1 has the fields up to `std`."""

    settings: dict[str, Any]  # of `nodule_network`
    classes: list[str]
    preprocessing: Preprocessing
    masked: bool
    mean: float = 0.0  # of the training voxels
    std: float = 1.0
    volume: bool = False  # whether the logarithm of the mask's volume follows the network's features
    scaling: list[list[float]] | None = None  # what is taken from each of those inputs, and what divides it
    baseline: dict[str, Any] = field(default_factory=dict)  # of `scores.fit_baselines`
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
        return slice(reach, self.preprocessing.crop - reach, layer.stride[0])

    def mask_at_centres(self, crop: Crop) -> Tensor:
        """The crop's mask on the grid of the layer's output."""
        return crop.weights[0, self.centres, self.centres, self.centres]

    def read(self, case: Case) -> tuple[Crop, list[str]]:
        """The case's preprocessed crop, and its notices."""
        scan, region = case.read(self.masked)
        crop = preprocess(scan, region, self.preprocessing)
        if not self.mask_at_centres(crop).any():
            raise ScanError(f"{shown(case.image)}: its mask covers no kernel centre at this spacing and crop")
        centres = range(self.preprocessing.crop)[self.centres]
        first, last, stride = centres[0], centres[-1], centres.step
        if region and (share := share_within(scan, region, crop.affine, first - stride / 2, last + stride / 2)) < 0.99:
            scan._notices.append(
                f"the network sees only {share:.0%} of its mask: train with a larger --crop or --spacing, or give "
                "each lesion a row"
            )
        return crop, scan._notices

    def trimmed(self, crop: Crop) -> Item:
        """The part of a crop that the windows inside its mask read.

        Its sides are rounded up to a few sizes, and the windows keep their places.
        """
        reach, stride, side = self.centres.start, self.centres.step, self.preprocessing.crop
        box = []
        for part in bounds(crop.weights[0].numpy()):
            first = max(part.start - reach, 0) // stride * stride
            length = -(-(part.stop + reach - first - side % stride) // (2 * stride)) * 2 * stride + side % stride
            first = max(min(first, side - length), 0)
            box.append(slice(first, first + length))
        return Item(crop.image[:, *box].clone(), crop.weights[:, *box].clone(), crop.volume)

    def inputs(self, items: Sequence[Item]) -> Tensor:
        """The inputs of the network's head, before they are scaled."""
        device = next(self.network.parameters()).device
        alike = len({item.image.shape for item in items}) == 1
        rows = []
        for some in [items] if alike else [[item] for item in items]:
            images, masks = (torch.stack([item[index] for item in some]).to(device) for index in (0, 1))  # type: ignore[misc]
            rows.append(self.network.features((images - self.mean) / self.std, masks))
        features = torch.cat(rows)
        if not self.volume:
            return features
        return torch.cat([features, features.new_tensor([[math.log(item.volume)] for item in items])], dim=1)

    def logits(self, items: Sequence[Item]) -> Tensor:
        inputs = self.inputs(items)
        if self.scaling:
            centre, spread = inputs.new_tensor(self.scaling)
            inputs = (inputs - centre) / spread
        return self.network.head(inputs)

    @torch.no_grad()
    def probabilities(self, items: Sequence[Sequence[Any]]) -> Tensor:
        return torch.cat([self.logits([Item(*item)]).softmax(1).cpu() for item in items])

    def content(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT,
            "network": self.settings,
            "preprocessing": asdict(self.preprocessing),
            **{
                key: getattr(self, key) for key in ("classes", "masked", "mean", "std", "volume", "scaling", "baseline")
            },
            "state_dict": {name: tensor.detach().cpu().clone() for name, tensor in self.network.state_dict().items()},
        }

    @staticmethod
    def of(content: dict[str, Any]) -> Classifier:
        keys = ["masked", "mean", "std", *(["volume", "scaling", "baseline"] if content["format_version"] > 1 else [])]
        with torch.random.fork_rng([]):
            model = Classifier(
                content["network"],
                content["classes"],
                Preprocessing(**content["preprocessing"]),
                *(content[key] for key in keys),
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
