"""Makes one segment of several. Large ones are joined without decoding or hashing a text again."""

from collections.abc import Sequence

import numpy as np

from rcdh_keras.search.codes import as_bitmap, as_flags
from rcdh_keras.search.in_folder import columns, stored_labels
from rcdh_keras.search.in_folder.guards import let_go
from rcdh_keras.search.in_folder.segment import Rows, Segment
from rcdh_keras.search.text_codes import blocks

LARGE = 2**14  # From so many rows on, texts stay on disk once they are there.
# Of photos with files. A join holds their codes and lookup tables in memory, so this bounds it.
_MOST_JOINED = 2**23
_VALUES_A_STEP = 2**17
Parts = list[tuple[Rows, np.ndarray]]  # Each with the flags of the rows that it keeps.


def tidied(segments: Sequence[Segment]) -> tuple[Segment, ...]:
    """Join neighbours until each is over twice the next, so there are only log(n) of them."""
    kept: list[Segment] = []
    for segment in segments:
        if not segment.count:
            continue
        run = [segment]
        while kept and _should_join(kept[-1], sum(one.count for one in run)):
            run.insert(0, kept.pop())
        kept.append(joined(run) if len(run) > 1 or 2 * segment.count < segment.size else segment)
    return tuple(kept)


def _should_join(segment: Segment, following: int) -> bool:
    fits = segment.rows.files is None or segment.count + following <= _MOST_JOINED
    return fits and segment.count <= 2 * following


def joined(segments: Sequence[Segment]) -> Segment:
    for segment in segments:
        segment.rows.guards.verify_anew()
    parts = [(segment.rows, segment.flags()) for segment in segments]
    words = _joined_rows([(rows.words, kept) for rows, kept in parts])
    is_large = len(words) >= LARGE and any(rows.stored for rows, _ in parts)
    ids, files, predictions, queries, histories = (
        _joined_column([(getattr(rows, name), kept) for rows, kept in parts], is_large)
        for name in ("ids", "files", "predictions", "query_codes", "histories")
    )
    assert ids is not None
    labels = stored_labels.joined([(rows.labels, kept) for rows, kept in parts])
    rows = Rows(words, ids, files, labels, *_joined_looks(parts), predictions, queries)
    rows.histories = histories
    rows.text_codes = blocks.joined([(rows.text_codes, kept) for rows, kept in parts])
    if is_large:
        # The texts are still read from these files.
        rows.guards.watches = [watch for old, _ in parts for watch in old.guards.watches]
        if all(len(kept).bit_length() <= len(words).bit_length() for _, kept in parts):
            names = list(parts[0][0].tables)
            rows.tables = {name: _joined_table(name, parts, len(words)) for name in names}
    return Segment(rows)


def _joined_rows(parts: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    rows = np.concatenate([array if kept.all() else array[kept] for array, kept in parts])
    rows.flags.writeable = False
    for array, _ in parts:
        let_go(array)
    return rows


def _joined_column(
    parts: list[tuple[columns.Column | None, np.ndarray]], is_large: bool
) -> columns.Column | None:
    given = [column for column, _ in parts if column is not None]
    if not given:
        return None
    column = columns.JoinedColumn(parts)
    return column if is_large and columns.holds_texts(given[0]) else column.whole()


def _joined_table(name: str, parts: Parts, count: int) -> np.ndarray:
    values, filled, start = np.empty(sum(len(r.table(name)) for r, _ in parts), np.uint64), 0, 0
    for rows, kept in parts:
        new_rows, table = np.where(kept, np.cumsum(kept) + (start - 1), -1), rows.table(name)
        for some in np.split(table, range(_VALUES_A_STEP, len(table), _VALUES_A_STEP)):
            if name == "by_score":
                some = stored_labels.renumbered(some, new_rows)
            else:
                some = columns.renumbered(some, len(kept), new_rows, count)
            values[filled : filled + len(some)] = some
            filled += len(some)
        let_go(table)
        start += int(np.count_nonzero(kept))
    values[:filled].sort()
    return values[:filled]


def _joined_looks(parts: Parts) -> tuple[np.ndarray | None, np.ndarray | None]:
    words = max(0 if rows.looks is None else rows.looks.shape[1] for rows, _ in parts)
    if not words:
        return None, None
    codes, flags = [], []
    for rows, kept in parts:
        looks, has_look = rows.looks_or_blanks(words)
        codes.append((looks, kept))
        flags.append(kept[kept] if has_look is None else as_flags(has_look, len(kept))[kept])
    filled = np.concatenate(flags)
    return _joined_rows(codes), None if filled.all() else as_bitmap(filled)
