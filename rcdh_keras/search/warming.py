"""Compiles an index's kernels ahead, so that no search or write has to wait for that."""

import numpy as np

from rcdh_keras.search.in_folder.index import HammingIndex
from rcdh_keras.search.scans.cells import FEWEST_ROWS
from rcdh_keras.search.text_codes import blocks

_ROWS = 2048


def warm_up(bits: int, look_bits: int, photos: int, has_texts: bool) -> None:
    """On made-up codes, since a kernel is compiled for the lengths of codes alone."""
    from rcdh_keras.search.scans import scan  # noqa: F401  Searches are compiled from here on.

    random, index = np.random.default_rng(0), HammingIndex(bits)
    codes = np.packbits(random.random((_ROWS, bits)) < 0.5, axis=1)
    looks = np.packbits(random.random((_ROWS, look_bits)) < 0.5, axis=1) if look_bits else None
    index.add(codes, range(_ROWS), [["all"]] * _ROWS, look_codes=looks)
    _search_in_every_way(index, codes[:1], looks)
    if photos >= FEWEST_ROWS // 2:
        from rcdh_keras.search.scans.cell_search import grouped

        rows = index.segments[0].rows
        rows.cells = grouped(rows.words)
        _search_in_every_way(index, codes[:1], looks)
    if has_texts:
        from rcdh_keras.search.text_codes import kernel

        held, scores = blocks.laid_out(np.zeros((1, 8), np.uint8)), np.empty((1, blocks.LANES), "f")
        kernel.score(held, 0, 1, np.zeros((8, 16), np.uint8), np.zeros(4, "f"), scores)


def _search_in_every_way(index: HammingIndex, query: np.ndarray, looks: np.ndarray | None) -> None:
    look = None if looks is None else looks[:1]
    for labels in ((), ["all"]):
        index.search(query, labels=labels)
        for weight in () if look is None else (0, 0.5):
            index.search(query, labels=labels, look_codes=look, look=weight)
