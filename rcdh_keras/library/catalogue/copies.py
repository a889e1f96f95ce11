"""Automatic copies of a catalogue, and its way back from them."""

import contextlib
import time
from pathlib import Path

import filelock

from rcdh_keras import storage
from rcdh_keras.library.catalogue.database import Database

_SECONDS_BETWEEN_COPIES, _COPIES_KEPT = 3600, 3


def copies_of(file: Path) -> list[Path]:
    """The newest first."""
    return sorted(_folder(file).glob("catalogue-*.sqlite"), reverse=True)


def copy_if_due(database: Database, at_once: bool = False) -> None:
    """Writers go on meanwhile. A damaged copy is refused, or it would push out the whole ones."""
    if (file := database.file) is None or not file.exists():
        return
    _folder(file).mkdir(exist_ok=True)
    with filelock.FileLock(file.with_name(".copying")):
        older = copies_of(file)
        if at_once or not older or time.time() - older[0].stat().st_mtime > _SECONDS_BETWEEN_COPIES:
            for left_over in _folder(file).glob(".partial-*"):
                storage.discard(left_over)
            # Unless it was just written, and ousts none.
            is_checked = len(older) >= _COPIES_KEPT or not at_once
            database.copy_to(_folder(file) / f"catalogue-{_now()}.sqlite", is_checked)
            for old in older[_COPIES_KEPT - 1 :]:
                storage.discard(old)


def restore(file: Path) -> Path | None:
    """Set a damaged file aside, and put its newest whole copy in its place. Returns that copy."""
    _folder(file).mkdir(exist_ok=True)
    aside = _folder(file) / f"damaged-{_now()}.sqlite"
    for end in ("-journal", ""):
        with contextlib.suppress(FileNotFoundError):
            storage.replace(Path(f"{file}{end}"), Path(f"{aside}{end}"))
    for copy in copies_of(file):
        if Database(copy).is_whole():
            Database(copy).copy_to(file)
            return copy
    return None


def _folder(file: Path) -> Path:
    return file.with_name("catalogue-copies")


def _now() -> str:
    seconds, rest = divmod(time.time_ns(), 10**9)
    return f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime(seconds))}.{rest:09}"
