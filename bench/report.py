"""Tables, JSON and plots."""

from __future__ import annotations

import json
import os
import statistics
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch

from lri_cuda._cli.diagnostics import describe

Item = TypeVar("Item")
Series = Mapping[str, Mapping[Any, float]]


def progress(items: Iterable[Item], label: str) -> Iterable[Item]:
    """With a bar, if tqdm is there."""
    try:
        from tqdm import tqdm
    except ImportError:
        return items
    return tqdm(items, label, leave=False, disable=None)


def over_seeds(scores: list[float], digits: int = 3) -> str:
    """The mean, with the standard deviation if there are several."""
    spread = f" ± {statistics.stdev(scores):.{digits}f}" if len(scores) > 1 else ""
    return f"{statistics.mean(scores):.{digits}f}{spread}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints a Markdown table."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for row in cells:
        print("| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |", flush=True)


def write_json(path: Path, content: Any) -> None:
    """Through a rename, so that an interruption leaves no half-written file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    partial.write_text(json.dumps(content, indent=1))
    partial.replace(path)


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
