"""The tables, JSON and plots of `python -m bench`."""

from __future__ import annotations

import statistics
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from lri_cuda._bench.report import progress, table
from lri_cuda._cli.diagnostics import describe
from lri_cuda._scans.output.files import write_json

__all__ = ["over_seeds", "plot", "progress", "save", "table", "write_json"]

Series = Mapping[str, Mapping[Any, float]]


def over_seeds(scores: list[float], digits: int = 3) -> str:
    """The mean, with the standard deviation if there are several."""
    spread = f" ± {statistics.stdev(scores):.{digits}f}" if len(scores) > 1 else ""
    return f"{statistics.mean(scores):.{digits}f}{spread}"


def save(folder: Path, name: str, results: Any, device: torch.device) -> None:
    write_json(folder / f"{name}.json", {"machine": describe(), "device": str(device), "results": results})


def plot(path: Path, panels: Mapping[tuple[str, str], Series], columns: int, log: bool = True) -> None:
    """One panel for each (x label, y label), with a line for each series. A dashed line is the paper's."""
    from matplotlib.figure import Figure

    rows = -(-len(panels) // columns)
    palette = [*(f"C{i}" for i in range(10)), "black", "navy", "lime"]
    figure = Figure(figsize=(max(7, 4.2 * columns), 3.3 * rows), layout="constrained")
    for index, ((x_label, y_label), series) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(
            rows, columns, index, xlabel=x_label, ylabel=y_label, yscale="log" if log else "linear"
        )
        colours = list(dict.fromkeys(name.removesuffix(" (paper)") for name in series))
        for name, points in series.items():
            style = "--" if name.endswith(" (paper)") else "o-"
            colour = palette[colours.index(name.removesuffix(" (paper)"))]
            axes.plot(list(points), list(points.values()), style, color=colour, label=name, markersize=4)
        axes.grid(alpha=0.3)
        axes.legend(fontsize=7, bbox_to_anchor=(1, 1) if columns == 1 else None)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"\nwrote {path}")
