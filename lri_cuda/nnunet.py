"""Our layers in nnU-Net. `lri-cuda nnunet` adds them to its plans, and `lri-cuda nnunet-predict` predicts with them."""

from __future__ import annotations

import functools
import pydoc
from typing import Any

import torch
from torch import Tensor, nn

from lri_cuda._networks import make_equivariant
from lri_cuda._networks.sliding import sliding_window_inference

__all__ = ["network", "predictor"]


def network(original_class_name: str, mirrors: bool = True, **settings: Any) -> nn.Module:
    """The equivariant copy of one of nnU-Net's networks. The plans name this function in place of that class."""
    build: Any = pydoc.locate(original_class_name)
    if build is None:
        raise ValueError(f"original_class_name: {original_class_name} can't be imported")
    original = build(**settings)
    if hasattr(original, "initialize"):
        original.apply(original.initialize)
    model = make_equivariant(original, mirrors=mirrors)
    if hasattr(model, "initialize"):  # nnU-Net applies it next, which would draw the upsampling's weights anew
        model.initialize = _keep  # type: ignore[assignment]
    return model


def _keep(module: nn.Module) -> None:
    """Leaves a module's initial values as they are."""


@functools.cache
def _predictor_class() -> Any:
    from nnunetv2.inference.predict_from_raw_data import nnUNetPredictor

    class SymmetricPredictor(nnUNetPredictor):
        @torch.inference_mode()
        def predict_sliding_window_return_logits(self, input_image: Tensor) -> Tensor:
            network = self.network.to(self.device).eval()  # type: ignore[has-type]

            def stitched_on(device: torch.device) -> Tensor:
                tile, overlap = self.configuration_manager.patch_size, 1 - self.tile_step_size
                mode = "gaussian" if self.use_gaussian else "constant"
                with torch.autocast("cuda", enabled=self.device.type == "cuda"):
                    return sliding_window_inference(
                        input_image[None], tile, 1, network, overlap, mode, sw_device=self.device, device=device
                    )[0]

            try:
                return stitched_on(self.device if self.perform_everything_on_device else torch.device("cpu"))
            except torch.OutOfMemoryError:
                print("the logits don't fit on the GPU, so they are put together on the CPU")
            return stitched_on(torch.device("cpu"))

    return SymmetricPredictor


def predictor(**options: Any) -> Any:
    """An `nnUNetPredictor`, built with `options`, whose windows lie symmetrically.

    It makes no mirrored passes, since a network with mirrors gives the same answer in each.
    """
    return _predictor_class()(**options | {"use_mirroring": False})
