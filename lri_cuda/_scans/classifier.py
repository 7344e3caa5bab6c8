"""A nodule network together with all that applying it needs, and its file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lri_cuda._config.window import Window
from lri_cuda._operator.apply import on_output_grid
from lri_cuda._scans.nifti import ScanError, shown
from lri_cuda._scans.preprocessing import Preprocessing
from lri_cuda.models import Network, nodule_network

FORMAT = 1


@dataclass
class Classifier:
    settings: dict[str, Any]  # of `nodule_network`
    classes: list[str]
    preprocessing: Preprocessing
    masked: bool
    mean: float = 0.0  # of the training voxels
    std: float = 1.0
    network: Network = field(init=False)

    def __post_init__(self) -> None:
        self.network = nodule_network(**self.settings, classes=len(self.classes))

    def logits(self, images: Tensor, masks: Tensor) -> Tensor:
        device = next(self.network.parameters()).device
        return self.network((images.to(device) - self.mean) / self.std, masks.to(device))

    @torch.no_grad()
    def probabilities(self, items: Sequence[Sequence[Any]]) -> Tensor:
        return torch.cat([self.logits(image[None], mask[None]).softmax(1).cpu() for image, mask, *_ in items])

    def check_masks(self, paths: Sequence[Path], items: Sequence[Sequence[Any]]) -> None:
        """A tiny mask can fall between the strided kernel centres, and its scan would then have no features."""
        missed = [
            path
            for path, item in zip(paths, items, strict=True)
            if not on_output_grid(item[1][None], item[0][None], Window.of(self.network.layer)).any()
        ]
        if missed:
            raise ScanError(
                "\n".join(
                    f"{shown(path)}: its mask covers no kernel centre at this spacing and crop" for path in missed
                )
            )

    def save(self, path: Path) -> None:
        content = {
            "format_version": FORMAT,
            "network": self.settings,
            "classes": self.classes,
            "preprocessing": asdict(self.preprocessing),
            "masked": self.masked,
            "mean": self.mean,
            "std": self.std,
            "state_dict": {name: tensor.cpu() for name, tensor in self.network.state_dict().items()},
        }
        partial = path.with_name(f".{path.name}.{os.getpid()}")
        torch.save(content, partial)
        partial.replace(path)

    @staticmethod
    def load(path: Path) -> Classifier:
        try:
            content = torch.load(path, map_location="cpu", weights_only=True)
            version = content["format_version"]
            if version == FORMAT:
                preprocessing = Preprocessing(**content["preprocessing"])
                model = Classifier(
                    content["network"],
                    content["classes"],
                    preprocessing,
                    content["masked"],
                    content["mean"],
                    content["std"],
                )
                model.network.load_state_dict(content["state_dict"])
                return model
        except OSError as error:
            raise ScanError(f"{shown(path)}: can't be read: {error.strerror or 'it is damaged'}") from None
        except Exception:  # unpickling a foreign file can raise anything
            raise ScanError(f"{shown(path)}: it is damaged, or not a model from `lri-cuda train`") from None
        raise ScanError(
            f"{shown(path)}: it has format {version!r}, and this lri-cuda reads format {FORMAT}; upgrade it"
        )
