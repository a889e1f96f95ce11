"""What a search by words asks of all entries at once."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from rcdh_keras.search.codes import as_flags
from rcdh_keras.search.entry import Id
from rcdh_keras.search.in_folder import stored_labels
from rcdh_keras.search.in_folder.index import HammingIndex
from rcdh_keras.search.in_folder.segment import Segment
from rcdh_keras.search.text_codes.text_scan import TextScan


class WholeScan:
    """An index as it is now. Each array has a value for each of its rows, removed ones included."""

    def __init__(self, index: HammingIndex) -> None:
        self._index = index.snapshot()
        self._segments = self._index.segments
        self._numbers = {name: number for number, name in enumerate(index.label_names)}
        self.size = sum(segment.size for segment in self._segments)

    def passing(self, labels: Sequence[str]) -> np.ndarray:
        """The entries that have all of `labels`."""
        numbers = self._index.label_numbers(labels)
        return self._each(lambda segment: segment.flags(numbers), bool)

    def tagged(self, labels: Iterable[str]) -> np.ndarray:
        """The entries that have any of `labels`."""
        numbers = [self._numbers[name] for name in labels if name in self._numbers]
        return self._each(lambda one: one.rows.labels.having_any(numbers, one.size), bool)

    def rejected(self, label: str) -> np.ndarray:
        return self._at(lambda segment: segment.rows.edits.rejected.get(label, []))

    def partly_tagged(self) -> np.ndarray:
        """The entries whose tags do not claim to name all that they show."""
        some = self._at(lambda segment: segment.rows.label_odds(stored_labels.PARTLY_TAGGED)[0])
        return some | self._at(lambda segment: segment.rows.edits.without_source)

    def label_odds(self, column: int) -> np.ndarray:
        """The log-odds of the encoder's scores of a label."""

        def odds(segment: Segment) -> np.ndarray:
            rows, found = segment.rows.label_odds(column)
            values = np.full(segment.size, stored_labels.LOWEST_ODDS, np.float32)
            values[rows] = found
            return values

        return self._each(odds, np.float32)

    def cosines(self, vector: np.ndarray) -> np.ndarray:
        """Of each image vector with this one; -inf for an entry without a text code."""
        scan = TextScan(vector, self._index.text_coder)

        def cosines(segment: Segment) -> np.ndarray:
            held = segment.rows.verified_text_codes()
            return (
                np.full(segment.size, -np.inf) if held is None else scan.scores(held, segment.size)
            )

        return self._each(cosines, np.float32)

    def look_products(self, vector: np.ndarray) -> np.ndarray:
        """Of each look code's signs with this vector; NaN for an entry without one."""
        signs = np.unpackbits(np.arange(256, dtype=np.uint8)[None], axis=0) * np.float32(2) - 1
        tables = vector.reshape(-1, 8) @ signs

        def products(segment: Segment) -> np.ndarray:
            segment.rows.guards.verify("looks")
            looks, has_look = segment.rows.looks_or_blanks(-(-len(tables) // 8))
            sums = np.zeros(segment.size, np.float32)
            for table, column in zip(tables, looks.view(np.uint8).T, strict=False):
                sums += table.take(column)
            return (
                sums if has_look is None else np.where(as_flags(has_look, len(sums)), sums, np.nan)
            )

        return self._each(products, np.float32)

    def only(self, flags: np.ndarray) -> HammingIndex:
        ends = np.cumsum([segment.size for segment in self._segments])
        return self._index.only(np.split(flags, ends)[:-1])

    def ids(self, positions: np.ndarray) -> list[Id]:
        return list(self._index.ids_at(self._segments, positions).tolist())

    def positions(self, ids: Sequence[Id]) -> np.ndarray:
        wanted, positions, start = self._index.checked_ids(ids), np.full(len(ids), -1), 0
        for segment in self._segments if len(ids) else ():
            found = segment.find(wanted)
            positions[found >= 0], start = found[found >= 0] + start, start + segment.size
        return positions

    def _at(self, rows: Callable[[Segment], Sequence[int] | np.ndarray]) -> np.ndarray:
        def flags(segment: Segment) -> np.ndarray:
            found = np.zeros(segment.size, bool)
            found[rows(segment)] = True
            return found

        return self._each(flags, bool)

    def _each(self, values: Callable[[Segment], np.ndarray], dtype: type) -> np.ndarray:
        return np.concatenate([np.zeros(0, dtype), *map(values, self._segments)], dtype=dtype)
