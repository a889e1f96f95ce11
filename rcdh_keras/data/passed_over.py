"""Reports the files, folders, columns and flags of a source that had no part in its reading."""

import os
import warnings
from collections.abc import Sequence

from rcdh_keras.data.paths import matches
from rcdh_keras.data.readers.account import EXCLUDED, UNREADABLE, PassedOver
from rcdh_keras.data.readers.source import Source
from rcdh_keras.errors import some

_FLAGS = {
    "image_column": "--image-column",
    "label_columns": "--label-column",
    "ignore_columns": "--ignore-column",
    "presence_column": "--presence-column",
    "min_confidence": "--min-confidence",
    "uncertain": "--uncertain",
    "separator": "--separator",
    "encoding": "--encoding",
}
IDLE = "flags that have no effect here"


def passed_over(
    source: Source, photos: Sequence[str], tops: Sequence[os.PathLike[str] | str]
) -> PassedOver:
    """All that was not used, in the source and in the folders `tops`. Warns of what is surprising.

    Args:
        photos: The paths of all photos that it lists.
    """
    account = source.account
    account.use(source.path)
    account.close(photos, [os.path.abspath(top) for top in tops], source.exclude)
    given = [hint for hint in _FLAGS if getattr(source, hint) not in (None, ())]
    idle = [_FLAGS[hint] for hint in given if hint not in account.flags]
    excluded = account.passed_over.get(EXCLUDED, ())
    idle += [
        f"--exclude {pattern}"
        for pattern in source.exclude
        if not any(matches(name, pattern) for name in excluded)
    ]
    account.pass_over(IDLE, idle)
    # A file in Unicode needs no --encoding, and comes out right all the same.
    if surprising := [flag for flag in account.passed_over.get(IDLE, ()) if flag != "--encoding"]:
        warnings.warn(f"{source.path}: {some(surprising)} had no effect.", stacklevel=3)
    if source.path.is_dir() and (closed := account.passed_over.get(UNREADABLE)):
        warnings.warn(f"{source.path}: cannot read {some(closed)}.", stacklevel=3)
    return account.passed_over


def in_words(passed: PassedOver, most: int = 3) -> list[str]:
    """A line for each kind, with the first `most` names."""
    return [f"Passed over, {what}: {some(names, most)}." for what, names in passed.items()]
