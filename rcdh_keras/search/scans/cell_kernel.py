"""The compiled search of a segment's cells, which are passed as the tuple of `cells.Arrays`.

It first finds the distinct codes that are no further than a query's k-th photo, and then ranks
their photos. Numbers from the large files are kept in range, since they may not be verified yet.
"""

from typing import Any

import numba
import numpy as np

from rcdh_keras.search.scans.cells import LOOKS_A_FLAG, RINGS
from rcdh_keras.search.scans.kernels import distance
from rcdh_keras.search.scans.look_kernel import NO_HIT, POSITION_BITS, empty_heaps, replace_worst
from rcdh_keras.search.scans.vector_ops import RUN, any_closer, lowest_bit, prefetch, which_closer

# What each step costs, in words that a scan compares in the same time.
_CELL_COST, _WORD_COST, _CODE_COST, _PHOTO_COST = 200, 3, 100, 60
_MOST_CODES, _MOST_SORTED_BY_COUNTING = 2**16, 256
_AHEAD, _LINES_AHEAD = 4, 12  # So many cache lines of a later cell are fetched early.
_ONE = np.uint64(1)
_long: Any = np.int64  # Numba would mix signed and unsigned numbers into floats.


@numba.njit(nogil=True, cache=True)
def top_k(
    cells: Any,
    allowed: np.ndarray,
    queries: np.ndarray,
    layout: tuple[int, ...],
    reach: int,
    look: Any,
    budget: int,
    visited: np.ndarray,
    ranks: np.ndarray,
    positions: np.ndarray,
) -> int:
    """As `kernels.top_k`, or as `look_scan.nearest`. Returns how many queries it gave up.

    Args:
        reach: The largest distance to return.
        look: None; or the stored look codes, a bitmap of those that exist, the queries' look
            codes, the table of ranks, and flags like `visited` for runs of the stored ones.
        budget: A query that would cost more is given up, and gets the rank -1 in its first place.
        visited: Gets a flag for each cell that is read, unless it is empty.
    """
    k, given_up = positions.shape[1], 0
    heaps, found = np.full(positions.shape, NO_HIT), np.empty(_MOST_CODES + RUN, np.int64)
    work = found, np.empty((len(cells[0]) + _AHEAD, 3), np.int64), np.empty(len(cells[3]), np.int64)
    failed = np.zeros(len(queries), np.bool_)
    for row in range(len(queries)):
        asked = queries, row, layout
        count, bound = _near(cells, allowed, asked, k, reach, budget, visited, work)
        done = count >= 0 and _rank(cells, allowed, found[:count], -1, look, budget, heaps, row)
        if look is not None and done:  # With a look weight, a further photo may rank higher.
            further = bound
            while further < reach and look[3][further + 1, 0] <= heaps[row, 0] >> POSITION_BITS:
                further += 1
            if further > bound:
                count, _ = _near(cells, allowed, asked, 0, further, budget, visited, work)
                done = count >= 0 and _rank(
                    cells, allowed, found[:count], bound, look, budget, heaps, row
                )
        failed[row] = not done
    if k <= _MOST_SORTED_BY_COUNTING:
        _sort_by_counting(heaps, ranks, positions)
    else:
        empty_heaps(heaps, ranks, positions)
    for row in range(len(queries)):
        if failed[row]:
            ranks[row, 0], given_up = -1, given_up + 1
    return given_up


@numba.njit(nogil=True, cache=True)
def _sort_by_counting(heaps: np.ndarray, ranks: np.ndarray, positions: np.ndarray) -> None:
    """As `empty_heaps`. Comparing all pairs has no branches, which is quicker for a few."""
    ranks[:], positions[:] = NO_HIT >> POSITION_BITS, -1
    for row in range(len(heaps)):
        hits = heaps[row]
        for hit in hits:
            place = 0
            for other in range(len(hits)):
                place += hits[other] < hit
            if hit != NO_HIT:
                ranks[row, place] = hit >> POSITION_BITS
                positions[row, place] = hit & (1 << POSITION_BITS) - 1


