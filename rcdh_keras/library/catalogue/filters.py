"""Picks photos by their date, folder and rating."""

import datetime
import os
import re
from typing import Any, NamedTuple

from rcdh_keras.errors import InputError, require_integer
from rcdh_keras.library.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.search.entry import Id

Day = str | int | datetime.date


class Filter(NamedTuple):
    """The arguments of `Library.search` that have these names."""

    folder: str | os.PathLike[str] | None = None
    taken_from: Day | None = None
    taken_until: Day | None = None
    rating: int | None = None

    def is_given(self) -> bool:
        return any(part is not None for part in self)

    def needs_metadata(self) -> bool:
        return self._replace(folder=None).is_given()

    def ids(self, catalogue: Catalogue) -> list[Id]:
        conditions: list[tuple[Any, ...]] = [(IS_IN,)]
        first, last = _day(self.taken_from, "from"), _day(self.taken_until, "until")
        if first and last and first > f"{last}~":
            raise InputError(f"The first day, {first}, is after the last, {last}. Swap them.")
        if first or last:
            conditions.append(("taken != '' AND taken >= ? AND taken < ?", first, f"{last}~"))
        if self.rating is not None:
            conditions.append(("rating >= ?", require_integer("rating", self.rating, 0, 5)))
        if self.folder is not None:
            conditions.append(_in_folder(os.fspath(self.folder)))
        where = " AND ".join(condition[0] for condition in conditions)
        values = [value for condition in conditions for value in condition[1:]]
        return catalogue.column(f"SELECT id FROM places NOT INDEXED WHERE {where}", *values)


def _day(day: Day | None, name: str) -> str:
    if day is None:
        return ""
    text = day.isoformat()[:19] if isinstance(day, datetime.date) else str(day)
    try:
        if not re.fullmatch(r"\d{4}(-\d\d(-\d\d(T\d\d:\d\d(:\d\d)?)?)?)?", text, re.ASCII):
            raise ValueError
        datetime.datetime.fromisoformat(text + "-01-01"[len(text) - 4 :])
    except ValueError:
        raise InputError(
            f"`{name}` must be a year, a month or a day, like 2024, 2024-05 or 2024-05-17. "
            f"Received: {day!r:.40}"
        ) from None
    return text


def _in_folder(folder: str) -> tuple[Any, ...]:
    """A whole path, or names of folders anywhere on the way to a photo."""
    if os.path.isabs(folder := os.path.expanduser(folder)) or re.match(r"\.\.?([\\/]|$)", folder):
        record, paths = "= 1", [os.path.abspath(folder), os.path.realpath(folder)]
    else:
        record, paths = "> 0", [os.sep + os.path.normpath(folder)] * 2
    given, real = (os.path.join(path, "").encode("utf-8", "surrogatepass") for path in paths)
    test = " OR ".join(f"instr(CAST({name} AS BLOB), ?) {record}" for name in ("link", "real"))
    return f"({test})", given, real
