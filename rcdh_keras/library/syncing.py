"""Makes an index say what its catalogue says."""

import dataclasses
import itertools
import json
from collections.abc import Callable, Iterable

from rcdh_keras.data.collection import Collection
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.errors import InputError
from rcdh_keras.library import entries
from rcdh_keras.library.catalogue.catalogue import IS_IN, IS_OUT, IS_WAITING, NAMES_AT, Catalogue
from rcdh_keras.library.catalogue.records import EARLIER, REMOVED, Due, FileRecord, Photo
from rcdh_keras.library.catalogue.tables import in_steps
from rcdh_keras.library.entries import Writer, record_of
from rcdh_keras.library.uploads import Uploads
from rcdh_keras.search import notes
from rcdh_keras.search.entry import Entry, Id
from rcdh_keras.search.interface import FOLLOWS, LAST_WRITER, WAITING, Index

_WRITER = "written by "
_IDS_A_STEP, _MOST_LOOKED_UP = 10_000, 8


@dataclasses.dataclass
class PendingCodes:
    """The codes that a change brings.

    Attributes:
        encoder: None if they come from another index. They are then final while their labels stay.
        source: As for a `Writer`.
        is_growing: As for `Index.following`.
        fresh: By id, entries of which only the codes count.
        new: By id, the entries of the records that `Catalogue.store_new` took.
    """

    encoder: Encoder | None
    source: Collection | None = None
    is_growing: bool = False
    fresh: dict[Id, Entry] = dataclasses.field(default_factory=dict)
    new: dict[Id, Entry] = dataclasses.field(default_factory=dict)


class Following:
    """It is planned inside the catalogue's transaction, and applied once that is on disk."""

    def __init__(
        self,
        catalogue: Catalogue,
        index: Index,
        open_encoder: Callable[[Index], Encoder],
        pending: PendingCodes | None,
    ) -> None:
        self._are_handed = bool(pending and not pending.encoder)
        pending = pending or PendingCodes(None)
        self._index, self._pending = index, pending
        self._put: list[Entry] = []
        self._gone: list[Id] = []
        self._notes: dict[str, str | None] = {}
        self._taken_off: set[str] = set()
        mark = followed(catalogue, index) or 0
        due = catalogue.column("SELECT id FROM due WHERE revision > ? ORDER BY rowid", mark)
        self._ids: list[Id] = []
        self._out: set[Id] = set()
        ready = dict(pending.new)
        for id in catalogue.changed_ids & ready.keys():
            pending.fresh.setdefault(id, ready.pop(id))
        self._final = set(ready if self._are_handed else ())
        for are_ready, run in itertools.groupby(due, ready.__contains__):
            if are_ready:
                self._put += map(ready.__getitem__, run)
                continue
            for ids in in_steps(run, _IDS_A_STEP):
                self._plan(catalogue, ids)
                self._ids += ids
        if due:
            catalogue.delete(Due, "revision <= ?", mark)
            catalogue.note("floor", mark)
        self._encoder, self._record = pending.encoder, index.encoder
        if pending.encoder and (self._put or len(index)):
            self._record = record_of(index, pending.encoder, self._put)
        elif any(entry.prediction and entry.id not in self._final for entry in self._put):
            self._encoder = open_encoder(index)  # If it is missing, nothing is half done.
        catalogue.note("index", json.dumps([index.bits, self._record]))
        self._note_the_rest(catalogue, mark)

    def apply(self, uploads: Uploads) -> None:
        index = self._index
        is_news = self._put or self._gone or self._notes or self._marks
        if not is_news and self._record == index.encoder:
            return
        for id in set(self._ids) - self._out:
            uploads.bring_back(id)
        with index.following(self._pending.is_growing):
            index.encoder = self._record
            if self._notes:  # First, since Milvus stores each step by itself.
                index.note(self._notes)
            source = self._pending.source
            if not (source and source.num_labels):
                labels = {name for entry in self._put for name in entry.labels}
                source = entries.as_source(sorted(labels))
            Writer(index, self._encoder, source).put_all(self._put, self._final)
            index.remove(self._gone)
            index.note(self._marks | self._changed({notes.UNUSED: self._unused() or None}))
            index.commit()
        for id in self._out:
            uploads.set_aside(id)

    def _plan(self, catalogue: Catalogue, ids: tuple[Id, ...]) -> None:
        records = {record.id: record for record in catalogue.among(FileRecord, "id", ids, IS_IN)}
        out = catalogue.among(FileRecord, "id", ids, f"{IS_OUT} AND state != {EARLIER}")
        formers = {p.id: p for p in sorted(out, key=lambda p: (-p.state, p.number))}
        photos = catalogue.photos_of([*records.values(), *out])
        for id, stored in zip(ids, self._index.get(ids), strict=True):
            removal = notes.removal_of(self._index.notes, id)
            known = stored, removal and removal.entry, self._pending.fresh.get(id)
            record, former, entry = records.get(id), formers.get(id), None
            if record is None:
                self._out.add(id)
            else:
                codes = self._fresh_for(record) or codes_of(record, known)
                entry = codes and _entry(catalogue, record, photos[record.photo], codes)
                if record.waiting != (entry is None):
                    catalogue.put(record._replace(waiting=entry is None))
                is_same = codes is stored or (self._are_handed and record.real)
                if entry and not (is_same and stored and _is_unchanged(stored, entry)):
                    self._put.append(entry)
                    if self._are_handed and codes and _is_unchanged(codes, entry):
                        self._final.add(id)
            if stored and not entry:
                self._gone.append(id)
            if stored:
                self._taken_off |= {*stored.labels} - {*(entry.labels if entry else ())}
            text = None
            if former and (former.state == REMOVED or photos[former.photo].is_edited):
                kept = codes_of(former, known) or Entry(id, notes.NO_CODE, [], former.file)
                kept = kept.changed(id=id, labels=[], history=None)
                text = notes.Removal(kept, former.state == REMOVED).text()
            if text or removal:
                self._notes[f"{notes.REMOVED}{id}"] = text

    def _fresh_for(self, record: FileRecord) -> Entry | None:
        """Another index also hands over the codes of removed photos, whose ids may be in use."""
        fresh = self._pending.fresh.get(record.id)
        return codes_of(record, [fresh]) if self._are_handed else fresh

    def _unused(self) -> str:
        """The labels that no entry has any more."""
        index, put = self._index, {name for entry in self._put for name in entry.labels}
        doubted = self._taken_off - put
        counts = index.label_counts() if len(doubted) > _MOST_LOOKED_UP else {}
        unused = {n for n in doubted if not (counts[n] if counts else index.browse(0, 1, [n]))}
        unused |= notes.unused(index.notes) - put
        return json.dumps(sorted(unused)) if unused else ""

    def _note_the_rest(self, catalogue: Catalogue, mark: int) -> None:
        labels, waiting = catalogue.labels, catalogue.count(IS_WAITING)
        if labels.is_changed:
            catalogue.note(NAMES_AT, catalogue.next_revision)
        if catalogue.fact(NAMES_AT, 0) > mark:
            self._taken_off.update(self._index.label_names)
            for key, names in ((notes.RENAMED, labels.renames()), (notes.PATHS, labels.paths())):
                self._notes[key] = json.dumps(names) if names else None
        if not self._index.notes and not len(self._index):
            self._notes[notes.KNOWS_SOURCES] = ""
        self._notes = self._changed(self._notes)
        own, revision = own_key(catalogue), str(catalogue.fact("revision", 0))
        self._marks = self._changed(
            {own: revision, LAST_WRITER: "a catalogue", WAITING: str(waiting) if waiting else None}
        )

    def _changed(self, texts: dict[str, str | None]) -> dict[str, str | None]:
        return {key: text for key, text in texts.items() if self._index.notes.get(key) != text}


