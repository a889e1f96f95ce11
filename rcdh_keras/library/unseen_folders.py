"""Tells a deleted file from one in a folder that is closed or offline."""

import functools
import os
from collections.abc import Iterable
from pathlib import Path


class UnseenFolders:
    def __init__(self, sources: Iterable[str]) -> None:
        # Above a source's folder, one may well be closed to listing.
        self._above = {folder for source in sources for folder in Path(source).parents}
        self._closed = functools.cache(self._closed_above)

    def hiding(self, path: str) -> str | None:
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
