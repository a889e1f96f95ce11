"""Makes an index say what its catalogue says."""

import dataclasses
import json
from collections.abc import Callable, Iterable

from rcdh_keras.catalogue.catalogue import IS_IN, IS_OUT, IS_WAITING, Catalogue
from rcdh_keras.catalogue.records import EARLIER, REMOVED, Due, Photo, Place
from rcdh_keras.catalogue.tables import in_steps
from rcdh_keras.data.collection import Collection
from rcdh_keras.library import entries, marks
from rcdh_keras.library.uploads import Uploads
from rcdh_keras.library.writer import Writer, record_of
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.search import notes
from rcdh_keras.search.interface import LAST_WRITER, WAITING, Entry, Id, Index

_IDS_A_STEP = 10_000


@dataclasses.dataclass
class Coding:
    """The codes that a change brings.

    Attributes:
        source: As for a `Writer`.
        fresh: By id, entries of which only the codes count.
    """

    encoder: Encoder
    source: Collection | None = None
    fresh: dict[Id, Entry] = dataclasses.field(default_factory=dict)


class Following:
    """It is planned inside the catalogue's transaction, and applied once that is on disk."""

    def __init__(
        self,
        catalogue: Catalogue,
        index: Index,
        open_encoder: Callable[[Index], Encoder],
        coding: Coding | None,
    ) -> None:
        self._index, self._coding = index, coding
        self._put: list[Entry] = []
        self._gone: list[Id] = []
        self._notes: dict[str, str | None] = {}
        mark = marks.followed(catalogue, index) or 0
        self._ids = catalogue.column("SELECT id FROM due WHERE revision > ?", mark)
        self._out: set[Id] = set()
        for ids in in_steps(self._ids, _IDS_A_STEP):
            self._plan(catalogue, ids)
        if self._ids:
            catalogue.delete(Due, "revision <= ?", mark)
            catalogue.note("floor", mark)
        self._encoder, self._record = coding.encoder if coding else None, index.encoder
        if coding and (self._put or len(index)):
            self._record = record_of(index, coding.encoder, self._put)
        elif any(entry.prediction for entry in self._put):
            self._encoder = open_encoder(index)  # If it is missing, nothing is half done.
        catalogue.note("index", json.dumps([index.bits, self._record]))
        self._note_the_rest(catalogue)

    def apply(self, uploads: Uploads) -> None:
        index = self._index
        is_news = self._put or self._gone or self._notes or self._marks
        if not is_news and self._record == index.encoder:
            return
        for id in set(self._ids) - self._out:
            uploads.bring_back(id)
        with index.following():
            index.encoder = self._record
            if self._notes:  # First, since Milvus stores each step by itself.
                index.note(self._notes)
            labels = sorted({name for entry in self._put for name in entry.labels})
            source = self._coding.source if self._coding else None
            source = source if source and source.num_labels else entries.as_source(index, labels)
            Writer(index, self._encoder, source).put_all(self._put)
            index.remove(self._gone)
            index.note(self._marks)
            index.commit()
        for id in self._out:
            uploads.set_aside(id)

    def _plan(self, catalogue: Catalogue, ids: tuple[Id, ...]) -> None:
        places = {place.id: place for place in catalogue.among(Place, "id", ids, IS_IN)}
        out = catalogue.among(Place, "id", ids, f"{IS_OUT} AND state != {EARLIER}")
        formers = {p.id: p for p in sorted(out, key=lambda p: (-p.state, p.number))}
        photos = catalogue.photos_of([*places.values(), *out])
        for id, stored in zip(ids, self._index.get(ids), strict=True):
            removal = notes.removal_of(self._index.notes, id)
            known = stored, removal and removal.entry
            place, former, entry = places.get(id), formers.get(id), None
            if place is None:
                self._out.add(id)
            else:
                codes = (self._coding and self._coding.fresh.get(id)) or codes_of(place, known)
                entry = codes and _entry(catalogue, place, photos[place.photo], codes)
                if place.waiting != (entry is None):
                    catalogue.put(place._replace(waiting=entry is None))
                if entry and not (codes is stored and stored and _is_unchanged(stored, entry)):
                    self._put.append(entry)
            if stored and not entry:
                self._gone.append(id)
            text = None
            if former and (former.state == REMOVED or photos[former.photo].edited):
                kept = _entry(catalogue, former, photos[former.photo], codes_of(former, known))
                text = notes.Removal(kept, former.state == REMOVED).text()
            if text or removal:
                self._notes[f"{notes.REMOVED}{id}"] = text

    def _note_the_rest(self, catalogue: Catalogue) -> None:
        labels, waiting = catalogue.labels, catalogue.count(IS_WAITING)
        for key, names in ((notes.RENAMED, labels.renames()), (notes.PATHS, labels.paths())):
            self._notes[key] = json.dumps(names) if names else None
        if not self._index.notes and not len(self._index):
            self._notes[notes.KNOWS_SOURCES] = ""
        self._notes = self._changed(self._notes)
        own, revision = marks.own_key(catalogue), str(catalogue.fact("revision", 0))
        self._marks = self._changed(
            {own: revision, LAST_WRITER: "a catalogue", WAITING: str(waiting) if waiting else None}
        )

    def _changed(self, texts: dict[str, str | None]) -> dict[str, str | None]:
        return {key: text for key, text in texts.items() if self._index.notes.get(key) != text}


def codes_of(place: Place, known: Iterable[Entry | None]) -> Entry | None:
    """The first that was made from this place's file."""
    return next((one for one in known if one and one.file == place.file and len(one.code)), None)


def say_the_same(first: Entry, second: Entry) -> bool:
    is_alike = first.file == second.file and first.history == second.history
    return is_alike and {*first.labels} == {*second.labels}


def _is_unchanged(stored: Entry, entry: Entry) -> bool:
    return say_the_same(stored, entry) and stored.prediction == entry.prediction


def _entry(catalogue: Catalogue, place: Place, photo: Photo, codes: Entry | None) -> Entry:
    said = catalogue.entry(place, photo)
    if codes is None:
        return said
    scores = codes.prediction
    scores = scores and scores._replace(tags=place.tags or scores.tags)
    return codes.changed(
        id=said.id, labels=said.labels, file=said.file, history=said.history, prediction=scores
    )
