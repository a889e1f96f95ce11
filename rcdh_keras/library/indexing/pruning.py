"""Takes out the photos that a source has lost, but only where that is known. Their edits stay."""

import functools
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from rcdh_keras.errors import some
from rcdh_keras.library.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.library.catalogue.disk import Disk, is_raw
from rcdh_keras.library.catalogue.listing import TextSet
from rcdh_keras.library.catalogue.log import Draft
from rcdh_keras.library.catalogue.records import PRUNED, FileRecord
from rcdh_keras.library.catalogue.tables import in_steps
from rcdh_keras.library.indexing.changes import Tally
from rcdh_keras.library.indexing.importing import Import
from rcdh_keras.library.store import Store
from rcdh_keras.search.interface import Index
from rcdh_keras.search.photo_places import is_upload

_LONGEST_PATH, _PLACES_A_STEP = 4096, 10_000


class Scope(NamedTuple):
    """What one source answers for."""

    folder: str | None  # Ends with a separator; empty for everywhere.
    source: int  # Its own photos count wherever they lie; 0 for none.
    listed: TextSet  # Real paths, or ids if it has vectors.
    of_vectors: bool = False

    def holds(self, record: FileRecord) -> bool:
        if self.source and record.source == self.source:
            return True
        if self.folder is None:
            return False
        return any(path.startswith(self.folder) for path in (record.real, record.path))


def scope_of(run: Import) -> Scope:
    listing, source = run.contents.listing, run.source_labels.source
    if listing.of_vectors:
        return Scope(run.contents.folder, source, TextSet(file.id for file in listing.files), True)
    return Scope(run.contents.folder, source, TextSet(f.real for f in listing.files if f.stamp))


def prune(
    store: Store, scopes: Sequence[Scope], tally: Tally, is_named: bool, only_gone: bool = False
) -> None:
    """Those that a scope holds and none lists. With `only_gone`, if their file is gone too."""
    unseen, disk = UnseenFolders([scope.folder for scope in scopes if scope.folder]), Disk()
    of_vectors = any(scope.of_vectors for scope in scopes)

    def unlisted(catalogue: Catalogue, _index: Index) -> list[FileRecord]:
        found: list[FileRecord] = []
        for pairs in in_steps(catalogue.numbered("id" if of_vectors else "real"), _PLACES_A_STEP):
            keys = {str(key) for _, key in pairs}
            for scope in scopes:
                keys -= scope.listed.among(keys)
            records = catalogue.among(
                FileRecord, "number", (n for n, key in pairs if str(key) in keys)
            )
            found += (p for p in records if not is_upload(p.id) and any(s.holds(p) for s in scopes))
        return found

    lost, closed = [], {}
    for record in store.read(unlisted):
        if record.real and not of_vectors and (folder := unseen.hiding(record.path)):
            closed[record.number] = folder
        elif not only_gone or not (of_vectors or disk.has(record.path)):
            lost.append(record)
    if closed:
        folders = some(sorted(set(closed.values())), 10, _LONGEST_PATH)
        warnings.warn(
            f"Did not prune {len(closed):,} photos, since {folders} "
            "cannot be read or seems offline. If they are gone for good, delete that folder or "
            "link, or use `rcdh remove`.",
            stacklevel=3,
        )
    if lost:
        tally.paths["removed"] += store.change(functools.partial(_drop, lost, disk, is_named))


def report_displaced(store: Store, tally: Tally) -> None:
    """Those that lost their path to another picture, and were not found elsewhere."""

    def out(catalogue: Catalogue, _index: Index) -> list[str]:
        records = catalogue.among(FileRecord, "number", tally.displaced, f"state = {PRUNED}")
        return [
            record.path for record in records if record.unsure or catalogue.photo(record).is_edited
        ]

    if tally.displaced and (edited := store.read(out)):
        warnings.warn(
            f"{len(edited):,} files that were tagged now hold another picture: "
            f"{some(edited, 5, _LONGEST_PATH)}. The edits stay with the earlier pictures. If a "
            "file still shows the same, run `rcdh labels INDEX --hand-over ID`.",
            stacklevel=3,
        )


def _drop(
    lost: list[FileRecord], disk: Disk, is_named: bool, catalogue: Catalogue, _index: Index
) -> list[str]:
    draft, paths = Draft(catalogue), []
    for record in lost:
        if (now := catalogue.record(record.id)) and now.file == record.file:
            # An earlier release gave a RAW file and its JPEG an entry each.
            twins = disk.namesakes(now.real) if is_raw(now.real) and disk.has(now.path) else ()
            for twin in catalogue.among(FileRecord, "real", twins, IS_IN)[:1]:
                catalogue.join(now, twin)
                now = now._replace(photo=twin.photo)
            draft.set_state(now, PRUNED)
            paths.append(now.path or str(now.id))
    draft.close("Pruned", by_a_person=is_named)
    return paths


# Tells a deleted file from one in a folder that is closed or offline.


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
        for record in reversed([folder, *folder.parents]):
            try:
                is_empty = _is_empty(record)
            except (FileNotFoundError, NotADirectoryError):
                return str(record) if is_linked or os.path.islink(record) else None
            except OSError:
                if record in self._above:
                    continue
                return str(record)
            # A share that is not mounted leaves an empty folder.
            if is_empty and (record != folder or is_linked or _is_a_share(record)):
                return str(record)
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
