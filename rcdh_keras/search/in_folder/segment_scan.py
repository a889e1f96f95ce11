"""Searches all segments of an index as one."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from rcdh_keras.search.in_folder.segment import Segment, by_segment
from rcdh_keras.search.look import Look
from rcdh_keras.search.scans import plain_scan
from rcdh_keras.search.scans.plain_scan import Found

Search = Callable[..., Found]


def nearest(
    segments: Sequence[Segment],
    queries: np.ndarray,
    bits: int,
    k: int,
    labels: list[int],
    look: Look | None,
    radius: int | None = None,
) -> Found:
    """Distances, and positions that count through all segments. `queries` are in words."""
    look_words = 0 if look is None else -(-look.codes.shape[1] // 8)
    size = sum(segment.size for segment in segments)
    compiled = not plain_scan.is_quicker(len(queries) * size * (queries.shape[1] + look_words))
    parts, offset = [], 0
    for segment in segments:
        found = _in_segment(segment, queries, bits, k, labels, look, radius, compiled)
        parts.append((found[0], found[1] + offset * (found[1] >= 0)) if offset else found)
        offset += segment.size
    if not parts:
        return np.zeros((len(queries), 0), np.int32), np.zeros((len(queries), 0), np.int64)
    distances, positions = plain_scan.merge(parts, k)
    if look is not None:  # That scan gave ranks.
        differing = words_at(segments, positions, queries) ^ queries[:, None]
        distances = np.bitwise_count(differing).sum(axis=2, dtype=np.int32)
    return distances, positions


def words_at(segments: Sequence[Segment], positions: np.ndarray, like: np.ndarray) -> np.ndarray:
    if len(segments) == 1:
        return segments[0].rows.words_at(positions)
    words = np.zeros((*positions.shape, like.shape[1]), like.dtype)
    for segment, inside, local in by_segment(segments, positions):
        words[inside] = segment.rows.words_at(local)
    return words


def _in_segment(
    segment: Segment,
    queries: np.ndarray,
    bits: int,
    k: int,
    labels: list[int],
    look: Look | None,
    radius: int | None,
    compiled: bool,
) -> Found:
    rows, allowed, count = segment.rows, segment.allowed(labels), segment.count
    if labels and allowed is not None:
        count = int(np.bitwise_count(allowed).sum())
    k, (by_code, with_look, by_cells) = min(k, count), _searches(compiled)
    looks = look and (look, *rows.looks_or_blanks(-(-look.codes.shape[1] // 8)))

    def scan(which: np.ndarray | slice) -> Found:
        rows.guards.verify("codes", *(["looks"] if look else []))
        asked = queries[which]
        asked.flags.writeable = False
        if looks is None:
            return by_code(asked, rows.words, k, allowed, radius)
        return with_look(
            asked, rows.words, k, bits, looks[0].rows(which), *looks[1:], allowed, radius
        )

    if rows.cells is None or by_cells is None or not k or not len(queries):
        return scan(slice(None))
    kind = tuple(labels), k, radius, look and look.weight
    return by_cells(rows.cells, queries, k, bits, allowed, radius, looks, kind, scan)


@functools.cache
def _searches(compiled: bool) -> tuple[Search, Search, Search | None]:
    if not compiled:
        return plain_scan.nearest, plain_scan.nearest_with_look, None
    from rcdh_keras.search.scans import (
        cell_search,  # Imports Numba.
        look_scan,  # Imports Numba.
        scan,  # Imports Numba.
    )

    return scan.nearest, look_scan.nearest, cell_search.nearest
