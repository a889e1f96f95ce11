"""Removes the entries that a source has lost, but only where that is known."""

import functools
import os
import warnings
from pathlib import Path

from rcdh_keras.data.collection import Collection
from rcdh_keras.library import notes
from rcdh_keras.search.interface import Index
from rcdh_keras.search.photo_places import is_upload

_MOST_NAMED = 10


def prune(index: Index, photos: Collection, problems: dict[str, str]) -> int:
    """Those that `photos` does not list, or whose file is gone. Returns how many."""
    lost = {id for id, path in zip(photos.ids, photos.paths, strict=True) if path in problems}
    unlisted = set(index.browse(0, len(index))) - set(photos.ids)
    look, gone, closed = _Look(photos), [], {}
    for entry in index.get([*lost, *unlisted]):
        if entry is None or is_upload(entry.id):
            continue
        if entry.file and (folder := look.closed_folder(entry.file.path)):
            closed[entry.id] = folder
        elif entry.id in unlisted or (entry.file and not os.path.exists(entry.file.path)):
            gone.append(entry)
    if closed:
        folders = ", ".join(sorted(set(closed.values()))[:_MOST_NAMED])
        warnings.warn(
            f"Did not prune {len(closed):,} photos, since {folders} "
            "cannot be read or seems offline. If they are gone for good, delete that folder or "
            "link, or use `rcdh remove`.",
            stacklevel=3,
        )
    # What people did to them is kept, should their files come back.
    if kept := notes.removed((entry for entry in gone if entry.history), by_a_person=False):
        index.note(kept)
    return index.remove([entry.id for entry in gone])


class _Look:
    def __init__(self, photos: Collection) -> None:
        # Above the source, a folder may well be closed to listing.
        paths = list(map(os.path.abspath, photos.paths))
        first, last = (set(Path(end(paths, default="")).parents[1:]) for end in (min, max))
        self._above = first & last
        self._closed = functools.cache(self._closed_above)

    def closed_folder(self, path: str) -> str | None:
        """The folder or link that hides whether this file is still there, if one does."""
        if os.path.islink(path) and not os.path.exists(path):
            return path if self._closed(Path(os.path.realpath(path)).parent, True) else None
        return self._closed(Path(path).parent, False)

    def _closed_above(self, folder: Path, is_linked: bool) -> str | None:
        for place in reversed([folder, *folder.parents]):
            try:
                is_empty = _is_empty(place)
            except (FileNotFoundError, NotADirectoryError):
                return str(place) if is_linked or os.path.islink(place) else None
            except OSError:
                if place in self._above:
                    continue
                return str(place)
            # A share that is not mounted leaves an empty folder.
            if is_empty and (place != folder or is_linked or _is_a_share(place)):
                return str(place)
        return None


def _is_empty(folder: Path) -> bool:
    with os.scandir(folder) as entries:
        first = next(entries, None)
    if first:
        os.lstat(first.path)  # Fails in a folder that may be listed but not entered.
    return first is None


def _is_a_share(folder: Path) -> bool:
    table = Path("/etc/fstab")
    lines = table.read_text(errors="replace").splitlines() if os.access(table, os.R_OK) else []
    return folder.is_symlink() or any(line.split()[1:2] == [str(folder)] for line in lines)
