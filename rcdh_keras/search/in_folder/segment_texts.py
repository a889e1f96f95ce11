"""The text codes of all segments of an index, as one."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from rcdh_keras.search.in_folder.segment import Segment
from rcdh_keras.search.text_codes import blocks
from rcdh_keras.search.text_codes.coder import SAMPLE, TextCoder
from rcdh_keras.search.text_codes.text_scan import TextScan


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
