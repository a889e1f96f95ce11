"""Fills an index from photos."""

import os

from rcdh_keras.data.collection import Collection
from rcdh_keras.data.labelling.vocabulary import require_matching_names
from rcdh_keras.data.long_lists import LongList
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.errors import InputError
from rcdh_keras.library import adopting, moving
from rcdh_keras.library.indexing import pruning, text_coding
from rcdh_keras.library.indexing.changes import Changes, Tally
from rcdh_keras.library.indexing.importing import Import
from rcdh_keras.library.store import Store
from rcdh_keras.search.interface import Index


def add(
    store: Store,
    encoder: Encoder,
    photos: Collection | LongList,
    prune: bool,
    tags: str | None,
    source_wins: bool,
    text_bytes: int | None = None,
    text_coder: str | os.PathLike[str] | None = None,
) -> Changes:
    index, tally = store.current.held, Tally()
    if isinstance(index, Index) and index.bits != encoder.bits:
        raise InputError(f"The index has {index.bits}-bit codes and the encoder {encoder.bits}.")
    encoder.require_tag_use("ignore" if tags is None else tags)
    if text_coder is not None:
        text_coding.take_coder(store, encoder, text_coder)
    if text_bytes is not None:
        text_coding.choose_size(store, encoder, text_bytes)
    if tags in ("all", "some") and isinstance(photos, Collection):
        require_matching_names(photos, encoder.predicted_labels)
    is_named = True
    if isinstance(photos, Collection) and photos.carried:
        if not (isinstance(index, Index) and len(index)):
            from rcdh_keras.library.retraining import warn_if_worse  # Imports Numba.

            warn_if_worse(photos, encoder)
        photos, is_named = moving.carry(store, encoder, photos, tally, source_wins), False
    (run := Import(store, encoder, photos, tally, is_named, source_wins and is_named)).run(tags)
    if prune:
        store.change(adopting.keep_up)
        scope = pruning.scope_of(run)
        pruning.prune(store, [scope if is_named else scope._replace(folder="")], tally, True)
    pruning.report_displaced(store, tally)
    if tally.paths["encoded"]:
        text_coding.warn_of_drift(store.current.index())
    return tally.changes()
