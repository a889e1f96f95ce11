"""An entry's copy of what the catalogue knows about its labels, for searches to use."""

import json
from typing import NamedTuple, Self


class History(NamedTuple):
    """An entry without one has just the labels that its source gave."""

    source: tuple[str, ...] = ()  # The labels that the source gave when it was last read.
    absent: tuple[str, ...] = ()  # Those that a person took off or rejected.
    edited: int = 0  # When a person last changed it, in nanoseconds since 1970.
    name: str = ""  # The name that an upload's file had.
    replaced: tuple[str, ...] | None = None  # Its labels before a source overruled them.

    def text(self) -> str:
        return json.dumps(self, separators=(",", ":"))

    @classmethod
    def of(cls, text: str) -> Self | None:
        if not text:
            return None
        fields = (tuple(one) if isinstance(one, list) else one for one in json.loads(text))
        return cls._make(fields)
