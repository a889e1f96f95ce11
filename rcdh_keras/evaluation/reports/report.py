"""A run's report: one HTML file that needs nothing else."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rcdh_keras import storage
from rcdh_keras.data.collection import Collection
from rcdh_keras.evaluation.reports.captions import (
    FINDING_TITLES,
    STANDARD_NOTE,
    STANDARD_TITLES,
    TAG_NOTES,
    TITLES,
    changed_by_tags,
    notes,
)
from rcdh_keras.evaluation.reports.grid import has_pictures, tile
from rcdh_keras.evaluation.scores.ranking import RECALLS, Ranking

_QUERIES_SHOWN, _RESULTS_SHOWN = 5, 7
PAGES = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)


def write_report(
    path: Path,
    title: str,
    scores: dict[str, Any],
    history: list[dict[str, Any]],
    ranking: Ranking,
    queries: Collection,
    gallery: Collection,
) -> None:
    scored = np.flatnonzero(ranking.scored)
    ordered = scored[np.argsort(-ranking.per_query["ndcg"][scored], kind="stable")]
    examples = {
        "Best queries": _varied(ordered, ranking, queries),
        "Worst queries": _varied(ordered[::-1], ranking, queries),
    }
    page = PAGES.get_template("report.html").render(
        title=title,
        scores=scores,
        titles=TITLES,
        standard_note=STANDARD_NOTE,
        standard_titles=STANDARD_TITLES,
        finding_titles=FINDING_TITLES,
        tag_notes=TAG_NOTES,
        pictures=has_pictures(gallery),
        notes=notes(scores),
        changed_by_tags=changed_by_tags,
        charts=_charts(history, scores),
        labels=_label_scores(ranking, queries.label_names),
        examples={
            heading: [_example(ranking, queries, gallery, row) for row in rows]
            for heading, rows in examples.items()
        },
    )
    storage.write_text(path, page.encode("utf-8", "replace").decode())


def _varied(rows: np.ndarray, ranking: Ranking, queries: Collection) -> list[int]:
    """The first of `rows` whose labels and results differ from those of each one before."""
    picked: list[int] = []
    used: set[int] = set()
    for row in rows.tolist():
        results = ranking.results[row, :_RESULTS_SHOWN].tolist()
        own, others = set(queries.labels_of(row)), map(queries.labels_of, picked)
        alike = any(2 * len(own.intersection(names)) > len(own.union(names)) for names in others)
        if used.isdisjoint(results) and not alike:
            picked.append(row)
            used.update(results)
        if len(picked) == _QUERIES_SHOWN:
            break
    return picked


def _charts(history: list[dict[str, Any]], scores: dict[str, Any]) -> dict[str, str]:
    charts = {}
    if history:
        epochs, names = [entry["epoch"] for entry in history], list(history[0])
        curves = {name: (epochs, [entry[name] for entry in history]) for name in names}
        retrieval = {name: curves[name] for name in names if "@" in name and "acg" not in name}
        charts["Scores after each epoch"] = _chart(retrieval, "epoch")
        losses = {name: curves[name] for name in names if name.endswith("loss")}
        charts["Loss terms, before their weights"] = _chart(losses, "epoch", "log")
    precision, recall = scores["precision_by_radius"], scores["recall_by_radius"]
    radii = list(range(len(recall)))
    by_radius = {"precision": (radii, precision), "recall": (radii, recall)}
    charts["Precision and recall by Hamming radius"] = _chart(by_radius, "radius")
    charts["Precision against recall, down the ranking"] = _chart(
        {"precision": (RECALLS.tolist(), scores["precision_by_recall"])}, "recall"
    )
    return charts


def _chart(
    curves: dict[str, tuple[list[Any], list[Any]]], x_label: str, scale: str = "linear"
) -> str:
    figure = Figure(figsize=(5.2, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, (x, y) in curves.items():
        axes.plot(x, y, marker=".", markersize=4, label=name)
    axes.set(xlabel=x_label, yscale=scale)
    axes.xaxis.set_major_locator(MaxNLocator(integer=x_label != "recall"))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, fontsize=8, frameon=False)
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=130)
    return _data_url("png", file)


def _label_scores(ranking: Ranking, names: list[str]) -> list[dict[str, Any]]:
    entries = [{"name": names[column]} | scores for column, scores in ranking.by_label().items()]
    return sorted(entries, key=lambda entry: -entry["ndcg"])


def _example(
    ranking: Ranking, queries: Collection, gallery: Collection, row: int
) -> dict[str, Any]:
    results = [
        shown(gallery, at) | {"common": common}
        for at, common in zip(
            ranking.results[row, :_RESULTS_SHOWN], ranking.common[row], strict=False
        )
    ]
    return shown(queries, row) | {"ndcg": ranking.per_query["ndcg"][row], "results": results}


def shown(photos: Collection, row: int) -> dict[str, Any]:
    """A photo's id, labels and picture, for a page."""
    file = io.BytesIO()
    tile(photos.paths[row], 128).save(file, "JPEG", quality=80)
    return {"id": photos.ids[row], "labels": photos.labels_of(row), "url": _data_url("jpeg", file)}


def _data_url(kind: str, file: io.BytesIO) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
