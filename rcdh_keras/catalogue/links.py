"""Notices a link that has taken an indexed file's place, and leads to somebody else's photo."""

import os
from pathlib import Path

from rcdh_keras import storage
from rcdh_keras.catalogue.catalogue import Catalogue
from rcdh_keras.catalogue.records import Place, Source

LEADS_TO = " -> "  # In a `Place`'s `seen`, the file that its link led to follows this.
LEADS_OUT = (
    "its path is now a link out of its source. If you made that link, run `rcdh index` again"
)


def leads_out(catalogue: Catalogue, place: Place, path: str) -> bool:
    """Whether the link at or above `path` leads neither where it did nor into the source."""
    target = os.path.realpath(path)
    if target == (place.seen.partition(LEADS_TO)[2] or place.real):
        return False
    if (stamp := storage.file_stamp(target)) and stamp == place.stamp:  # The file has moved there.
        return False
    source = catalogue.get(Source, place.source)
    return not (source and source.folder and target.startswith(source.folder))


def is_planted(path: Path) -> bool:
    """Whether another account has made a link on the way to a file that is not its own."""
    makers = {part.lstat().st_uid for part in (path, *path.parents) if part.is_symlink()} - {0}
    return bool(makers and makers - {os.geteuid(), path.stat().st_uid})
