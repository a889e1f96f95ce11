"""Markdown tables of the runs in a benchmark's folder."""

import json
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rcdh_keras.evaluation.titles import TAG_NOTES, TITLES
from rcdh_keras.models import methods
from rcdh_keras.training.run_folder import RunFolder

_METRICS = ("ndcg", "acg", "jaccard", "coverage")
Rows = dict[str, list[dict[str, Any]]]  # A row's name -> the scores of each seed.


def tables_of(out: Path) -> str:
    """A table for each code length, and one apart where the gallery's tags made its codes.

    Several seeds give a mean and its deviation.
    """
    tables: dict[tuple[int, bool], Rows] = {}
    for run in _finished(out):
        scores = json.loads(run.metrics.read_bytes())
        for tagged, found in ((False, scores), (True, scores.get("with_tags"))):
            if found:
                rows = tables.setdefault((run.settings().bits, tagged), {})
                rows.setdefault(run.path.parent.name, []).append(found)
    return "\n".join(_table(*key, rows) for key, rows in sorted(tables.items()))


def _table(bits: int, tagged: bool, rows: Rows) -> str:
    titles = ["Method", *(TITLES[name].format(k=100) for name in _METRICS), "Seeds"]
    unhashed = any("without_hashing" in runs[0] for runs in rows.values())
    titles += ["NDCG@100 without hashing"] * unhashed
    lines = [
        f"### {bits} bits{', codes from tags' * tagged}\n",
        f"{TAG_NOTES['all' if tagged else 'ignore']}\n",
        _line(titles),
        "|---" * len(titles) + "|",
    ]
    order = list(methods.METHODS)
    for name in sorted(rows, key=lambda r: (order.index(methods.method_name(r.split(",")[0])), r)):
        runs = rows[name]
        cells = [_figure([run[metric] for run in runs]) for metric in _METRICS] + [str(len(runs))]
        beside = [run["without_hashing"]["ndcg"] for run in runs if "without_hashing" in run]
        cells += [_figure(beside) if beside else ""] * unhashed
        lines.append(_line([f"`{name.replace(',', ':', 1)}`", *cells]))
    return "\n".join([*lines, ""])


def _finished(out: Path) -> Iterator[RunFolder]:
    return (RunFolder(file.parent) for file in sorted(out.glob("*/*-bits-seed-*/metrics.json")))


def _figure(values: list[float]) -> str:
    spread = f" ± {statistics.stdev(values):.3f}" if len(values) > 1 else ""
    return f"{statistics.mean(values):.3f}{spread}"


def _line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"
