"""A catalogue inside one transaction."""

import functools
import itertools
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from rcdh_keras.catalogue.database import restored
from rcdh_keras.catalogue.labels import Labels
from rcdh_keras.catalogue.records import (
    EARLIER,
    IN,
    NO,
    UNKNOWN,
    YES,
    Due,
    Fact,
    Photo,
    Place,
    as_text,
    listed,
)
from rcdh_keras.catalogue.tables import Tables
from rcdh_keras.search.entry import Entry, Id, forms_of
from rcdh_keras.search.history import History
from rcdh_keras.search.notes import NO_CODE
from rcdh_keras.search.photo_places import is_upload

IS_IN, IS_OUT = f"state = {IN}", f"state != {IN}"
IS_WAITING = f"waiting AND {IS_IN}"


class Shown(NamedTuple):
    """A place's labels after all that was said."""

    labels: list[str]
    absent: list[str]


class Catalogue(Tables):
    """Each change names the ids that it concerns as `Due`, and the index then follows."""

    @functools.cached_property
    def labels(self) -> Labels:
        return Labels(self)

    def fact(self, name: str, default: Any = "") -> Any:
        return (self.get(Fact, name) or Fact(name, default)).value

    def note(self, name: str, value: str | int) -> None:
        if self.get(Fact, name) != (name, value):
            self.put_all(Fact, [Fact(name, value)])

    @functools.cached_property
    def _next_revision(self) -> int:
        self.note("revision", revision := int(self.fact("revision", 0)) + 1)
        return revision

    def make_due(self, ids: Iterable[Id]) -> None:
        self._make_due(listed := list(ids))
        self.changed_ids.update(listed)

    @functools.cached_property
    def changed_ids(self) -> set[Id]:
        """Those that were made due in this transaction, other than by `store_new`."""
        return set()

    def _make_due(self, ids: list[Id]) -> None:
        if ids:
            self.insert_all(Due, zip(ids, itertools.repeat(self._next_revision)), "REPLACE")

    def place(self, id: Id) -> Place | None:
        """The one that is in the library under this id."""
        return self.first(Place, f"id = ? AND {IS_IN}", id)

    def former_place(self, id: Id) -> Place | None:
        """One that was removed or pruned under this id."""
        where = f"id = ? AND {IS_OUT} AND state != {EARLIER} ORDER BY state, number DESC"
        return self.first(Place, where, id)

    def find(self, id: Id) -> Place | None:
        """As `place`, for an id that may be given as text where the library has whole numbers."""
        return next(filter(None, map(self.place, forms_of(str(id)))), None)

    def with_picture(self, picture: str) -> Place | None:
        """The place of which such a file is a copy. Never an upload, whose labels are its own."""
        same = self.each(Place, "picture = ? ORDER BY state", picture)
        return next((place for place in same if not is_upload(place.id)), None)

    def numbered(self, column: str) -> Iterator[tuple[int, Any]]:
        """One value of each place that is in the library, quickly and so unverified."""
        rows = self._connection.execute(
            f"SELECT number, {column} FROM places NOT INDEXED WHERE {IS_IN}"
        )
        return ((number, restored(value)) for number, value in rows)

    def count(self, where: str = IS_IN) -> int:
        return int(self.column(f"SELECT count(*) FROM places WHERE {where}")[0])

    def new_place(self, id: Id) -> Place:
        """Of a new photo. It is not stored yet."""
        return Place(number := self.next_number(Place), number, id)

    def store(self, place: Place) -> Place:
        before = self.get(Place, place.number)
        self.put(place)
        self.make_due({place.id, before.id} if before else [place.id])
        return place

    def store_new(self, places: list[Place]) -> None:
        """`store`, for many whose numbers are new."""
        self.before |= dict.fromkeys((Place, place.number) for place in places)
        self.insert_all(Place, places, "FAIL")
        self._make_due([place.id for place in places])

    def free_id(self, place: Place) -> Id:
        """Its id, with folders before it if another place has that."""
        id, folders = str(place.id), place.path.replace("\\", "/").split("/")[:-1]
        folders = folders[: max(len(folders) - id.count("/"), 0)]
        while (other := self.place(id)) and other.number != place.number:
            id = f"{folders.pop() if folders else '_'}/{id}"
        return place.id if id == str(place.id) else id

    def photo(self, place: Place) -> Photo:
        return self.get(Photo, place.photo) or Photo(place.photo)

    def photos_of(self, places: Iterable[Place]) -> dict[int, Photo]:
        """By their numbers."""
        photos = {place.photo: Photo(place.photo) for place in places}
        return photos | {photo.number: photo for photo in self.among(Photo, "number", photos)}

    def verdicts(self, photo: Photo) -> dict[str, str]:
        if not photo.edited:
            return {}
        return {self.labels.name(name): said for name, said in json.loads(photo.verdicts).items()}

    def judge(self, number: int, verdicts: Mapping[str, str], edited: int) -> None:
        self.put(Photo(number, edited, json.dumps(verdicts)))
        self.make_due(self.column("SELECT id FROM places WHERE photo = ?", number))

    def judge_by_both(self, number: int, one: Photo, other: Photo) -> None:
        """Where their verdicts differ, the later edit counts."""
        first, last = sorted((one, other), key=lambda photo: photo.edited)
        if last.edited:
            self.judge(number, self.verdicts(first) | self.verdicts(last), last.edited)

    def join(self, place: Place, other: Place) -> None:
        """Make one photo of two."""
        for one in self.all(Place, "photo = ?", place.photo):
            self.store(one._replace(photo=other.photo))
        self.judge_by_both(other.photo, self.photo(place), self.photo(other))

    def shown(self, place: Place, photo: Photo | None = None) -> Shown:
        verdicts = self.verdicts(photo or self.photo(place))
        said = [n for n in self.labels.names(listed(place.said)) if verdicts.get(n, YES) == YES]
        added = [name for name in verdicts if verdicts[name] == YES and name not in said]
        return Shown(said + added, [name for name in verdicts if verdicts[name] == NO])

    def entry(self, place: Place, photo: Photo | None = None) -> Entry:
        """Without codes."""
        photo = photo or self.photo(place)
        labels, absent = self.shown(place, photo)
        entry = Entry(place.id, NO_CODE, labels, place.file)
        if photo.edited or place.name or place.replaced:
            said, replaced = (self.labels.names(listed(x)) for x in (place.said, place.replaced))
            way_back = tuple(replaced) if place.replaced else None
            entry.history = History(tuple(said), tuple(absent), photo.edited, place.name, way_back)
        return entry

    def entries(self) -> Iterator[Entry]:
        """Of all places that are in the library."""
        photos = {photo.number: photo for photo in self.each(Photo)}
        for place in self.each(Place, f"{IS_IN} ORDER BY number"):
            yield self.entry(place, photos.get(place.photo) or Photo(place.photo))

    def as_said(self, place: Place, entry: Entry) -> tuple[Place, dict[str, str]]:
        """The reverse of `entry`: the place and the verdicts that give these labels."""
        history = entry.history or History(tuple(entry.labels))
        said, labels, absent = (
            list(map(self.labels.learn, names))
            for names in (history.source, entry.labels, history.absent)
        )
        verdicts = {name: UNKNOWN for name in said if name not in labels}
        verdicts |= {name: NO for name in absent if name not in labels}
        verdicts |= {name: YES for name in labels if name not in said}
        if set(said) != set(self.labels.names(listed(place.said))):
            place = place._replace(said=as_text(history.source))
        replaced = "" if history.replaced is None else as_text(history.replaced)
        tags = entry.prediction.tags if entry.prediction else place.tags
        return place._replace(name=history.name, replaced=replaced, tags=tags), verdicts