@numba.njit(nogil=True, cache=True, inline="always")
def nearest_centre(
    centres: np.ndarray, queries: np.ndarray, row: int, layout: tuple[int, ...]
) -> tuple[int, int]:
    best, least = 0, distance(centres, 0, queries, row, len(layout))
    for run in range(0, len(centres), RUN):
        if any_closer(centres, run, queries, row, least, layout):
            mask = which_closer(centres, run, queries, row, least, layout)
            while mask:
                at = run + lowest_bit(mask)
                mask &= mask - _ONE
                far = distance(centres, at, queries, row, len(layout))
                best, least = (at, far) if far < least else (best, least)
    return best, least


@numba.njit(nogil=True, cache=True)
def _near(
    cells: Any,
    allowed: np.ndarray,
    asked: Any,
    k: int,
    bound: int,
    budget: int,
    visited: np.ndarray,
    work: Any,
) -> tuple[int, int]:
    """Lists `code << 11 | distance` up to `bound`, which falls to the k-th photo's unless `k` is 0.

    Returns how many there are, or -1 if it gave up; and the bound. Cells are visited in rounds,
    each with further centres than the last.
    """
    centres, radii, _, _, codes, starts, rows = cells
    (queries, row, layout), (found, visits, photos_at) = asked, work
    _, least = nearest_centre(centres, queries, row, layout)
    widest = 0
    for cell in range(len(radii)):
        widest = max(widest, radii[cell])
    photos_at[:] = 0
    count, photos, spent, inner, step = 0, 0, 0, least, 1
    # No code is further from its own centre than from the query's nearest one.
    while inner <= bound + min(widest, least + bound):
        outer = min(inner + step - 1, bound + min(widest, least + bound))
        planned, cost = _plan(cells, asked, inner, outer, least, bound, visits)
        spent += cost
        if spent > budget:
            return -1, bound
        for number in range(planned):
            ahead = visits[min(number + _AHEAD, planned - 1)]
            first, end = ahead[1] * len(layout), ahead[2] * len(layout)
            line = 64 // codes.itemsize
            for word in range(first, min(end, first + _LINES_AHEAD * line), line):
                prefetch(codes, word)
            cell = visits[number, 0] >> 11
            first, end = _span(cells, cell, visits[number, 0] & 2047, least, bound)
            if len(visited):
                visited[cell] = True
            for run in range(first, end, RUN):
                if not any_closer(codes, run, queries, row, bound + 1, layout):
                    continue
                mask = which_closer(codes, run, queries, row, bound + 1, layout)
                if end - run < RUN:
                    mask &= (_ONE << np.uint64(end - run)) - _ONE
                while mask:
                    at = run + lowest_bit(mask)
                    mask &= mask - _ONE
                    far = distance(codes, at, queries, row, len(layout))
                    if far > bound:
                        continue
                    having = _long(starts[at + 1]) - _long(starts[at])
                    if k and len(allowed):
                        having, read = _count_allowed(starts, rows, allowed, at, k)
                        spent += _CODE_COST + 10 * read
                    found[count] = at << 11 | far
                    count += having > 0
                    photos_at[far] += having
                    photos += having
                    while k and bound and photos - photos_at[bound] >= k:
                        photos -= photos_at[bound]
                        bound -= 1
                if count >= _MOST_CODES:
                    count = _within(found, count, bound)
                    spent += budget * (2 * count > _MOST_CODES)
                if spent > budget:
                    return -1, bound
        inner, step = outer + 1, 2 * step + len(layout)
    return _within(found, count, bound), bound


