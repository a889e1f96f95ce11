"""What a cell that says "present" or "absent" may look like, and how each counts."""

import re
import shlex
from collections.abc import Iterable

from rcdh_keras.data.readers.source import Source

NO, YES, BLANK, MINUS, UNSURE, OTHER, OPEN = range(7)
_COUNTS_AS = {"present": YES, "absent": NO, "drop": UNSURE, "unknown": OPEN}
UNCERTAIN = tuple(_COUNTS_AS)
_WORDS = {
    **dict.fromkeys(["true", "t", "yes", "y", "x", "wahr", "vrai", "present", "✓", "✔"], YES),
    **dict.fromkeys(["false", "f", "no", "n", "falsch", "faux", "absent"], NO),
    **dict.fromkeys(["?", "na", "n/a", "nan", "null", "unknown", "uncertain"], UNSURE),
    "": BLANK,
}
# Beside one label a row these say whether it holds. Anywhere else they may be labels.
_VERDICTS = {
    **dict.fromkeys(["positive", "pos", "accepted", "approved", "confirmed", "correct"], "1"),
    **dict.fromkeys(["negative", "neg", "rejected", "declined", "incorrect", "wrong"], "0"),
    **dict.fromkeys(["pending", "unsure", "maybe", "skipped"], "?"),
}
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d+)?")
_NUMBERS = {0.0: NO, 1.0: YES, -1.0: MINUS}


def number(cell: str) -> float | None:
    cell = cell.replace("\N{MINUS SIGN}", "-")
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def meaning(cell: str) -> int:
    if (value := number(cell)) is None:
        return _WORDS.get(cell.lower(), OTHER)
    # "001" is a name, or three flags.
    return OTHER if re.match(r"0\d", cell) else _NUMBERS.get(value, OTHER)


def denies(cell: str) -> bool:
    return _VERDICTS.get(cell.lower()) == "0"


class Counting:
    """Turns the cells of flag columns into NO, YES, OPEN, or UNSURE for a photo to leave out.

    Args:
        cells: Every different cell of those columns. Only among them all does -1 have a meaning:
            absent if it is the one alternative to 1, and otherwise uncertain.
        of_presence: They say whether their row's label holds, so a blank one is uncertain.
    """

    def __init__(self, source: Source, cells: Iterable[str], of_presence: bool = False) -> None:
        self._source, self._of_presence = source, of_presence
        source.follows("min_confidence", "uncertain")
        found = set(map(self._meaning, cells))
        self._minus_is_absent = MINUS in found and not found & {NO, BLANK}
        self._blank_is_open = source.uncertain == "unknown" and found >= {NO, BLANK}
        self._has_unsure = UNSURE in found or (MINUS in found and not self._minus_is_absent)

    def __call__(self, cell: str) -> int:
        """OTHER for a cell that the user's flags give no meaning; `error` then explains."""
        kind, threshold = self._meaning(cell), self._source.min_confidence
        if kind == MINUS and self._minus_is_absent:
            return NO
        is_blank_open = self._of_presence or self._blank_is_open
        if kind in (MINUS, UNSURE) or (kind == BLANK and is_blank_open):
            return _COUNTS_AS.get(str(self._source.uncertain), OTHER)
        if threshold is not None and (value := number(cell)) is not None:
            return YES if value >= threshold and value > 0 else NO
        return NO if kind == BLANK else kind

    def error(self, cell: str, column: str, line: int) -> Exception:
        if self._meaning(cell) != OTHER:
            advice = "which may mean uncertain. Say how to count that: --uncertain unknown, "
            advice += "--uncertain present, --uncertain absent, or --uncertain drop to leave such "
            advice += "photos out."
        else:
            advice = f"not 0, 1, TRUE or FALSE. Mend it, or give {flag('ignore-column', column)}."
            if number(cell) is not None:
                advice += " If these are scores or counts, give --min-confidence, the least that "
                advice += "counts as present."
        return self._source.error(f"column {column} holds {cell[:60]!r}, {advice}", line)

    def _meaning(self, cell: str) -> int:
        return meaning(_VERDICTS.get(cell.lower(), cell) if self._of_presence else cell)

    def __str__(self) -> str:
        threshold = self._source.min_confidence
        rules = ["1 is present" if threshold is None else f"{threshold:g} or more is present"]
        if self._minus_is_absent:
            rules.append("-1 is absent")
        if self._has_unsure:
            rules.append(f"uncertain ones: {self._source.uncertain}")
        if self._blank_is_open:
            rules.append("blank ones: unknown")
        return ", ".join(rules)


def is_confident(source: Source, score: float) -> bool:
    """For a label that comes with a score from 0 to 1."""
    source.follows("min_confidence")
    if source.min_confidence is None and score not in (0, 1):
        raise source.error(
            f"a label has the confidence {score:g}. Give --min-confidence, the least that counts."
        )
    return score > 0 and score >= (source.min_confidence or 0)


def flag(name: str, *values: str) -> str:
    """The flag once for each value, as it is typed."""
    return " ".join(f"--{name} {shlex.quote(value)}" for value in values)
