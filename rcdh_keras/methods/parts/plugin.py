"""What a stored model or run says about the user's file that its method came from."""

import hashlib
import sys
from pathlib import Path
from typing import NamedTuple, Self


class Plugin(NamedTuple):
    """For messages only. Nothing is ever imported by it."""

    name: str
    checksum: str  # Of the file; empty in a notebook.

    @classmethod
    def of(cls, kind: type) -> Self | None:
        """None for a class of this package."""
        if kind.__module__.startswith("rcdh_keras."):
            return None
        file = Path(getattr(sys.modules.get(kind.__module__), "__file__", None) or "")
        if not file.is_file():
            return cls("a notebook or the Python prompt", "")
        return cls(file.name, hashlib.sha256(file.read_bytes()).hexdigest()[:32])
