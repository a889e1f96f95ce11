"""Fits an index's text coder once, on a random sample, and says when another would pay."""

import os
import warnings

import numpy as np

from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.errors import InputError
from rcdh_keras.library.catalogue.catalogue import Catalogue
from rcdh_keras.library.store import DryRunStore, Store
from rcdh_keras.library.syncing import PendingCodes
from rcdh_keras.search.address import open_index
from rcdh_keras.search.in_folder import segment_scan
from rcdh_keras.search.in_folder.index import HammingIndex
from rcdh_keras.search.interface import Index
from rcdh_keras.search.text_codes.coder import FEWEST_PHOTOS, SAMPLE, USUAL_BYTES, checked_bytes

_CHOSEN = "text bytes"
_DRIFT = 1.6  # Times the least error. A new coder then finds about 4% more of the best photos.
_ANEW = "`rcdh index ENCODER INDEX --out NEW`"


def choose_size(store: Store, encoder: Encoder, text_bytes: int) -> None:
    def choose(catalogue: Catalogue, index: Index) -> None:
        if not isinstance(index, HammingIndex):
            raise InputError("Milvus keeps each photo's vector in floats. Drop --text-bytes.")
        if index.text_coder and index.text_coder.code_bytes != text_bytes:
            raise InputError(
                f"This index has text codes of {index.text_coder.code_bytes} bytes. For another "
                f"size, move the library with {_ANEW} and --text-bytes."
            )
        catalogue.note(_CHOSEN, text_bytes)

    encoder.require_text_tower()
    text_bytes = checked_bytes(text_bytes)
    store.change(choose, ids=())


def take_coder(store: Store, encoder: Encoder, address: str | os.PathLike[str]) -> None:
    """That of another index, so that the two can be merged, or searched as one."""
    encoder.require_text_tower()
    (other := open_index(address)).require_encoder(encoder.id)
    if (coder := other.text_coder) is None:
        raise InputError(
            f"{address} has no text coder yet. An index folder of {FEWEST_PHOTOS} photos or more "
            f"gets one, at the latest after its first {SAMPLE:,}."
        )
    if not isinstance(index := store.current.index(), HammingIndex):
        raise InputError("Milvus keeps each photo's vector in floats. Drop --text-coder.")
    if index.text_coder and index.text_coder.as_bytes() != coder.as_bytes():
        raise InputError(
            f"This index has another text coder than {address}. Move the library with {_ANEW} and "
            "--text-coder."
        )
    if not index.text_coder and not isinstance(store, DryRunStore):
        store.change(lambda *_: None, PendingCodes(encoder), ids=())  # Its catalogue comes first.
        with store.index_alone() as index:
            assert isinstance(index, HammingIndex)
            index.take_text_coder(coder)
            index.commit()


def sample(store: Store, encoder: Encoder, files: int) -> set[int]:
    """Which of a listing's files to index before the coder is fitted, if one is due."""
    if not _lacks_coder(store, encoder) or len(store.current.index()) + files < FEWEST_PHOTOS:
        return set()
    encoder.usual_texts()  # Now, so that the two towers are not in memory together.
    return set(np.random.default_rng(0).choice(files, min(SAMPLE, files), replace=False).tolist())


def fit_if_due(store: Store, encoder: Encoder) -> None:
    if _lacks_coder(store, encoder) and store.current.index().text_count() >= FEWEST_PHOTOS:
        texts = encoder.usual_texts()
        size = store.read(lambda catalogue, _: int(catalogue.fact(_CHOSEN, USUAL_BYTES)))
        with store.index_alone() as index:
            if isinstance(index, HammingIndex) and index.text_count() >= FEWEST_PHOTOS:
                index.fit_text_coder(texts, size)
                index.commit()


def warn_of_drift(index: Index) -> None:
    if isinstance(index, HammingIndex) and index.text_coder and index.text_count():
        times = segment_scan.error(index.segments) / max(index.text_coder.least_error, 1e-3)
        if times > _DRIFT:
            warnings.warn(
                "The library has drifted from the photos that its text coder was fitted on: its "
                f"codes have {times:.1f} times the error that they need to. A search by text would "
                f"gain from fitting again, with {_ANEW}. That encodes each photo again, and keeps "
                "all edits.",
                stacklevel=4,
            )


def _lacks_coder(store: Store, encoder: Encoder) -> bool:
    index = store.current.index()
    is_ours = isinstance(index, HammingIndex) and not isinstance(store, DryRunStore)
    return bool(is_ours and encoder.text_width and not index.text_coder)
