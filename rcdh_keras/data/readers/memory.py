"""What an earlier reading of a folder found, so that the next one opens no unchanged photo."""

import contextlib
import contextvars
import dataclasses
import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rcdh_keras import storage


@dataclasses.dataclass
class Memory:
    embedded: dict[str, Any] = dataclasses.field(default_factory=dict)  # Path -> stamp, keywords.
    formats: dict[str, str] = dataclasses.field(default_factory=dict)  # By folder.
    is_changed: bool = False

    @classmethod
    def read(cls, file: Path | None) -> "Memory":
        """An empty one if the file is missing or damaged."""
        try:
            return cls(*json.loads(zlib.decompress(file.read_bytes()))) if file else cls()
        except (OSError, zlib.error):
            return cls()

    def write(self, file: Path) -> None:
        if self.is_changed:
            with contextlib.suppress(OSError), storage.replacing(file) as partial:
                text = json.dumps([self.embedded, self.formats])
                partial.write_bytes(zlib.compress(text.encode(), 1))
            self.is_changed = False

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        token = _IN_USE.set(self)
        try:
            yield
        finally:
            _IN_USE.reset(token)


_IN_USE: contextvars.ContextVar[Memory | None] = contextvars.ContextVar("memory", default=None)
in_use = _IN_USE.get
