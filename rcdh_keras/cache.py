"""What the cache folder holds. All of it is made again when it is next needed."""

import contextlib
import hashlib
import os
import re
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, NamedTuple

import filelock

from rcdh_keras import storage

ABOUT = "about.txt"
# RCDH_CACHE may name a folder that also holds the user's own files, so ours are told by name.
_KINDS = dict.fromkeys(("features", "litert", "vectors"), "[0-9a-f]{32}")
_KINDS["tfds"] = ".+-[0-9a-f]{16}"


class Item(NamedTuple):
    kind: str
    folder: Path
    size: int
    about: str


def items() -> list[Item]:
    found = []
    for kind, names in _KINDS.items():
        for folder in sorted((storage.cache_folder() / kind).glob("*")):
            if re.fullmatch(names, folder.name) and folder.is_dir():
                size = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
                about = folder / ABOUT
                text = about.read_text("utf-8") if about.is_file() else folder.name
                found.append(Item(kind, folder, size, text))
    return found


def clear(chosen: Iterable[Item]) -> None:
    for item in chosen:
        shutil.rmtree(item.folder)


def copy_of_vectors(source: Path, write: Callable[[IO[bytes]], None]) -> Path:
    """The .npy file that `write` makes of `source`. It replaces that of an earlier `source`."""
    name = os.fsencode(source.resolve())
    folder = storage.cache_folder() / "vectors" / hashlib.sha256(name).hexdigest()[:32]
    copy = folder / f"{storage.file_stamp(str(source)).replace(':', '-')}.npy"
    if not copy.is_file():
        for earlier in folder.glob("[0-9]*.npy"):
            storage.discard(earlier)
        with storage.replacing(copy) as partial, partial.open("wb") as file:
            write(file)
        storage.write_text(folder / ABOUT, name.decode("utf-8", "replace"))
    return copy


def converted(key: str, about: str, write: Callable[[IO[bytes]], None]) -> Path:
    """The file of a LiteRT model. `write` makes it, if it is missing or damaged.

    A second process waits for the first. The file's name is its checksum.
    """
    folder = storage.cache_folder() / "litert" / key
    if file := _sound_model(folder):
        return file
    folder.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(folder / ".lock"):
        if file := _sound_model(folder):
            return file
        for unsound in folder.glob("*.tflite"):  # Also what a killed process left.
            storage.discard(unsound)
        storage.write_text(folder / ABOUT, about)
        with storage.replacing(folder / "new.tflite") as partial, partial.open("wb") as out:
            write(out)
        file = folder / "new.tflite"
        return storage.replace(file, file.with_stem(storage.checksum(file)))


def _sound_model(folder: Path) -> Path | None:
    with contextlib.suppress(FileNotFoundError):  # Another process has just discarded it.
        files = folder.glob("[0-9a-f]*.tflite")
        return next((file for file in files if storage.checksum(file) == file.stem), None)
    return None
