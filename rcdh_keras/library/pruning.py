"""Takes out the photos that a source has lost, but only where that is known. Their edits stay."""

import functools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from rcdh_keras.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.catalogue.disk import Disk, is_raw
from rcdh_keras.catalogue.history import Undo
from rcdh_keras.catalogue.records import PRUNED, Place
from rcdh_keras.catalogue.spools import TextSet
from rcdh_keras.catalogue.tables import in_steps
from rcdh_keras.errors import some
from rcdh_keras.library.changes import Tally
from rcdh_keras.library.importing import Import
from rcdh_keras.library.store import Store
from rcdh_keras.library.unseen_folders import UnseenFolders
from rcdh_keras.search.interface import Index
from rcdh_keras.search.photo_places import is_upload

_LONGEST_PATH, _PLACES_A_STEP = 4096, 10_000


class Scope(NamedTuple):
    """What one source answers for."""

    folder: str | None  # Ends with a separator; empty for everywhere.
    source: int  # Its own photos count wherever they lie; 0 for none.
    listed: TextSet  # Real paths, or ids if it has vectors.
    of_vectors: bool = False

    def holds(self, place: Place) -> bool:
        if self.source and place.source == self.source:
            return True
        if self.folder is None:
            return False
        return any(path.startswith(self.folder) for path in (place.real, place.path))


def scope_of(run: Import) -> Scope:
    listing, source = run.contents.listing, run.statements.source
    if listing.of_vectors:
        return Scope(run.contents.folder, source, TextSet(file.id for file in listing.files), True)
    return Scope(run.contents.folder, source, TextSet(f.real for f in listing.files if f.stamp))


def prune(
    store: Store, scopes: Sequence[Scope], tally: Tally, is_named: bool, only_gone: bool = False
) -> None:
    """Those that a scope holds and none lists. With `only_gone`, if their file is gone too."""
    unseen, disk = UnseenFolders([scope.folder for scope in scopes if scope.folder]), Disk()
    of_vectors = any(scope.of_vectors for scope in scopes)

    def unlisted(catalogue: Catalogue, _index: Index) -> list[Place]:
        found: list[Place] = []
        for pairs in in_steps(catalogue.numbered("id" if of_vectors else "real"), _PLACES_A_STEP):
            keys = {str(key) for _, key in pairs}
            for scope in scopes:
                keys -= scope.listed.among(keys)
            places = catalogue.among(Place, "number", (n for n, key in pairs if str(key) in keys))
            found += (p for p in places if not is_upload(p.id) and any(s.holds(p) for s in scopes))
        return found

    lost, closed = [], {}
    for place in store.read(unlisted):
        if place.real and not of_vectors and (folder := unseen.hiding(place.path)):
            closed[place.number] = folder
        elif not only_gone or not (of_vectors or disk.has(place.path)):
            lost.append(place)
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
        places = catalogue.among(Place, "number", tally.displaced, f"state = {PRUNED}")
        return [place.path for place in places if place.unsure or catalogue.photo(place).edited]

    if tally.displaced and (edited := store.read(out)):
        warnings.warn(
            f"{len(edited):,} files that were tagged now hold another photo: "
            f"{some(edited, 5, _LONGEST_PATH)}. The edits are kept, should the earlier photos "
            "come back.",
            stacklevel=3,
        )


def _drop(
    lost: list[Place], disk: Disk, is_named: bool, catalogue: Catalogue, _index: Index
) -> list[str]:
    undo, paths = Undo(), []
    for place in lost:
        if (now := catalogue.place(place.id)) and now.file == place.file:
            # An earlier release gave a RAW file and its JPEG an entry each.
            twins = disk.namesakes(now.real) if is_raw(now.real) and disk.has(now.path) else ()
            for twin in catalogue.among(Place, "real", twins, IS_IN)[:1]:
                catalogue.join(now, twin)
                now = now._replace(photo=twin.photo)
            undo.set_state(catalogue, now, PRUNED)
            paths.append(now.path or str(now.id))
    undo.log(catalogue, "Pruned", by_a_person=is_named)
    return paths
