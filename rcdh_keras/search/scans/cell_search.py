"""Searches a segment's cells, and leaves to the scan each query for which that does not pay."""

from collections.abc import Callable

import numpy as np

from rcdh_keras.search.codes import as_long_words
from rcdh_keras.search.look import Look
from rcdh_keras.search.scans import cell_kernel
from rcdh_keras.search.scans.cells import Cells
from rcdh_keras.search.scans.plain_scan import Found
from rcdh_keras.search.scans.scan import or_everything
from rcdh_keras.search.threads import CORES, run_all

SHARE_OF_A_SCAN = 0.4  # What a query may cost.
_QUERIES_A_JOB = 16
_SCANS_A_FAILURE, _MOST_KINDS = 15, 256


def nearest(
    cells: Cells,
    queries: np.ndarray,
    k: int,
    bits: int,
    allowed: np.ndarray | None,
    radius: int | None,
    look: tuple[Look, np.ndarray, np.ndarray | None] | None,
    kind: object,
    scan: Callable[[np.ndarray], Found],
) -> Found:
    """What `scan` gives for all rows of `queries`.

    Args:
        look: The queries' look, the stored look codes, and a bitmap of those that exist.
        kind: Equal for searches that cost alike. After failures, the next few are just scanned.
    """
    count, arrays = len(queries), tuple(cells.arrays)
    words = queries.shape[1] + (look[1].shape[1] if look and look[0].weight else 0)
    budget = int(SHARE_OF_A_SCAN * len(cells.arrays.rows) * words)
    reach = bits if radius is None else min(radius, bits)
    ranks, positions = np.empty((count, k), np.int32), np.empty((count, k), np.int64)
    visited, looked_at = np.zeros(len(cells.unverified), bool), cells.flags_for_looks()
    bitmap, layout = or_everything(allowed), (0,) * queries.shape[1]

    def search(start: int) -> None:
        rows = slice(start, start + _QUERIES_A_JOB)
        asked = queries[rows]
        if (owed := cells.to_scan.get(kind, 0)) > 0:
            cells.to_scan[kind], ranks[rows, 0] = owed - len(asked), -1
            return
        looks = look and (
            *(look[1], or_everything(look[2])),
            *(as_long_words(look[0].codes[rows]), look[0].ranks(bits), looked_at),
        )
        given_up = cell_kernel.top_k(
            arrays,
            bitmap,
            asked,
            layout,
            reach,
            looks,
            budget,
            visited,
            ranks[rows],
            positions[rows],
        )
        if given_up or kind in cells.to_scan:
            _keep_count(cells, kind, given_up, len(asked))

    if count <= _QUERIES_A_JOB:
        search(0)
    else:
        run_all(search, range(0, count, _QUERIES_A_JOB), CORES)
    if len(visited):
        cells.verify(visited, looked_at)
    if len(left := (ranks[:, 0] < 0).nonzero()[0]):
        ranks[left], positions[left] = scan(left)
    return ranks, positions


def _keep_count(cells: Cells, kind: object, given_up: int, count: int) -> None:
    """Successes are saved up, so that one hard query does not send easy ones to the scan."""
    if len(cells.to_scan) > _MOST_KINDS:
        cells.to_scan.clear()
    balance = cells.to_scan.get(kind, -4 * _SCANS_A_FAILURE)
    balance += _SCANS_A_FAILURE * (2 * given_up - count)
    cells.to_scan[kind] = max(balance, -4 * _SCANS_A_FAILURE)
