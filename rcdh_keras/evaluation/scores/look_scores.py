"""Scores for rankings that use the look code."""

from collections.abc import Sequence

import numpy as np

from rcdh_keras.codes import Encoded
from rcdh_keras.data.decoding.photo_files import read_photo, thumbnail
from rcdh_keras.errors import PhotoError
from rcdh_keras.search.in_folder.index import HammingIndex

LOOK_WEIGHTS = (0, 0.33, 1)
_COMPARED_SIZE = 512


def results_with_look(
    queries: Encoded, gallery: Encoded, bits: int, look: float, k: int
) -> np.ndarray:
    """The gallery's rows as an index ranks them at this look weight."""
    index = HammingIndex(bits)
    index.add(gallery.code, range(len(gallery.code)), look_codes=gallery.look_code)
    return index.search(queries.query_code, k, look_codes=queries.look_code, look=look)[1]


def found_first(queries: Sequence[Encoded], gallery: Encoded, bits: int) -> dict[str, float]:
    """For each look weight, the share of queries that find their own photo or its twin first.

    Each query has the path of a gallery photo: it is that photo, or a copy of it.
    """
    rows = {path: row for row, path in enumerate(gallery.photos.paths)}
    shares = {}
    for look in LOOK_WEIGHTS if gallery.look_code is not None else (0,):
        hits = [
            _identical(gallery, rows[path], found)
            for part in queries
            for path, (found,) in zip(
                part.photos.paths, results_with_look(part, gallery, bits, look, 1), strict=True
            )
        ]
        shares[f"{look:g}"] = float(np.mean(hits))
    return shares


def _identical(gallery: Encoded, row: int, other: int) -> bool:
    """Whether two rows have the same pixels or vector. Only those with equal codes are read."""
    codes = gallery.query_code if gallery.look_code is None else gallery.look_code
    if row == other or (codes[row] != codes[other]).any():
        return bool(row == other)
    if (vectors := gallery.photos.vectors) is not None:
        return np.array_equal(vectors(row), vectors(other))
    paths = gallery.photos.paths[row], gallery.photos.paths[other]
    try:
        return len({thumbnail(read_photo(path), _COMPARED_SIZE).tobytes() for path in paths}) == 1
    except PhotoError:  # It has gone since it was encoded.
        return False
