"""The pictures of a report, as text that goes into its page."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

Slice = tuple[np.ndarray, np.ndarray]  # an image from 0 to 1, and its mask


def _svg(figure: Any) -> str:
    """Text stays text, so the browser finds a font for any script."""
    import matplotlib

    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "lri-cuda"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(
            text := io.StringIO(), format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return text.getvalue()[text.getvalue().index("<svg") :]


def _square(title: str, x_label: str, y_label: str) -> Any:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(3.9, 4), layout="constrained").add_subplot(xlabel=x_label, ylabel=y_label, aspect=1)
    axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    axes.set_title("".join(c if c.isprintable() else "?" for c in title[:50]), parse_math=False, fontsize=11)
    axes.plot([0, 1], [0, 1], ":", color="grey", linewidth=1)
    axes.grid(alpha=0.25)
    return axes


def roc(name: str, curves: Sequence[tuple[str, str, Sequence[float], Sequence[float]]]) -> str:
    """Each curve is a model's name and colour, and its false and true positive rates."""
    axes = _square(f"ROC curve for {name}", "1 − specificity", "sensitivity")
    for model, colour, false, true in curves:
        axes.plot(false, true, color=colour, label=model)
    axes.legend(loc="lower right", fontsize=9)
    return _svg(axes.figure)


def calibration(name: str, bins: Sequence[Sequence[float]]) -> str:
    """Each bin is its mean probability, its share of the class, and that share's interval."""
    axes = _square(f"Calibration for {name}", "the network's probability", "share that is of this class")
    predicted, found, low, high = np.transpose(bins)
    axes.errorbar(predicted, found, np.maximum([found - low, high - found], 0), fmt="o-", color="#0b62a4", capsize=2)
    return _svg(axes.figure)


def slice_of(image: Tensor, mask: Tensor) -> Slice:
    """The axial one in which the mask is largest, with the patient's front at the top and right on the left."""
    areas = mask[0].sum((0, 1)).numpy()
    largest = np.flatnonzero(areas >= 0.99 * areas.max())
    view, outline = (each[0, :, :, largest[len(largest) // 2]].numpy().T[::-1, ::-1].copy() for each in (image, mask))
    return view, outline


def picture(view: np.ndarray, mask: np.ndarray) -> str:
    """As a data URL."""
    from matplotlib.figure import Figure

    axes = Figure(figsize=(1.6, 1.6)).add_axes((0, 0, 1, 1))
    axes.imshow(view, cmap="gray", vmin=0, vmax=1, interpolation="bilinear")
    if mask.min() < mask.max() / 2 and min(mask.shape) > 1:
        axes.contour(mask, [mask.max() / 2], colors="cyan", linewidths=0.8)
    axes.set_axis_off()
    axes.figure.savefig(content := io.BytesIO(), format="png", dpi=100, facecolor="black")  # type: ignore[union-attr]
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()
