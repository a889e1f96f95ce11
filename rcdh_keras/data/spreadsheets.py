"""CSV files in which no spreadsheet takes a cell for a formula, and which we read back as given."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from rcdh_keras import storage
from rcdh_keras.data.paths import in_unicode
from rcdh_keras.outputs import require_suffix

# A table with either column holds a model's guesses. Unlike a comment, it survives a spreadsheet.
SUGGESTED_BY, DOUBT = "suggested_by", "doubt"
_FORMULA = "[=+\\-@\t\r\uff1d\uff0b\uff0d\uff20]"
_TO_QUOTE, QUOTED = re.compile(f"'*{_FORMULA}"), re.compile(f"'(?='*{_FORMULA})")


def require_csv_name(path: Path) -> None:
    require_suffix(path, "CSV", (".csv", ".txt"))


def write(path: Path, rows: Iterable[Sequence[str]]) -> None:
    require_csv_name(path)
    with (
        storage.replacing(path) as partial,
        partial.open("w", encoding="utf-8", newline="") as file,
    ):
        csv.writer(file).writerows(map(_as_text, row) for row in rows)


def as_given(cell: str) -> str:
    return cell[1:] if QUOTED.match(cell) else cell


def _as_text(cell: str) -> str:
    return in_unicode(f"'{cell}" if _TO_QUOTE.match(cell) else cell)
