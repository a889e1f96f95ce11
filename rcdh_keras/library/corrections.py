"""A person's changes, each of which a `Store` makes in one transaction."""

from collections.abc import Sequence
from typing import Any

import xxhash

from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.labelling.names import distinct
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.library import entries
from rcdh_keras.library.catalogue import history
from rcdh_keras.library.catalogue.catalogue import IS_WAITING, Catalogue
from rcdh_keras.library.catalogue.disk import Disk, fingerprint
from rcdh_keras.library.catalogue.history import Edit
from rcdh_keras.library.catalogue.log import Draft
from rcdh_keras.library.catalogue.records import IN, NO, REMOVED, YES
from rcdh_keras.library.entries import new_entry
from rcdh_keras.library.indexing.changes import Tally
from rcdh_keras.library.indexing.updating import encode_others
from rcdh_keras.library.store import Make, Store, T
from rcdh_keras.library.syncing import PendingCodes
from rcdh_keras.search.entry import Id, PhotoFile
from rcdh_keras.search.interface import Index


def edit(store: Store, edits: Sequence[Edit], key: str | None) -> list[Edit]:
    def make(catalogue: Catalogue, index: Index) -> list[Edit]:
        records = dict(zip(ids, entries.records(catalogue, ids), strict=True))
        entries.require_room(index, edits)
        draft, back = Draft(catalogue), []
        tried: set[str] = set()
        for id, *lists in edits:
            checked = Edit(id, *(entries.checked_labels(index, names) for names in lists))
            _respell(catalogue, [name for name in checked.add if name not in tried])
            tried.update(checked.add)
            back.append(history.apply(catalogue, draft, records[str(id)], checked))
        draft.close("Edited")
        return back[::-1]

    ids = list(dict.fromkeys(str(one.id) for one in edits))
    request = "edit", [[str(id), *map(list, lists)] for id, *lists in edits]
    return list(map(Edit._make, store.change(_once(key, request, make), ids=ids)))


def relabel(store: Store, id: Id, labels: Sequence[str]) -> list[str]:
    def make(catalogue: Catalogue, index: Index) -> list[str]:
        (record,), draft = entries.records(catalogue, [id]), Draft(catalogue)
        _respell(catalogue, checked := entries.checked_labels(index, labels))
        names, had = (
            list(dict.fromkeys(map(catalogue.labels.learn, checked))),
            catalogue.shown(record).labels,
        )
        verdicts = dict.fromkeys(had, NO) | dict.fromkeys(names, YES)
        draft.judge(
            record, {name: verdicts[name] for name in verdicts if (name in had) != (name in names)}
        )
        draft.close("Edited")
        return names

    return store.change(make, ids=[id])


def rename(store: Store, old: str, new: str) -> int:
    def make(catalogue: Catalogue, index: Index) -> int:
        return history.rename(catalogue, old, *entries.checked_labels(index, [new]))

    return store.change(make)


def remove(store: Store, ids: Sequence[Id], key: str | None) -> int:
    def make(catalogue: Catalogue, _index: Index) -> int:
        draft = Draft(catalogue)
        for record in (records := entries.records(catalogue, ids)):
            draft.set_state(record, REMOVED)
        draft.close("Removed")
        return len(records)

    return store.change(_once(key, ("remove", list(map(str, ids))), make), ids=ids)


def hand_over(store: Store, ids: Sequence[Id]) -> None:
    store.change(lambda own, _: history.hand_over(own, entries.records(own, ids)), ids=ids)


def undo(store: Store, number: int | None, key: str | None) -> dict[str, Any]:
    def ids(catalogue: Catalogue, _index: Index) -> list[Id]:
        if key and history.is_done(catalogue, key):
            return []
        return history.ids_of(catalogue, history.chosen(catalogue, number))

    def make(catalogue: Catalogue, _index: Index) -> dict[str, Any]:
        return history.undo(catalogue, history.chosen(catalogue, number))

    change = store.change(_once(key, ("undo", number), make), ids=store.change(ids, ids=()) or None)
    encode_others(store, Tally(), f"{IS_WAITING} AND id IN (SELECT id FROM due)", [])
    return change


def upload(
    store: Store,
    encoder: Encoder,
    data: bytes,
    outputs: Arrays,
    labels: list[str],
    name: str,
    key: str | None,
) -> str:
    pending, seen, stored = (
        PendingCodes(encoder),
        fingerprint(data, []),
        list[tuple[str, PhotoFile]](),
    )

    def make(catalogue: Catalogue, index: Index) -> str:
        if not stored:
            stored.append(store.uploads.store(data, index))
        id, file = stored[0]
        for known in encoder.predicted_labels:
            catalogue.labels.learn(known)
        record = catalogue.new_record(id)._replace(
            real=file.path, stamp=file.stamp, seen=Disk().stamps(file.path)[1], name=name
        )
        record = record._replace(tags=encoder.usual_tags, state=REMOVED, **seen._asdict())
        record = (draft := Draft(catalogue)).set_state(record, IN)
        draft.close("Uploaded")
        # Apart from that change, so that an undo leaves them with the removed photo.
        Draft(catalogue).judge(record, dict.fromkeys(map(catalogue.labels.learn, labels), YES))
        pending.fresh[id] = new_entry(id, [], file, outputs, 0, encoder.usual_tags)
        return id

    request = "upload", xxhash.xxh3_128_hexdigest(data), labels, name
    try:
        return store.change(_once(key, request, make), pending, ids=())
    except Exception:
        for id, _ in stored:
            store.uploads.discard(id)
        raise


def _once(key: str | None, request: Any, make: Make[T]) -> Make[T]:
    return lambda catalogue, index: history.once(
        catalogue, key, request, lambda: make(catalogue, index)
    )


def _respell(catalogue: Catalogue, names: list[str]) -> None:
    for name in distinct(names):
        history.respell_if_undone(catalogue, name)
