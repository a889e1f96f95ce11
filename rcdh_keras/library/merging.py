"""Joins what a source says now with what it said before, and with what people did since."""

import collections
import os
import warnings
from collections.abc import Sequence

from rcdh_keras.data.collection import Collection
from rcdh_keras.errors import some
from rcdh_keras.library import notes
from rcdh_keras.library.notes import Removal
from rcdh_keras.search.history import History
from rcdh_keras.search.interface import Entry, Index, PhotoFile

Labelled = tuple[list[str], History | None]
_REPORTS = {
    "conflict": "Both DATA and a person changed the labels of {count:,} photos: {ids}. The changes "
    "were merged, and the person's stand where they disagree. --source-wins takes DATA's alone.",
    "removed": "{count:,} photos stay out, since they were removed from the index: {ids}. To bring "
    "one back, index its file alone; --source-wins brings back all.",
    "replaced": "DATA replaced the labels of {count:,} photos, perhaps edited by people: {ids}. "
    "`rcdh labels INDEX --restore` brings them back.",
    "kept": "Kept the stored labels of {count:,} photos, since DATA does not state theirs: {ids}. "
    "To replace them, give a label file or a --format.",
}


class Merger:
    """Gives each photo of one source its labels and history. `report` then warns."""

    def __init__(self, index: Index, photos: Collection, source_wins: bool) -> None:
        self._photos, self._source_wins = photos, source_wins
        self._knows_sources = notes.KNOWS_SOURCES in index.notes
        self._renames, self._own = notes.renames(index.notes), set(photos.label_names)
        self._own |= {self._renames.get(name, name) for name in self._own}
        self._ids: dict[str, list[str]] = collections.defaultdict(list)
        self._removals: dict[str, Removal] = {}
        for removal in notes.removals(index.notes):
            keys = (f"id {removal.id}", *(removal.file.marks() if removal.file else ()))
            self._removals |= dict.fromkeys(keys, removal)

    def removal_of(self, row: int, file: PhotoFile) -> Removal | None:
        """That of the photo at this path, or of one that has moved here, or has this id."""
        if not self._removals:
            return None
        path, mark = file.marks()
        if found := self._removals.get(path):
            return found
        found = self._removals.get(f"id {self._photos.ids[row]}") or self._removals.get(mark)
        # While its own file is there, this is another photo, or a copy that was not removed.
        return None if found and found.file and os.path.exists(found.file.path) else found

    def stays_out(self, row: int, removal: Removal) -> bool:
        is_asked_for = len(self._photos) == 1 and not self._own and not self._photos.carried
        if not removal.by_a_person or self._source_wins or is_asked_for:
            return False
        self._ids["removed"].append(self._photos.ids[row])
        return True

    def merged(self, row: int, old: Entry | Removal | None) -> Labelled:
        id = self._photos.ids[row]
        said = list(dict.fromkeys(self._renames.get(n, n) for n in self._photos.labels_of(row)))
        if self._photos.carried:
            return self._handed_on(id, said, old)
        if old is None:
            return said, None
        mine, base, past = old.labels, old.source_labels, old.history
        if self._is_open(id, said, old):
            self._ids["kept"] += [id] if self._own and base else []
            return mine, past
        if not (said or self._knows_sources or self._source_wins) and id in self._photos.unknown:
            # Its tags may well be a person's, and an empty cell says nothing against them.
            return mine, (past or History())._replace(source=()) if mine else past
        if self._source_wins:
            labels, now = said, past and past._replace(source=tuple(said), absent=())
        else:
            labels, now = self._three_ways(id, said, base, mine, past)
        was_known = self._knows_sources or (past is not None and past.replaced is not None)
        overruled = (self._source_wins and past and past.edited) or not was_known
        if overruled and set(labels) != set(mine) and (mine or past):
            self._ids["replaced"].append(id)
            now = (now or History(tuple(said)))._replace(replaced=tuple(mine))
        return labels, now

    def report(self) -> None:
        for kind, ids in self._ids.items():
            if ids:
                warnings.warn(_REPORTS[kind].format(count=len(ids), ids=some(ids, 5)), stacklevel=3)

    def _three_ways(
        self, id: str, said: list[str], base: list[str], mine: list[str], past: History | None
    ) -> Labelled:
        if past is None:
            return said, None
        gained = [name for name in said if name not in base and name not in mine]
        labels = [name for name in mine if name in said or name not in base]
        labels += [name for name in gained if name not in past.absent]
        both_changed = set(said) != set(base) != set(mine) != set(said)
        if both_changed or set(gained) & set(past.absent):
            self._ids["conflict"].append(id)
        return labels, past._replace(source=tuple(said) if set(said) != set(base) else past.source)

    def _handed_on(self, id: str, said: list[str], old: Entry | Removal | None) -> Labelled:
        """From another index, whose photo wins unless this one's was edited later."""
        theirs: History | None = self._photos.carried.histories.get(id)
        later = old and old.history and old.history.edited > (theirs.edited if theirs else 0)
        return (
            (old.labels, old.history) if old and later and not self._source_wins else (said, theirs)
        )

    def _is_open(self, id: str, said: Sequence[str], old: Entry | Removal) -> bool:
        """Whether the source states nothing. Folders' names replace only other folders' names."""
        if self._own and id not in self._photos.unstated:
            return False
        folders = self._own.union(self._renames.get(n, n) for n in str(old.id).split("/")[:-1])
        return not (said and folders.issuperset(old.source_labels))
