"""An index and its encoder, kept up with what is stored."""

import contextlib
import threading
import time
import warnings
from collections.abc import Iterator

from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.errors import InputError, UnavailableError
from rcdh_keras.library.query.lookup import encoder_for
from rcdh_keras.search.address import open_index
from rcdh_keras.search.in_folder.shards import Shards
from rcdh_keras.search.interface import Index

_SECONDS_BETWEEN_REFRESHES = 1.0


class Current:
    """The encoder is opened when it is first needed: at `address`, or where the index says.

    Args:
        index: Or the address of a damaged one, which each use then tries to open.
    """

    def __init__(self, index: Index | str, encoder: Encoder | None, address: str | None) -> None:
        self._both, self._address = (index, encoder), address
        self.lock, self._refreshed = threading.RLock(), time.monotonic()

    @property
    def held(self) -> Index | str:
        """As it was last seen."""
        return self._both[0]

    def index(self) -> Index:
        if isinstance(self.held, str):
            return self.latest()
        due = time.monotonic() - self._refreshed > _SECONDS_BETWEEN_REFRESHES
        if due and self.lock.acquire(blocking=False):
            try:
                self.latest()
            except (InputError, OSError) as error:
                warnings.warn(f"Still using the earlier index: {error}", stacklevel=1)
            finally:
                self._refreshed = time.monotonic()
                self.lock.release()
        return self._both[0]  # type: ignore[return-value]

    def both(self) -> tuple[Index, Encoder]:
        self.index()
        index, encoder = self._both
        assert isinstance(index, Index)
        if encoder is None:
            with self.lock:
                encoder = self.encoder_for(index)
        try:
            index.require_encoder(encoder.id)  # Another writer may have replaced it in place.
        except InputError as error:
            raise UnavailableError(str(error)) from error
        return index, encoder

    def encoder_for(self, index: Index) -> Encoder:
        """The caller holds `lock`."""
        self._both = self.held, (encoder := self._both[1] or encoder_for(index, self._address))
        return encoder

    @contextlib.contextmanager
    def writing(self) -> Iterator[Index]:
        """The stored index, for one writer at a time. What it fails to commit is forgotten."""
        with self.lock:
            if isinstance(index := self.latest(), Shards):
                index.refuse_changes()
            try:
                yield index
            except (OSError, KeyboardInterrupt):
                self._both = index.without_unsaved(), self._both[1]
                raise

    def latest(self) -> Index:
        with self.lock:
            held = self.held
            return self.hold(open_index(held) if isinstance(held, str) else held.latest())

    def hold(self, index: Index) -> Index:
        encoder = self._both[1]
        if encoder and index.encoder and index.encoder.id != encoder.id:
            encoder = encoder_for(index, self._address)
        self._both, self._refreshed = (index, encoder), time.monotonic()
        return index
