"""An index and its encoder, kept up with what is stored."""

import contextlib
import threading
import time
import warnings
from collections.abc import Iterator

from rcdh_keras.errors import InputError, UnavailableError
from rcdh_keras.library.lookup import encoder_for
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.search.interface import Index

_SECONDS_BETWEEN_REFRESHES = 1.0


class Current:
    """The encoder is opened when it is first needed: at `address`, or where the index says."""

    def __init__(self, index: Index, encoder: Encoder | None, address: str | None) -> None:
        self._both, self._address = (index, encoder), address
        self._lock, self._refreshed = threading.RLock(), time.monotonic()

    def index(self) -> Index:
        due = time.monotonic() - self._refreshed > _SECONDS_BETWEEN_REFRESHES
        if due and self._lock.acquire(blocking=False):
            try:
                self._refresh()
            except (InputError, OSError) as error:
                warnings.warn(f"Still using the earlier index: {error}", stacklevel=1)
            finally:
                self._refreshed = time.monotonic()
                self._lock.release()
        return self._both[0]

    def both(self) -> tuple[Index, Encoder]:
        self.index()
        index, encoder = self._both
        if encoder is None:
            with self._lock:
                index, encoder = self._both
                self._both = index, (encoder := encoder or encoder_for(index, self._address))
        try:
            index.require_encoder(encoder.id)  # Another writer may have replaced it in place.
        except InputError as error:
            raise UnavailableError(str(error)) from error
        return index, encoder

    @contextlib.contextmanager
    def writing(self) -> Iterator[Index]:
        """The stored index, for one writer at a time. What it fails to commit is forgotten."""
        with self._lock:
            self._refresh()
            index = self._both[0]
            try:
                yield index
            except OSError:
                self._both = index.without_unsaved(), self._both[1]
                raise

    def _refresh(self) -> None:
        index, encoder = self._both[0].latest(), self._both[1]
        if encoder and index.encoder and index.encoder.id != encoder.id:
            encoder = encoder_for(index, self._address)
        self._both, self._refreshed = (index, encoder), time.monotonic()
