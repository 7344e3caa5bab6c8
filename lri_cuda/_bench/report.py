"""Progress, tables and the plot of `lri-cuda bench`."""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

from lri_cuda._bench.layers import MODES, Row
from lri_cuda._bench.models import NAMES, LayerRow

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Item = TypeVar("Item")
NO_MEMORY = "out of memory"


def progress(items: Collection[Item], label: Callable[[Item], str] | str) -> Iterator[Item]:
    """Announces each item on standard error."""
    for number, item in enumerate(items, start=1):
        print(
            f"[{number}/{len(items)}] {label if isinstance(label, str) else label(item)}", file=sys.stderr, flush=True
        )
        yield item


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints a Markdown table."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for row in cells:
        print("| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |", flush=True)


def contenders(title: str, rows: Mapping[str, Row]) -> None:
    """Each time is followed by its multiple of the first row's."""
    first, lines = next(iter(rows.values())), []
    for name, row in rows.items():
        if row.peak_mb is None:
            lines.append([name, NO_MEMORY, "", "", ""])
            continue
        times = [(getattr(row, mode), getattr(first, mode)) for mode in MODES]
        cells = [
            "" if time is None else str(time) if row is first or base is None else f"{time} ({time.ms / base.ms:.2f}×)"
            for time, base in times
        ]
        lines.append([name, *cells, f"{row.peak_mb:,.1f}", row.path])
    columns = 4 + any(row.path for row in rows.values())
    table(title, ["", "forward, ms", "step, ms", "peak MB", "path"][:columns], [line[:columns] for line in lines])


def layers(rows: Sequence[LayerRow]) -> None:
    def cells(times: Sequence[float]) -> list[str]:
        return [f"{times[0]:.2f} / {times[1]:.2f}", f"{times[2]:.2f} / {times[3]:.2f}", f"{times[3] / times[1]:.2f}×"]

    figures = [[row.calls * getattr(row, mode)[name].ms for name in NAMES for mode in MODES] for row in rows]
    lines = [
        [row.name, row.layer, "×".join(map(str, row.shape)), *cells(times), row.path]
        for row, times in zip(rows, figures, strict=True)
    ]
    lines.append(["all of these", "", "", *cells([sum(column) for column in zip(*figures, strict=True)]), ""])
    header = ["module", "convolution", "input", *NAMES, "step's time", "path"]
    table("Each convolution by itself, in ms as forward / step", header, lines)


def figure(groups: Mapping[str, Mapping[str, Row]]) -> Figure:
    """Bars of time and memory, with a group of them for each case. It needs Matplotlib."""
    from matplotlib.figure import Figure

    panels: dict[str, Callable[[Row], float | None]] = {
        "forward, ms": lambda row: row.forward and row.forward.ms,
        "step, ms": lambda row: row.step and row.step.ms,
        "peak MB": lambda row: row.peak_mb,
    }
    names = list(next(iter(groups.values())))
    result = Figure(figsize=(12, 1.2 + 0.25 * len(groups) * (len(names) + 1)), layout="constrained")
    for axes, (label, value) in zip(result.subplots(1, len(panels), sharey=True), panels.items(), strict=True):
        for index, name in enumerate(names):
            found = {at: ms for at, rows in enumerate(groups.values()) if (ms := value(rows[name]))}
            places = [at + (index - (len(names) - 1) / 2) / (len(names) + 1) for at in found]
            bars = axes.barh(places, list(found.values()), 1 / (len(names) + 1), label=name, log=bool(found))
            axes.bar_label(
                bars, [f"{ms:,.0f}" if ms >= 100 else f"{ms:.3g}" for ms in found.values()], padding=2, size=8
            )
        axes.margins(x=0.2)
        axes.set(xlabel=label, ylim=(len(groups) - 0.5, -0.5))
        axes.set_yticks(range(len(groups)), list(groups), parse_math=False)
    result.legend(*result.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(names))
    return result
