"""Takes in what a source says of its photos' labels. People's verdicts stay beside it."""

import collections
import json
import warnings
from collections.abc import Iterable

from rcdh_keras.catalogue.catalogue import Catalogue
from rcdh_keras.catalogue.history import Undo
from rcdh_keras.catalogue.listing import Listed
from rcdh_keras.catalogue.records import IN, REMOVED, YES, Place, as_text, listed
from rcdh_keras.data.collection import Collection
from rcdh_keras.errors import some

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


class Statements:
    """Those of one listing.

    Args:
        labels: With its label columns and its `reading`.
        photos: How many it has.
        is_named: A person gave this source, so it takes over the photos of other sources.
        wins: It undoes people's edits and removals.

    Attributes:
        source: Its number, or 0 if it cannot be read again.
        tags: The use of tags that was asked for, and `usual_tags` that for new photos.
        spellings: Of its labels, as the catalogue keeps them.
    """

    def __init__(self, labels: Collection, photos: int, is_named: bool, wins: bool) -> None:
        self._labels, self.is_named, self._wins = labels, is_named, wins
        self.of_keywords = labels.reading.startswith("Read as keywords")
        self._asks_for_one = is_named and photos == 1 and not labels.num_labels
        self._ids: dict[str, dict[str, None]] = collections.defaultdict(dict)
        self.source, self.tags, self.usual_tags = 0, "", ""
        self.spellings: dict[str, str] = {}
        self._in_json: dict[str, str] = {}

    def learn_labels(self, catalogue: Catalogue) -> None:
        labels, paths = catalogue.labels, self._labels.label_paths
        for name in self._labels.label_names:
            if name not in paths:
                labels.learn(name)
            own = labels.learn_with_parents(name, paths[name]) if name in paths else name
            self.spellings[name], self._in_json[name] = own, json.dumps(own)

    def said(self, file: Listed) -> str:
        """Its labels, as a `Place` has them."""
        texts: Iterable[str] = map(self._in_json.__getitem__, file.labels)
        return f"[{', '.join(dict.fromkeys(texts) if self._labels.label_paths else texts)}]"

    def change_nothing(self, place: Place, file: Listed) -> bool:
        """A quick answer, which may err towards False."""
        if self._wins or (self.tags and self.tags != place.tags):
            return False
        if place.state == REMOVED:
            return self.stays_out(place)
        said = self.said(file)
        if not self._is_stated(place, file):
            if self._is_of_a_folder(file, said):
                return said == place.said
            self._note_kept(place, file)
            return bool(place.source or not self.source)
        last = place.written if place.written and self.of_keywords else place.said
        return (
            said == last and not place.unsure and (place.source == self.source or not self.source)
        )

    def stays_out(self, place: Place) -> bool:
        if place.state != REMOVED or self._wins or self._asks_for_one:
            return False
        if self.is_named:
            self._ids["removed"][str(place.id)] = None
        return True

    def apply(
        self, catalogue: Catalogue, before: Place | None, place: Place, file: Listed, undo: Undo
    ) -> Place:
        """The place, with what is said of it now. The caller stores it."""
        place = place._replace(tags=self.tags or place.tags or self.usual_tags)
        if not self.stays_out(place):
            place = place._replace(state=IN)
        if not (before and before.real == place.real and before.source):
            place = place._replace(source=self.source or place.source)
        said, names = self.said(file), catalogue.labels.names
        if before is None and said != "[]":
            return place._replace(said=said, written="")
        if not self._is_stated(place, file):
            folders = names([*self.spellings.values(), *str((before or place).id).split("/")[:-1]])
            if not (
                self._is_of_a_folder(file, said) and {*folders} >= {*names(listed(place.said))}
            ):
                self._note_kept(place, file)
                return place
        elif place.unsure and said == "[]" and file.is_unknown and not self._wins:
            return self._kept_as_a_persons(catalogue, place)
        else:
            place = place._replace(source=self.source or place.source)
        return self._restated(catalogue, place, said, undo) if before else place._replace(said=said)

    def report(self) -> None:
        for kind, ids in self._ids.items():
            warnings.warn(_REPORTS[kind].format(count=len(ids), ids=some(ids, 5)), stacklevel=3)

    def _restated(self, catalogue: Catalogue, place: Place, said: str, undo: Undo) -> Place:
        names, photo, was = catalogue.labels.names, catalogue.photo(place), catalogue.shown(place)
        earlier, now = names(listed(place.said)), names(listed(said))
        if place.written and self.of_keywords and not self._wins:
            written = names(listed(place.written))  # What we wrote ourselves is no news.
            is_news, place = {*now} != {*written}, place._replace(written=said)
            kept = [name for name in earlier if name in now or name not in written]
            said = as_text(names([*kept, *(name for name in now if name not in written)]))
            said = said if is_news else place.said
        else:
            is_news = {*now} != {*earlier}
        if self._wins and catalogue.verdicts(photo):
            catalogue.judge(place.photo, {}, photo.edited)
        is_overruled = place.unsure or (self._wins and photo.edited)
        place = place._replace(said=said, unsure=False)
        labels = catalogue.shown(place).labels
        if is_overruled and {*labels} != {*was.labels} and (was.labels or photo.edited):
            self._ids["replaced"][str(place.id)] = None
            place = place._replace(replaced=as_text(was.labels))
        elif is_news and {*labels} != {*now} and place.state == IN:
            self._ids["conflict"][str(place.id)] = None
        undo.keep_labels(catalogue, place, was)
        return place

    @staticmethod
    def _kept_as_a_persons(catalogue: Catalogue, place: Place) -> Place:
        """Its labels may well be, and an empty cell says nothing against them."""
        photo = catalogue.photo(place)
        if labels := catalogue.shown(place, photo).labels:
            verdicts = catalogue.verdicts(photo) | dict.fromkeys(labels, YES)
            catalogue.judge(place.photo, verdicts, photo.edited or 1)
        return place._replace(said="[]", unsure=False)

    def _is_stated(self, place: Place, file: Listed) -> bool:
        if not self.is_named and place.source not in (0, self.source):
            return False
        return bool(self.spellings) and file.is_stated

    def _is_of_a_folder(self, file: Listed, said: str) -> bool:
        """Folders' names replace only other folders' names."""
        return said != "[]" and not file.is_stated

    def _note_kept(self, place: Place, file: Listed) -> None:
        if self.is_named and self.spellings and place.said != "[]":
            self._ids["kept"][file.id] = None
