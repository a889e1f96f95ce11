"""Goes through all the sources that a library knows."""

import os
import warnings

import numpy as np

from rcdh_keras.data.collection import Collection, Origin
from rcdh_keras.data.decoding.photo_files import SUFFIXES
from rcdh_keras.data.long_lists import load_again
from rcdh_keras.data.readers import memory
from rcdh_keras.data.readers.source import FORMAT
from rcdh_keras.errors import InputError
from rcdh_keras.library.catalogue import sources
from rcdh_keras.library.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.library.catalogue.listing import TextSet
from rcdh_keras.library.catalogue.records import FileRecord, SourceRecord
from rcdh_keras.library.indexing import pruning, text_coding
from rcdh_keras.library.indexing.changes import Changes, Tally
from rcdh_keras.library.indexing.importing import Import
from rcdh_keras.library.indexing.pruning import Scope
from rcdh_keras.library.store import Store
from rcdh_keras.search import notes
from rcdh_keras.search.interface import WAITING, Index
from rcdh_keras.search.photo_places import photo_place


def update(store: Store, prune: bool) -> Changes:
    store.verify()
    known, tally = store.read(lambda catalogue, _: sources.origins(catalogue)), Tally()
    if not known:
        warnings.warn(
            "This library knows no source yet, so it cannot find new photos. Run `rcdh index` "
            "once with each folder or label file.",
            stacklevel=3,
        )
    read, unchanged = [], []
    must_read = prune or WAITING in store.current.index().notes
    for source, origin in known.items():
        if files := None if must_read else sources.files_if_unchanged(source.snapshot):
            if "vectors" not in origin.options:
                unchanged.append(Scope(source.folder, source.number, files))
        elif scope := _follow(store, source, origin, tally):
            read.append(scope)
    pruning.prune(store, read + unchanged, tally, is_named=False, only_gone=not prune)
    encode_others(store, tally, f"(source = 0 OR waiting) AND {IS_IN}", read)
    pruning.report_displaced(store, tally)
    if (index := store.current.index()).text_width and not index.text_coder:  # After uploads.
        text_coding.fit_if_due(store, store.current.both()[1])
    if tally.paths["encoded"]:
        text_coding.warn_of_drift(store.current.index())
    if notice := notes.waiting_notice(store.current.index().notes):
        warnings.warn(
            notice.replace("Run `rcdh update`.", "Their files are missing."), stacklevel=3
        )
    store.copy(at_once=False)
    # Several sources may list one photo.
    changed = {path for kind in ("encoded", "relabelled", "moved") for path in tally.paths[kind]}
    tally.unchanged = store.read(lambda catalogue, _: catalogue.count()) - len(changed)
    tally.unchanged -= tally.unnamed.total()
    return tally.changes()


def encode_others(store: Store, tally: Tally, where: str, done: list[Scope]) -> None:
    """The photos that no source has listed, such as uploads, if their files are there."""

    def others(catalogue: Catalogue, index: Index) -> dict[str, str]:
        records = catalogue.all(FileRecord, where) if index.encoder else []
        records = [
            p for p in records if ":" in p.stamp and not any(p.real in s.listed for s in done)
        ]
        paths = (photo_place(index, catalogue.entry(record), store.images) for record in records)
        return {str(record.id): path for record, path in zip(records, paths, strict=True) if path}

    if paths := store.read(others):
        photos = Collection(list(paths), list(paths.values()), np.zeros((len(paths), 0)), [])
        try:
            Import(store, store.current.both()[1], photos, tally, is_named=False).run()
        except InputError as error:
            warnings.warn(str(error), stacklevel=3)


def _follow(store: Store, source: SourceRecord, origin: Origin, tally: Tally) -> Scope | None:
    is_gone = source.address.lower().endswith(SUFFIXES) and not os.path.lexists(source.address)
    if is_gone and os.path.isdir(os.path.dirname(source.address)):
        return Scope(None, source.number, TextSet())
    encoder = store.current.both()[1]
    earlier = origin.choices or _remembered(origin)
    try:
        photos = load_again(origin)
        sources.require_read_alike(earlier, photos.origin or origin)
        (run := Import(store, encoder, photos, tally, is_named=False)).run()
    except sources.ReadOtherwiseError:
        raise
    except (InputError, FileNotFoundError, PermissionError) as error:
        if not store.change(lambda catalogue, _: sources.forget_if_empty(catalogue, source)):
            warnings.warn(
                "Left the photos of a source as they are. If it has moved, run "
                f"`rcdh index` on its new place. The cause: {error}",
                stacklevel=3,
            )
        return None
    return pruning.scope_of(run)


def _remembered(origin: Origin) -> dict[str, str]:
    """Catalogues were begun without the choices, but a folder's last format is known even then."""
    format = (known := memory.in_use()) and known.formats.get(origin.source)
    return {FORMAT: format} if format else {}
