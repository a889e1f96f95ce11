"""Holds a new encoder against the one that a library has."""

import warnings
from pathlib import Path
from typing import Any

from rcdh_keras.data.collection import Collection
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.encoding.opening import open_with_cache
from rcdh_keras.errors import InputError, UnavailableError
from rcdh_keras.evaluation.comparison import compare
from rcdh_keras.evaluation.reports.verdict import verdict
from rcdh_keras.library.contents import with_taggers
from rcdh_keras.library.current import Current
from rcdh_keras.library.homes import encoder_place
from rcdh_keras.library.store import Store
from rcdh_keras.progress import announce
from rcdh_keras.search.interface import Index
from rcdh_keras.training.held_out import fixed_split, with_roles
from rcdh_keras.training.split import Split

_PHOTOS_BEFORE_A_MOVE = 500
_FAILURES = InputError, OSError, UnavailableError  # The old encoder may be gone.


class Retraining:
    """A run on photos that were read from an index."""

    def __init__(self, photos: Collection) -> None:
        self.photos = with_taggers(photos, Store(Current(photos.carried.home, None, None)))
        self._present, self._fault = None, ""
        try:
            self._present = _present_encoder(photos)
        except _FAILURES as error:
            self._fault = str(error)

    def split(self, *arguments: Any, **options: Any) -> Split:
        """As `Split.of`."""
        return fixed_split(self._present.roles if self._present else None, *arguments, **options)

    def verdict(self, run: Path) -> str:
        """Whether the finished run is better than the index's encoder."""
        try:
            if self._present:
                return verdict(compare(self._present, open_with_cache(run), self.photos))
        except _FAILURES as error:
            self._fault = str(error)
        return f"It was not compared with the index's encoder. {self._fault}"


def _present_encoder(photos: Collection) -> Encoder:
    """That of the index which these photos were read from."""
    index = photos.carried.home
    if not (isinstance(index, Index) and index.encoder):
        raise InputError("The index does not say which encoder made it.")
    encoder = open_with_cache(encoder_place(index, index.encoder))
    index.require_encoder(encoder.id)
    if bool(encoder.vector_width) != (photos.vectors is not None):
        raise InputError("One of the two encoders takes photos, and the other vectors.")
    return with_roles(encoder)


def warn_if_worse(photos: Collection, new: Encoder) -> None:
    """Before a library moves to another encoder."""
    index = photos.carried.home
    if not (isinstance(index, Index) and index.encoder) or index.encoder.id == new.id:
        return
    try:
        with warnings.catch_warnings(action="ignore"):  # The move itself names any bad photos.
            compared = compare(
                _present_encoder(photos), with_roles(new), photos, _PHOTOS_BEFORE_A_MOVE
            )
    except _FAILURES as error:
        announce(f"The two encoders were not compared. {error}")
        return
    if compared["verdict"] in ("worse", "mixed"):
        warnings.warn(f"{verdict(compared)} The old index stays as it is.", stacklevel=4)
