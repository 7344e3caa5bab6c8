"""A report as a verdict, as lines for a terminal, and as one HTML page that needs nothing beside it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from lri_cuda._scans.output import figures, files

_PARTS = {"test": "Held-out test", "cross_validation": "Cross-validation", "train": "Training cases"}
_MODELS = {
    "network": ("network", "#0b62a4"),
    "fixed_bank": ("fixed bank", "#2a8540"),
    "volume_alone": ("volume alone", "#c25700"),
    "larger_class": ("larger class", ""),
}


def _interval(score: dict[str, Any] | None) -> str:
    if score is None:
        return "none"
    return f"{score['value']:.3f}" + ("" if score["low"] is None else f" ({score['low']:.3f} to {score['high']:.3f})")


def _models(part: dict[str, Any]) -> list[tuple[str, str, dict[str, Any]]]:
    found = {"network": part, **part["baselines"]}
    return [(*_MODELS[key], found[key]) for key in _MODELS if key in found]


def _size(part: dict[str, Any]) -> str:
    return f"{len(part['scans'])} scans of {len(part['subjects'])} subjects"


def _never_found(content: dict[str, Any], part: dict[str, Any]) -> list[str]:
    rows = enumerate(zip(content["classes"], part["confusion"], strict=True))
    return [
        f"none of the {sum(row)} scans of class {name} was found"
        for label, (name, row) in rows
        if sum(row) and not row[label]
    ]


def verdict(content: dict[str, Any]) -> str:
    """One sentence on whether the network beats the lesion's volume, or without masks a guess."""
    part = content.get("test") or content.get("cross_validation")
    if part is None:
        return "No case was held out, so nothing here says how well the model does on new ones."
    if part["auc"] is None:
        return f"All {_size(part)} are of one class, so they give no AUC."
    if gain := part["auc_over_volume"]:
        rival, low, high = "the lesion's volume alone", gain["low"], gain["high"]
        figure = f"differs from the volume's by {gain['value']:+.3f} (95% interval {low:+.3f} to {high:+.3f})"
    else:
        rival, low, high = "a guess", part["auc"]["low"] - 0.5, part["auc"]["high"] - 0.5
        figure = f"has a 95% interval of {low + 0.5:.3f} to {high + 0.5:.3f}"
    finding = "is better than" if low > 0 else "is worse than" if high < 0 else "is not shown to be better than"
    auc = f"its AUC of {part['auc']['value']:.3f}"
    return f"The network {finding} {rival}: on {_size(part)} that it has not seen, {auc} {figure}."


def lines(content: dict[str, Any]) -> Iterator[str]:
    yield content["verdict"]
    yield content["grouping"]
    for key in (key for key in reversed(_PARTS) if key in content):
        part = content[key]
        yield f"{key.replace('_', '-')} accuracy {part['accuracy']:.1%} on {_size(part)}"
        for name, _, scores in _models(part) if key != "train" else ():
            auc, balanced = _interval(scores["auc"]), _interval(scores["balanced_accuracy"])
            yield f"  {name:12}  AUC {auc}, balanced accuracy {balanced}"
        yield from (f"  {line}" for line in _never_found(content, part))


def _figures(classes: Sequence[str], part: dict[str, Any]) -> list[str]:
    drawn = []
    for index, (label, *_) in enumerate(part["roc"]):
        curves: Any = [(name, colour, *own["roc"][index][1:]) for name, colour, own in _models(part) if colour]
        drawn.append(figures.roc(classes[label], curves))
    return drawn + [
        figures.calibration(classes[label], bins) for label, bins in (part["calibration"] or {}).get("bins", ())
    ]


def write_page(folder: Path, content: dict[str, Any], slices: Mapping[str, Sequence[figures.Slice]]) -> None:
    """`slices` has one for each of a part's errors."""
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters |= {"interval": _interval, "tail": lambda path: "/".join(Path(path).parts[-2:])}
    parts = []
    for key, part in ((key, content[key]) for key in _PARTS if key in content):
        own = {"title": _PARTS[key], "size": _size(part), "seen": key == "train", "models": _models(part)}
        if key != "train":
            pictures = [
                (error, figures.picture(*each)) for error, each in zip(part["errors"], slices[key], strict=True)
            ]
            own |= {"figures": _figures(content["classes"], part), "pictures": pictures}
        parts.append(part | own | {"never_found": _never_found(content, part)})
    tables = [("Settings", content["settings"] | content["model"]), ("Versions", content["versions"])]
    page = environment.get_template("report.html.jinja").render(content, parts=parts, tables=tables)
    files.write_bytes(folder / "report.html", page.encode(errors="backslashreplace"))