@numba.njit(nogil=True, cache=True, inline="always")
def _plan(
    cells: Any, asked: Any, inner: int, outer: int, least: int, bound: int, visits: np.ndarray
) -> tuple[int, int]:
    """Lists the cells whose centres are `inner` to `outer` away, and that may hold a result."""
    centres, radii, (queries, row, layout) = cells[0], cells[1], asked
    listed = 0
    for run in range(0, len(centres), RUN):
        mask = which_closer(centres, run, queries, row, outer + 1, layout)
        while mask:
            cell = run + lowest_bit(mask)
            mask &= mask - _ONE
            far = distance(centres, cell, queries, row, len(layout))
            visits[listed, 0] = cell << 11 | far
            listed += (far >= inner) & (far - bound <= radii[cell])
    cost = 0
    for number in range(listed):
        first, end = _span(cells, visits[number, 0] >> 11, visits[number, 0] & 2047, least, bound)
        visits[number, 1], visits[number, 2] = first, end
        cost += _CELL_COST + _WORD_COST * len(layout) * (end - first)
    return listed, cost


@numba.njit(nogil=True, cache=True, inline="always")
def _span(cells: Any, cell: int, far: int, least: int, bound: int) -> tuple[int, int]:
    """The codes of a cell that the triangle inequality leaves, if its centre is `far` away."""
    rings, ring_of = cells[2], cells[3]
    lowest, highest = max(far - bound, 0), min(least + bound, cells[1][cell])
    if lowest > highest:
        return 0, 0
    first, last = cell * RINGS + ring_of[lowest], cell * RINGS + ring_of[highest]
    return _long(rings[first]), _long(rings[last + 1])


@numba.njit(nogil=True, cache=True, inline="always")
def _count_allowed(
    starts: np.ndarray, rows: np.ndarray, allowed: np.ndarray, code: int, k: int
) -> tuple[int, int]:
    """How many of a code's photos are allowed, up to `k`; and how many it read."""
    first, end = _long(starts[code]), min(_long(starts[code + 1]), len(rows))
    at, count = first, 0
    while at < end and count < k:
        count += _is_set(allowed, min(_long(rows[at]), len(rows) - 1))
        at += 1
    return count, at - first


@numba.njit(nogil=True, cache=True, inline="always")
def _is_set(bitmap: np.ndarray, at: int) -> bool:
    return bitmap[at >> 6] >> np.uint64(at & 63) & _ONE != 0


@numba.njit(nogil=True, cache=True, inline="always")
def _within(found: np.ndarray, count: int, bound: int) -> int:
    kept = 0
    for number in range(count):
        code = found[number]
        found[kept] = code
        kept += code & 2047 <= bound
    return kept


@numba.njit(nogil=True, cache=True)
def _rank(
    cells: Any,
    allowed: np.ndarray,
    found: np.ndarray,
    ranked_to: int,
    look: Any,
    budget: int,
    heaps: np.ndarray,
    row: int,
) -> bool:
    """Puts the photos of the codes beyond the distance `ranked_to` in the heap, if it can pay."""
    starts, rows = cells[5], cells[6]
    cost = 0
    for code in found:
        prefetch(rows, _long(starts[code >> 11]))
        cost += _long(starts[(code >> 11) + 1]) - _long(starts[code >> 11])
    if look is not None and cost * _PHOTO_COST > budget:
        return False
    for code in found:
        far, end = code & 2047, min(_long(starts[(code >> 11) + 1]), len(rows))
        for at in range(_long(starts[code >> 11]), end if far > ranked_to else 0):
            photo, rank = min(_long(rows[at]), len(rows) - 1), far
            if len(allowed) and not _is_set(allowed, photo):
                continue
            if look is not None:
                looks, has_look, asked, table, looked_at = look
                prefetch(looks, _long(rows[min(at + 8, end - 1)]) * looks.shape[1])
                unlike = table.shape[1] - 1
                if len(looked_at):
                    looked_at[photo // LOOKS_A_FLAG] = True
                if not len(has_look) or _is_set(has_look, photo):
                    unlike = min(distance(looks, photo, asked, row, looks.shape[1]), unlike)
                rank = _long(table[far, unlike])
            if rank << POSITION_BITS | photo < heaps[row, 0]:
                replace_worst(heaps, row, rank << POSITION_BITS | photo)
            elif look is None:  # The code's other photos come later still.
                break
    return True
