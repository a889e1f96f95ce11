"""Files that commands write for people. A command replaces only its own, and only if unchanged."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

import xxhash

from rcdh_keras import storage
from rcdh_keras.errors import InputError


@dataclasses.dataclass(frozen=True)
class Outputs:
    """Those of one command.

    The cache folder has a checksum of each. Without that, a file counts as somebody else's.
    """

    command: str
    overwrite: bool = False

    def require_replaceable(self, files: Iterable[Path]) -> None:
        if foreign := self.foreign(files):
            raise InputError(
                f"{foreign[0]} was not written by `rcdh {self.command}`, or has changed since. "
                "Write somewhere else, or give --overwrite to replace it."
            )

    def foreign(self, files: Iterable[Path]) -> list[Path]:
        """Those that it may not replace."""

        @functools.cache
        def marks(folder: Path) -> set[bytes]:
            return set(
                record.read_bytes().split() if (record := _record_of(folder)).exists() else ()
            )

        def is_ours(file: Path) -> bool:
            return not file.stat().st_size or self._mark(file) in marks(file.parent)

        existing = () if self.overwrite else filter(Path.exists, files)
        return [file for file in existing if not (file.is_file() and is_ours(file))]

    @contextlib.contextmanager
    def writing(self, file: Path) -> Iterator[None]:
        """The block writes `file`."""
        self.require_replaceable([file])
        yield
        self.note_written(file)

    def note_written(self, file: Path) -> None:
        with contextlib.suppress(OSError):  # The next run then asks for --overwrite.
            (record := _record_of(file.parent)).parent.mkdir(parents=True, exist_ok=True)
            with record.open("ab") as marks:
                marks.write(self._mark(file) + b"\n")

    def _mark(self, file: Path) -> bytes:
        return _hash(f"{self.command} {storage.checksum(file)} {file.name}").encode()


def require_suffix(file: Path, form: str, suffixes: Collection[str]) -> None:
    """Other programs go by a file's name, so it must not promise another form."""
    if file.suffix and file.suffix.lower() not in suffixes:
        raise InputError(f"{file} would hold {form}. End its name in {' or '.join(suffixes)}.")


def _record_of(folder: Path) -> Path:
    return storage.cache_folder() / "outputs" / _hash(os.path.realpath(folder))


def _hash(text: str) -> str:
    return xxhash.xxh3_128_hexdigest(os.fsencode(text))