def codes_of(record: FileRecord, known: Iterable[Entry | None]) -> Entry | None:
    """The first that was made from this record's file."""
    return next((one for one in known if one and one.file == record.file and len(one.code)), None)


def stored_for(index: Index, records: list[FileRecord]) -> list[Entry | None]:
    """The codes of each, from its entry or from the note of its removal."""
    removals = (notes.removal_of(index.notes, record.id) for record in records)
    known = zip(records, index.get([record.id for record in records]), removals, strict=True)
    return [codes_of(record, [entry, out and out.entry]) for record, entry, out in known]


def say_the_same(first: Entry, second: Entry) -> bool:
    def facts(one: Entry) -> tuple[object, ...]:
        lists = one.labels, one.absent_labels, one.source_labels
        return one.file, one.history and one.history.name, *map(set, lists)

    return facts(first) == facts(second)


def _is_unchanged(stored: Entry, entry: Entry) -> bool:
    return say_the_same(stored, entry) and stored.prediction == entry.prediction


def _entry(catalogue: Catalogue, record: FileRecord, photo: Photo, codes: Entry | None) -> Entry:
    said = catalogue.entry(record, photo)
    if codes is None:
        return said
    scores = codes.prediction
    scores = scores and scores._replace(tags=record.tags or scores.tags)
    return codes.changed(
        id=said.id, labels=said.labels, file=said.file, history=said.history, prediction=scores
    )


# How far an index has followed its catalogue, and whether anyone else has written to it.


def own_key(catalogue: Catalogue) -> str:
    return f"{FOLLOWS}{catalogue.own_name()}"


def followed(catalogue: Catalogue, index: Index) -> int | None:
    """The catalogue's revision that the index has."""
    text = index.notes.get(f"{FOLLOWS}{catalogue.fact('name')}")
    return None if text is None else int(text)


def claim(catalogue: Catalogue, index: Index, place: str, take_over: bool = False) -> None:
    """A Milvus server's collection takes writes from one catalogue, since each has its own log.

    Args:
        place: Where this one lies. A catalogue that was made anew there is the same writer.
    """
    own = f"{_WRITER}{catalogue.own_name()}"

    def others() -> dict[str, str]:
        claims = {key: text for key, text in index.notes.items() if key.startswith(_WRITER)}
        return {key: text for key, text in claims.items() if key != own}

    if ended := [key for key, text in others().items() if take_over or text == place]:
        index.note(dict.fromkeys([*ended, LAST_WRITER]))
    if own not in index.notes and not others():
        # Of two that claim at once, each then sees the other.
        index.note({own: place, LAST_WRITER: None})
        index = index.latest()
    if claims := others():
        index.note({own: None})
        raise InputError(
            f"This collection is written through the catalogue in {min(claims.values())}, so "
            "nothing was changed. Write there, or let RCDH_CATALOGUES name a folder that both "
            "machines share. If that catalogue is gone for good, run `rcdh update --take-over`."
        )


def is_in_step(catalogue: Catalogue, index: Index) -> bool:
    """Whether the index holds nothing new, and lacks only what is noted as `Due`."""
    mark = followed(catalogue, index)
    return (
        mark is not None
        and catalogue.fact("floor", 0) <= mark <= catalogue.fact("revision", 0)
        and LAST_WRITER in index.notes
        and not catalogue.fact("partial")
    )
