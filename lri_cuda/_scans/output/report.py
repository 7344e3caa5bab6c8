"""A report as lines for a terminal, and as one HTML page that needs nothing beside it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

from lri_cuda._scans.output import files

_PARTS = {"cross_validation": "Cross-validation", "test": "Held-out test", "train": "Training cases"}
_MODELS = {
    "network": ("network", "#0b62a4"),
    "volume_alone": ("volume alone", "#c25700"),
    "larger_class": ("larger class", "#777"),
}
_DASHES = ("none", "6 3", "2 3", "9 3 2 3")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff }
body { max-width: 56rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; margin: .5rem 0 1.2rem; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #d8d8d8; padding: .3rem .9rem .3rem 0; text-align: left; overflow-wrap: break-word }
caption { text-align: left; color: #555 }
li { overflow-wrap: anywhere }
.part { display: flex; flex-wrap: wrap; gap: 0 2rem; align-items: flex-start }
.part > div { max-width: 100%; overflow-x: auto }
.doubts { background: #fff6e0; border-left: 4px solid #e0a000; padding: .5rem 1rem .5rem 2rem }
svg { width: 21rem; max-width: 100%; font-size: 12px }
"""


def _interval(score: dict[str, float] | None) -> str:
    return "none" if score is None else f"{score['value']:.3f} ({score['low']:.3f} to {score['high']:.3f})"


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


def lines(content: dict[str, Any]) -> Iterator[str]:
    yield content["grouping"]
    for key in (key for key in reversed(_PARTS) if key in content):
        part = content[key]
        yield f"{key.replace('_', '-')} accuracy {part['accuracy']:.1%} on {_size(part)}"
        for name, _, scores in _models(part) if key != "train" else ():
            auc, balanced = _interval(scores["auc"]), _interval(scores["balanced_accuracy"])
            yield f"  {name:12}  AUC {auc}, balanced accuracy {balanced}"
        yield from (f"  {line}" for line in _never_found(content, part))
    if not {"test", "cross_validation"} & content.keys():
        yield "no case was held out, so nothing here says how well the model does on new ones"


def _table(caption: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    def row(cells: Sequence[object], tag: str) -> str:
        return (
            "<tr>"
            + "".join(
                f"<{tag if i else 'th'}>{escape(str(cell))}</{tag if i else 'th'}>" for i, cell in enumerate(cells)
            )
            + "</tr>"
        )

    body = "\n".join(row(cells, "td") for cells in rows)
    return f"<table><caption>{escape(caption)}</caption>{row(header, 'th') if header else ''}\n{body}</table>"


def _roc(classes: Sequence[str], part: dict[str, Any]) -> str:
    marks, legend = [], []
    for tick in (0, 0.2, 0.4, 0.6, 0.8, 1):
        x, y = 45 + 270 * tick, 280 - 270 * tick
        marks.append(
            f'<path d="M{x:g} 10V280M45 {y:g}H315" stroke="#e6e6e6"/><text x="{x:g}" y="296" '
            f'text-anchor="middle">{tick:g}</text>'
        )
        marks.append(f'<text x="39" y="{y + 4:g}" text-anchor="end">{tick:g}</text>')
    for name, colour, scores in _models(part):
        for index, (label, false, true) in enumerate(scores["roc"][: 1 if name == "larger class" else None]):
            style = (
                f'fill="none" stroke="{colour}" stroke-width="1.8" stroke-dasharray="{_DASHES[index % len(_DASHES)]}"'
            )
            points = " ".join(f"{45 + 270 * x:.1f},{280 - 270 * y:.1f}" for x, y in zip(false, true, strict=True))
            marks.append(f'<polyline points="{points}" {style}/>')
            legend.append((style, name if name == "larger class" else f"{name}: {classes[label]}"))
    for index, (style, text) in enumerate(legend):
        marks.append(
            f'<path d="M45 {332 + 16 * index}h24" {style}/><text x="76" y="{336 + 16 * index}">{escape(text)}</text>'
        )
    return (
        f'<svg viewBox="0 0 330 {332 + 16 * len(legend)}" role="img" aria-label="ROC curves">{"".join(marks)}'
        '<text x="180" y="313" text-anchor="middle">false positive rate</text>'
        '<text transform="translate(12 145) rotate(-90)" text-anchor="middle">true positive rate</text></svg>'
    )


def _items(texts: Sequence[str], kind: str = "") -> str:
    return f'<ul class="{kind}">' + "".join(f"<li>{escape(text)}</li>" for text in texts) + "</ul>" if texts else ""


def page(content: dict[str, Any]) -> str:
    classes, body = content["classes"], [f"<p>{escape(content['grouping'])}.</p>", _items(content["doubts"], "doubts")]
    for key in (key for key in _PARTS if key in content):
        part = content[key]
        rows = [(name, _interval(s["auc"]), _interval(s["balanced_accuracy"])) for name, _, s in _models(part)]
        tables = _table("With 95% intervals over subjects", ["", "AUC", "balanced accuracy"], rows)
        counts = [(name, *row) for name, row in zip(classes, part["confusion"], strict=True)]
        tables += _table("True classes in rows, predicted ones in columns", ["", *classes], counts)
        remark = " The model has seen them, so these figures are no test of it." if key == "train" else ""
        body += [f"<h2>{_PARTS[key]}</h2><p>{_size(part)}.{remark}</p>", _items(_never_found(content, part), "doubts")]
        body.append(
            "<div "
            f'class="part"><div>{tables}</div>{_roc(classes, part) if key != "train" and part["roc"] else ""}</div>'
        )
    if content["skipped"]:
        body.append(f"<h2>Skipped cases</h2>{_items(content['skipped'])}")
    settings, versions = (_table(name.capitalize(), [], content[name].items()) for name in ("settings", "versions"))
    body.append(f'<h2>How it was made</h2><div class="part"><div>{settings}</div><div>{versions}</div></div>')
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><meta name="viewport" '
        'content="width=device-width, initial-scale=1">'
        f"<title>lri-cuda report</title><style>{_STYLE}</style></head>\n<body><h1>Classifier report</h1>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )


def write(folder: Path, content: dict[str, Any]) -> None:
    files.write_bytes(folder / "report.html", page(content).encode(errors="backslashreplace"))
    files.write_json(folder / "report.json", content)
