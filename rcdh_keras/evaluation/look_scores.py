"""Scores for rankings that use the look code."""

import filecmp
from collections.abc import Sequence

import numpy as np

from rcdh_keras.codes import Encoded
from rcdh_keras.search.index import HammingIndex

LOOK_WEIGHTS = (0, 0.33, 1)


def results_with_look(
    queries: Encoded, gallery: Encoded, bits: int, look: float, k: int
) -> np.ndarray:
    """The gallery's rows as an index ranks them at this look weight."""
    index = HammingIndex(bits)
    index.add(gallery.code, range(len(gallery.code)), look_codes=gallery.look_code)
    return index.search(queries.query_code, k, look_codes=queries.look_code, look=look)[1]


def found_first(queries: Sequence[Encoded], gallery: Encoded, bits: int) -> dict[str, float]:
    """For each look weight, the share of queries that find their own file or its twin first."""
    shares = {}
    for look in LOOK_WEIGHTS if gallery.look_code is not None else (0,):
        hits = [
            _same_file(path, gallery.photos.paths[row])
            for part in queries
            for path, (row,) in zip(
                part.photos.paths, results_with_look(part, gallery, bits, look, 1), strict=True
            )
        ]
        shares[f"{look:g}"] = float(np.mean(hits))
    return shares


def _same_file(path: str, other: str) -> bool:
    try:
        return path == other or filecmp.cmp(path, other, shallow=False)
    except OSError:  # It has gone since it was encoded.
        return False
