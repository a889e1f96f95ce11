"""Searches a segment's cells, and leaves to the scan each query for which that does not pay."""

from collections.abc import Callable

import numba
import numpy as np

from rcdh_keras.search.codes import Look, as_long_words
from rcdh_keras.search.scans import cell_kernel
from rcdh_keras.search.scans.cell_kernel import nearest_centre
from rcdh_keras.search.scans.cells import RINGS, Arrays, Cells
from rcdh_keras.search.scans.kernels import distance
from rcdh_keras.search.scans.plain_scan import Found
from rcdh_keras.search.scans.scan import or_everything
from rcdh_keras.search.scans.vector_ops import RUN, prefetch
from rcdh_keras.search.threads import CORES, run_all

SHARE_OF_A_SCAN = 0.4  # What a query may cost.
_QUERIES_A_JOB = 16
_SCANS_A_FAILURE, _MOST_KINDS = 15, 256
_CELLS_A_ROOT = 1  # Times the square root of the number of distinct codes.
_SAMPLE_A_CELL, _ROUNDS = 32, 4
_MIXER = np.uint64(0x9E3779B97F4A7C15)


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


# Groups codes into cells, by k-means with majority votes for centres.


def grouped(words: np.ndarray) -> Cells:
    """The same codes always give the same cells."""
    group_of, firsts = _distinct(words)
    distinct = words[firsts]
    centres = _centres(distinct)
    cell, radius = _nearest(distinct, centres)
    radii = np.full(len(centres), -1, np.int16)
    np.maximum.at(radii, cell, radius)
    usual = np.searchsorted(np.bincount(radius).cumsum(), 0.995 * len(radius))
    distances = np.arange(8 * words[0].nbytes + 1)
    ring_of = np.minimum(distances * RINGS // max(usual + 1, RINGS), RINGS - 1).astype(np.uint8)
    rings, order = _sorted_by(cell * RINGS + ring_of[radius], len(centres) * RINGS)
    place = np.empty(len(order), np.uint32)
    place[order] = np.arange(len(order), dtype=np.uint32)
    codes = np.concatenate([distinct[order], np.zeros_like(words, shape=(RUN, words.shape[1]))])
    arrays = Arrays(centres, radii, rings, ring_of, codes, *_sorted_by(place[group_of], len(order)))
    for array in arrays:
        array.flags.writeable = False  # As when they are mapped, so one compiled search serves.
    return Cells(arrays)


def _centres(distinct: np.ndarray) -> np.ndarray:
    count = -(-int(_CELLS_A_ROOT * len(distinct) ** 0.5) // RUN) * RUN
    size = min(len(distinct), _SAMPLE_A_CELL * count)
    sample = distinct[np.random.default_rng(0).choice(len(distinct), size, replace=False)]
    centres, ones = np.resize(sample, (count, sample.shape[1])), _bits(sample)
    for _ in range(_ROUNDS):
        starts, order = _sorted_by(_nearest(sample, centres)[0], count)
        sizes = np.diff(starts)
        votes = np.add.reduceat(ones[order], starts[:-1][sizes > 0], dtype=np.int32)
        centres[sizes > 0] = np.packbits(2 * votes > sizes[sizes > 0, None], 1).view(sample.dtype)
    return centres


def _bits(words: np.ndarray) -> np.ndarray:
    return np.unpackbits(words.view(np.uint8), axis=1)


def _nearest(codes: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each code's cell, and its distance to that centre."""
    cell, radius = np.empty(len(codes), np.uint32), np.empty(len(codes), np.int16)
    step, layout = -(-len(codes) // (4 * CORES)), (0,) * codes.shape[1]
    parts = [slice(start, start + step) for start in range(0, len(codes), step)]
    run_all(lambda at: _assign(codes[at], centres, layout, cell[at], radius[at]), parts)
    return cell, radius


@numba.njit(nogil=True, cache=True)
def _assign(
    codes: np.ndarray,
    centres: np.ndarray,
    layout: tuple[int, ...],
    cell: np.ndarray,
    radius: np.ndarray,
) -> None:
    for row in range(len(codes)):
        cell[row], radius[row] = nearest_centre(centres, codes, row, layout)


@numba.njit(nogil=True, cache=True)
def _distinct(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number among the distinct codes, and the first row of each of those."""
    count, width = words.shape
    shift = np.uint64(63 - int(np.log2(1.5 * count)))
    table = np.zeros(1 << (64 - np.int64(shift)), np.uint32)  # 1 + a number, or 0.
    group_of, firsts, groups = np.empty(count, np.uint32), np.empty(count, np.uint32), 0
    for row in range(count):
        prefetch(table, _slot(words, min(row + 16, count - 1), shift))
        slot = _slot(words, row, shift)
        while table[slot] and distance(words, firsts[table[slot] - 1], words, row, width):
            slot = (slot + 1) & (len(table) - 1)
        if not table[slot]:
            firsts[groups], groups = row, groups + 1
            table[slot] = groups
        group_of[row] = table[slot] - 1
    return group_of, firsts[:groups].copy()


@numba.njit(nogil=True, cache=True, inline="always")
def _slot(words: np.ndarray, row: int, shift: np.uint64) -> np.int64:
    mixed = np.uint64(0)
    for word in range(words.shape[1]):
        mixed = (mixed ^ np.uint64(words[row, word])) * _MIXER
        mixed ^= mixed >> np.uint64(32)
    return np.int64(mixed * _MIXER >> shift)


@numba.njit(nogil=True, cache=True)
def _sorted_by(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each of `count` keys begins in the stable order, with the end; and that order."""
    starts, order = np.zeros(count + 2, np.uint32), np.empty(len(keys), np.uint32)
    for key in keys:
        starts[key + 2] += 1
    for key in range(count):
        starts[key + 2] += starts[key + 1]
    for row, key in enumerate(keys):
        order[starts[key + 1]] = row
        starts[key + 1] += 1
    return starts[:-1].copy(), order
