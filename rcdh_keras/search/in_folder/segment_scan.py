"""Searches all segments of an index as one."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from rcdh_keras.search.codes import Look
from rcdh_keras.search.in_folder.segment import Segment, by_segment
from rcdh_keras.search.scans import plain_scan
from rcdh_keras.search.scans.plain_scan import Found
from rcdh_keras.search.text_codes import blocks
from rcdh_keras.search.text_codes.coder import SAMPLE, TextCoder
from rcdh_keras.search.text_codes.text_scan import TextScan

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
        cell_search,
        look_scan,
        scan,  # Imports Numba.
    )

    return scan.nearest, look_scan.nearest, cell_search.nearest


# The text codes of all segments of an index, as one.


def best(
    segments: Sequence[Segment], scan: TextScan, k: int, labels: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Scores, and positions that count through all segments. Equal scores rank by position."""
    parts, offset = [(np.zeros(0, np.float32), np.zeros(0, np.int64))], 0
    for segment in segments:
        if (held := segment.rows.verified_text_codes()) is not None:
            allowed = segment.flags(labels) if labels or segment.alive is not None else None
            scores, positions = scan.best(held, segment.size, k, allowed)
            parts.append((scores, positions + offset))
        offset += segment.size
    scores, positions = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(-scores, kind="stable")[:k]
    return scores[order], positions[order]


def count(segments: Sequence[Segment]) -> int:
    """The entries that have a text code, or a vector in its place."""
    return sum(segment.text_count for segment in segments)


def sample(segments: Sequence[Segment]) -> np.ndarray:
    """Of the vectors that wait for a coder."""
    parts = [(s.rows.verified_text_codes(), s.flags()) for s in segments]
    vectors = np.concatenate([held[kept] for held, kept in parts if held is not None])
    vectors = vectors[vectors.any(axis=1)]
    return vectors[np.random.default_rng(0).permutation(len(vectors))[: 2 * SAMPLE]]


def coded(segment: Segment, coder: TextCoder) -> Segment:
    """With text codes in place of its vectors."""
    if (held := segment.rows.verified_text_codes()) is None or held.dtype == np.uint8:
        return segment
    codes = blocks.laid_out(coder.encode(held))
    return Segment(dataclasses.replace(segment.rows, text_codes=codes, stored={}), segment.alive)


def error(segments: Sequence[Segment]) -> float:
    """The mean squared error of their text codes."""
    parts = [(s.rows.verified_text_codes(), s) for s in segments]
    tails = [blocks.tails(held, s.size)[s.flags()] for held, s in parts if held is not None]
    return TextCoder.error(np.concatenate(tails))
