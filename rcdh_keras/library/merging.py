"""`rk.merge`."""

import contextlib
import functools
import os
from collections.abc import Iterator, Sequence

from rcdh_keras.errors import InputError
from rcdh_keras.library import homes
from rcdh_keras.library.catalogue.catalogue import IS_IN, IS_OUT, Catalogue
from rcdh_keras.library.catalogue.records import IN, FileRecord
from rcdh_keras.library.catalogue.tables import in_steps
from rcdh_keras.library.catalogue.union import Handed, Union
from rcdh_keras.library.current import Current
from rcdh_keras.library.homes import encoder_place
from rcdh_keras.library.store import Store
from rcdh_keras.library.syncing import PendingCodes, codes_of, stored_for
from rcdh_keras.library.uploads import Uploads
from rcdh_keras.progress import announce, progress_bar
from rcdh_keras.search.address import Address, open_index
from rcdh_keras.search.entry import Entry, PhotoFile
from rcdh_keras.search.in_folder.index import HammingIndex
from rcdh_keras.search.in_folder.shards import Shards, name_of, require_alike
from rcdh_keras.search.interface import Index
from rcdh_keras.search.photo_places import is_upload

_PLACES_A_STEP = 2**14
Step = list[tuple[FileRecord, Entry | None]]


def merge(indexes: Sequence[Address], out: Address, encoder: Address | None = None) -> Index:
    """Join indexes of one encoder, with their edits, removals, uploads, sources and logs.

    No photo is read or encoded, and the indexes stay as they are. Run it again to resume.

    Args:
        indexes: Folders or Milvus addresses. Equal distances rank in their order.
        out: A new index, or one that is to get them too.
        encoder: Where their encoder is now, if it has moved. It is needed only if it predicts
            labels, and then only for photos whose labels the merging changes.
    """
    shards = list(map(open_index, [indexes] if isinstance(indexes, str | os.PathLike) else indexes))
    require_alike(shards)
    target = open_index(out, shards[0].bits)
    shards = list({name_of(one): one for one in shards if name_of(one) != name_of(target)}.values())
    require_alike([target, *shards])
    given, merged = len(target) + sum(map(len, shards)), _merged(shards, target, encoder)
    if (fewer := given - len(merged)) > 0:
        announce(f"{fewer:,} entries were there twice, or were removed from another index.")
    return merged


def _merged(shards: list[Index], target: Index, encoder: Address | None) -> Index:
    local = [one for one in (target, *shards) if isinstance(one, HammingIndex)]
    are_plain = not any(one.encoder or homes.has_catalogue(one) for one in (target, *shards))
    if are_plain and len(local) > len(shards) and (folder := target.own_folder):
        Shards(local).as_one_index().save(folder)
        return open_index(folder)
    store = Store(Current(target, None, os.fspath(encoder) if encoder else None))
    _begin(store, shards)
    with progress_bar("Merging", sum(map(len, shards))) as advance:
        for shard in shards:
            for count in _take(store, shard):
                advance(count)
    store.compact()
    store.copy(at_once=True)
    return store.current.index()


def _begin(store: Store, shards: list[Index]) -> None:
    coder = next((one.text_coder for one in shards if one.text_coder), None)
    if coder and not isinstance(store.current.held, HammingIndex):
        raise InputError("Milvus keeps each photo's vector in floats, and these have text codes.")
    store.change(lambda *_: None)  # Its catalogue comes first.
    with store.index_alone() as index:
        for shard, record in ((one, one.encoder) for one in shards if one.encoder):
            with contextlib.suppress(InputError, FileNotFoundError):
                record = record._replace(location=encoder_place(shard, record))
            own = index.encoder or record
            index.encoder = own._replace(dual=own.dual or record.dual)
        if coder and isinstance(index, HammingIndex):
            index.take_text_coder(coder)
        index.commit()


def _take(store: Store, shard: Index) -> Iterator[int]:
    """Yields how many photos each step took."""
    with (theirs := Store(Current(shard, None, None))).reading() as old:
        shard, union = theirs.current.index(), Union(old)
        # A second union would change nothing, and take long.
        done = f"merged {old.fact('name')} {name_of(shard)}", str(old.fact("revision", 0))
        if old.fact("name") and store.read(lambda own, _: own.fact(done[0]) == done[1]):
            return
        store.change(lambda own, _: union.begin(own))
        for step in _steps(old, shard):
            handed = [Handed(*_with_upload(store, theirs.uploads, *one)) for one in step]
            pending = PendingCodes(None, is_growing=True)
            store.change(functools.partial(_receive, union, handed, pending), pending)
            yield sum(record.state == IN for record, _ in step)
        store.change(lambda own, _: union.finish(own))
        store.change(lambda own, _: own.note(*done))


def _steps(old: Catalogue, shard: Index) -> Iterator[Step]:
    """First those in its index, in that order."""
    for start in range(0, len(shard), _PLACES_A_STEP):
        ids = shard.browse(start, _PLACES_A_STEP)
        records = {record.id: record for record in old.among(FileRecord, "id", ids, IS_IN)}
        pairs = ((records.get(id), entry) for id, entry in zip(ids, shard.get(ids), strict=True))
        yield [(record, codes_of(record, [entry])) for record, entry in pairs if record]
    others = f"{IS_OUT} OR waiting OR id IN (SELECT id FROM due) ORDER BY state, number"
    for some in in_steps(old.each(FileRecord, others), _PLACES_A_STEP):
        held = shard.get([record.id for record in some])
        rest = [p for p, entry in zip(some, held, strict=True) if p.state != IN or not entry]
        yield list(zip(rest, stored_for(shard, rest), strict=True))


def _with_upload(
    store: Store, theirs: Uploads, record: FileRecord, codes: Entry | None
) -> tuple[FileRecord, Entry | None]:
    if not is_upload(record.id):
        return record, codes
    file = theirs.file_of(record.id) or record.path
    if not (path := store.uploads.copy_in(str(record.id), file, store.current.index())):
        return record, codes
    codes = codes and codes.changed(file=PhotoFile(path, record.stamp))
    return record._replace(real=path, link=""), codes


def _receive(
    union: Union, handed: list[Handed], pending: PendingCodes, catalogue: Catalogue, _index: Index
) -> None:
    pending.new, pending.fresh = union.receive(catalogue, handed)
