"""Pictures of the runs in a benchmark's folder."""

import os
import statistics
from collections import defaultdict
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rcdh_keras import storage
from rcdh_keras.evaluation.reports import grid
from rcdh_keras.evaluation.reports.captions import TITLES
from rcdh_keras.experiments.cells import Cell, finished, swept
from rcdh_keras.methods import registry
from rcdh_keras.outputs import Outputs

_METRICS = ("ndcg", "acg")
_MOST_METHODS_SHOWN = 40  # A JPEG's height has a limit.
Runs = dict[Cell, dict[str, Any]]
Curves = dict[str, dict[float, list[dict[str, Any]]]]  # A name -> x -> the scores of each seed.


def draw_plots(out: Path, outputs: Outputs) -> dict[str, str]:
    """Draw those that the runs allow. Returns the files' names, with their titles."""
    runs, drawn = finished(out), {}
    others = {cell: scores for cell, scores in runs.items() if not _is_swept(cell)}
    figures = {
        "lengths.png": ("Scores by code length", _lengths(others)),
        "sweep.png": ("Scores by setting", _sweep(runs) if len(others) < len(runs) else None),
    }
    for name, (title, figure) in figures.items():
        if figure:
            with outputs.writing(out / name), storage.replacing(out / name) as partial:
                figure.savefig(partial, dpi=110)
            drawn[name] = title
    for bits in sorted({cell.bits for cell in others}):
        shown = {c.row: s for c, s in others.items() if (c.bits, c.seed) == (bits, 0)}
        if lines := _result_lines(shown):
            name = f"results-{bits}-bits.jpg"
            with outputs.writing(out / name), storage.replacing(out / name) as partial:
                grid.grid(lines).save(partial, quality=88)
            drawn[name] = f"The same queries at {bits} bits"
    return drawn


def _is_swept(cell: Cell) -> bool:
    """A weight of zero is an ablation, and has no place on a log scale."""
    changed = [name for name, value in cell.overrides.items() if value]
    return len(changed) == len(cell.overrides) == 1 and (cell.method, changed[0]) in swept()


def _lengths(runs: Runs) -> Figure | None:
    curves: Curves = defaultdict(lambda: defaultdict(list))
    for cell, scores in runs.items():
        curves[cell.row][cell.bits].append(scores)
    if not (curves := {row: points for row, points in curves.items() if len(points) > 1}):
        return None
    figure = Figure(figsize=(11, max(4, 0.22 * len(curves))), layout="constrained")
    for axes, metric in zip(figure.subplots(1, 2), _METRICS, strict=True):
        _draw(axes, curves, metric, "bits")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def _sweep(runs: Runs) -> Figure:
    figure = Figure(figsize=(10, 5), layout="constrained")
    panels = figure.subplots(2, len(swept()), sharey="row", sharex="col", squeeze=False)
    lengths = sorted({cell.bits for cell in runs if _is_swept(cell)})
    for column, (method, weight) in zip(panels.T, swept(), strict=True):
        curves: Curves = {f"{bits} bits": defaultdict(list) for bits in lengths}
        for cell, scores in runs.items():
            usual = not cell.overrides and cell.bits in lengths
            if cell.method == method and (usual or (_is_swept(cell) and weight in cell.overrides)):
                value = getattr(
                    registry.find(method).Settings.of(cell.bits, cell.overrides), weight
                )
                curves[f"{cell.bits} bits"][value].append(scores)
        for axes, metric in zip(column, _METRICS, strict=True):
            _draw(axes, curves, metric, weight)
            axes.margins(y=0.5)
            axes.label_outer()
    panels[0, 0].legend(frameon=False)
    return figure


def _draw(axes: Axes, curves: Curves, metric: str, x_label: str) -> None:
    colours = matplotlib.color_sequences["tab10"]
    for number, (name, points) in enumerate(curves.items()):
        means = [statistics.mean(run[metric] for run in points[x]) for x in sorted(points)]
        style = ("o-", "s--", "^:", "d-.")[number // len(colours) % 4]
        axes.plot(sorted(points), means, style, color=colours[number % len(colours)], label=name)
    ticks = sorted({x for points in curves.values() for x in points})
    axes.set(xscale="log", xlabel=x_label, ylabel=TITLES[metric].format(k=100))
    axes.set_xticks(ticks, [f"{x:g}" for x in ticks])
    axes.minorticks_off()
    axes.grid(alpha=0.3)


def _result_lines(runs: dict[str, dict[str, Any]]) -> list[list[grid.Tile]]:
    """For each query that has a picture: a line for it, and then one for each method."""
    by_query: dict[str, list[list[grid.Tile]]] = {}
    for row, scores in list(runs.items())[:_MOST_METHODS_SHOWN]:
        for shown in scores.get("examples", ()):
            if os.path.isfile(query := shown["query"]):
                lines = by_query.setdefault(query, [grid.query_line(query, shown["labels"])])
                results = shown["results"], shown["common"], len(shown["labels"])
                lines.append(grid.method_line(row, *results))
    return [line for lines in by_query.values() for line in lines]
