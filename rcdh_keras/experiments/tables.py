"""Markdown tables of the runs in a benchmark's folder."""

import statistics
from pathlib import Path
from typing import Any

from rcdh_keras.evaluation.reports.captions import STANDARD_NOTE, STANDARD_TITLES, TAG_NOTES, TITLES
from rcdh_keras.experiments import baselines, protocols
from rcdh_keras.experiments.cells import Cell, finished, is_baseline
from rcdh_keras.methods import registry

_METRICS = ("ndcg", "acg", "jaccard", "coverage")
Rows = dict[Cell, list[dict[str, Any]]]  # A row, with the seed 0 -> the scores of each seed.


def tables_of(out: Path, protocol: str | None = None) -> str:
    """A table for each code length, and one apart where the gallery's tags made its codes.

    Several seeds give a mean and its deviation. A `protocol` adds its published figures.
    """
    tables: dict[tuple[int, bool], Rows] = {}
    runs = finished(out)
    for cell, scores in runs.items():
        for tagged, found in ((False, scores), (True, scores.get("with_tags"))):
            if found:
                rows = tables.setdefault((cell.bits, tagged), {})
                rows.setdefault(cell._replace(seed=0), []).append(found)
    parts = [_table(*key, rows, protocol) for key, rows in sorted(tables.items())]
    if protocol:
        source = protocols.named(protocol).published_by
        parts.append(f"In brackets are the figures published by {source}.\n")
    written_from = {cell.method: _written_from(cell.method) for cell in runs}
    if sources := "".join(f"- `{name}`: {text}\n" for name, text in written_from.items() if text):
        parts.append(f"These were not written from their papers, but from:\n\n{sources}")
    return "\n".join(parts)


def _written_from(name: str) -> str:
    if is_baseline(name):
        return baselines.find(name).written_from
    return registry.find(name).written_from if name in registry.names() else ""


def _table(bits: int, tagged: bool, rows: Rows, protocol: str | None) -> str:
    metrics, notes = _metrics(protocol), [TAG_NOTES["all" if tagged else "ignore"]]
    if any(name in STANDARD_TITLES for name in metrics):
        notes.append(f"{STANDARD_NOTE}.")
    theirs = {} if tagged else protocols.published(protocol, bits)
    titles = [(TITLES | STANDARD_TITLES)[name].format(k=100) for name in metrics] + ["Seeds"]
    unhashed = any("without_hashing" in runs[0] for runs in rows.values())
    if unhashed:
        titles.append("NDCG@100 without hashing")
    lines = [
        f"### {bits} bits{', codes from tags' if tagged else ''}\n",
        f"{' '.join(notes)}\n",
        _line(["Method", *titles]),
        "|---" * (len(titles) + 1) + "|",
    ]
    for cell, runs in rows.items():
        as_published = theirs if cell.overrides.keys() <= {"stages"} else {}
        figures = [
            _figure(runs, metric, as_published.get((cell.method, metric))) for metric in metrics
        ]
        figures.append(str(len(runs)))
        if unhashed:
            figures.append(_figure([run.get("without_hashing", {}) for run in runs], "ndcg"))
        lines.append(_line([f"`{cell.row}`", *figures]))
    return "\n".join([*lines, ""])


def _metrics(protocol: str | None) -> tuple[str, ...]:
    if protocol is None:
        return *_METRICS, "standard_map_1000", "standard_map_all"
    return (*STANDARD_TITLES, "ndcg") if protocols.named(protocol).is_standard else _METRICS


def _figure(runs: list[dict[str, Any]], metric: str, published: float | None = None) -> str:
    """Empty if a run lacks the metric, as those of an earlier release may."""
    if not all(metric in run for run in runs):
        return ""
    values = [run[metric] for run in runs]
    spread = f" ± {statistics.stdev(values):.3f}" if len(values) > 1 else ""
    return f"{statistics.mean(values):.3f}{spread}" + (f" ({published:.3f})" if published else "")


def _line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"
