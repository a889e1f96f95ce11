"""A library's catalogue, and the index that follows it. Every change goes through here."""

import contextlib
import functools
import json
import os
import platform
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import filelock

from rcdh_keras import storage
from rcdh_keras.errors import InputError
from rcdh_keras.library import adopting, homes, syncing
from rcdh_keras.library.catalogue import copies, disk, format_1, journal
from rcdh_keras.library.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.library.catalogue.database import DamagedCatalogueError, Database
from rcdh_keras.library.current import Current
from rcdh_keras.library.syncing import Following, PendingCodes
from rcdh_keras.library.uploads import Uploads
from rcdh_keras.search.address import MILVUS, open_index
from rcdh_keras.search.entry import EncoderRecord, Entry
from rcdh_keras.search.in_folder import index_folder
from rcdh_keras.search.in_folder.guards import DamagedIndexError
from rcdh_keras.search.in_folder.index import salvaged
from rcdh_keras.search.in_folder.shards import Shards
from rcdh_keras.search.in_milvus.index import MilvusIndex
from rcdh_keras.search.interface import FOLLOWS, Index

T = TypeVar("T")
Make = Callable[[Catalogue, Index], T]


class Store:
    def __init__(self, current: Current, images: Path | None = None) -> None:
        self.current, self.images = current, images
        self.uploads, self.home = Uploads(current.held, images), homes.home_of(current.held)
        self._database = Database(self.home and self.home / index_folder.CATALOGUE)
        self._journal = self.home and journal.Journal(self.home / journal.NAME)

    def change(
        self,
        make: Make[T],
        pending: PendingCodes | None = None,
        ids: adopting.Wanted | None = None,
    ) -> T:
        """One transaction of the catalogue, which the index then follows. Damage is mended first.

        Args:
            make: It may be called again, after a repair.
            ids: All the ids and files that it will ask for, if those are known.
        """
        with self._locked():
            return self._mended(functools.partial(self._change, make, pending, ids))

    def read(self, ask: Make[T]) -> T:
        """As `change`, for a question in the middle of a run of changes."""

        def asked() -> T:
            with self._catalogue() as catalogue:
                return ask(catalogue, index)

        with self._locked():
            index = self._mended(self.current.latest)
            return self._mended(asked)

    @contextlib.contextmanager
    def reading(self, with_photos: bool = True, detached: bool = False) -> Iterator[Catalogue]:
        """It writes nothing, and needs no index.

        Args:
            detached: Read a copy, so that writers need not wait.
        """
        index = self.index_if_whole()
        if self._database.exists() and not detached:
            with self._database.transaction() as connection:
                catalogue = Catalogue(connection)
                is_whole = index is None or not with_photos or syncing.is_in_step(catalogue, index)
                if is_whole and not format_1.is_due(connection):
                    yield catalogue
                    return
        with self._database.in_memory().transaction() as connection:
            if format_1.is_due(connection):
                format_1.upgrade(connection)
            if with_photos and index is not None:
                adopting.keep_up(Catalogue(connection), index)
            yield Catalogue(connection)

    def take_over(self) -> None:
        """A Milvus collection, from the catalogue that has written to it."""
        with self._locked(), self.current.writing() as index:
            self._begin(index, take_over=True)

    def leads_out(self, entry: Entry, path: str) -> bool:
        """Whether a link has come between the entry and the file that was indexed."""
        target = Path(os.path.realpath(path))
        if target == Path(path) or (self.images and target.is_relative_to(self.images)):
            return False
        if disk.is_planted(Path(path)):
            return True
        if entry.file and storage.file_stamp(path) == entry.file.stamp:
            return False
        for part in self.parts():
            with part.reading(with_photos=False) as catalogue:
                if record := catalogue.record(entry.id):
                    return disk.leads_out(catalogue, record, path)
        return True

    def parts(self) -> "list[Store]":
        """Those that have a catalogue each: itself, or its shards'."""
        if not isinstance(index := self.current.index(), Shards):
            return [self]
        return [Store(Current(shard, None, None)) for shard in index.shards]

    def index_if_whole(self) -> Index | None:
        try:
            return self.current.latest()
        except (DamagedIndexError, FileNotFoundError):
            if not self._database.exists():
                raise
            return None

    def verify(self) -> None:
        """Read every file of both, and mend what is damaged."""

        def whole(catalogue: Catalogue, index: Index) -> None:
            index.verify()
            if len(index) != catalogue.count(f"{IS_IN} AND NOT waiting"):
                adopting.realign(catalogue, index)

        def with_whole_journal() -> None:
            self._database.verify()
            with self._catalogue(writing=True) as catalogue:
                if self._journal and (fault := self._journal.fault(catalogue)):
                    self._journal.catch_up(catalogue, is_doubted=True)
                    message = f"{self._journal.file} was damaged ({fault}), and is mended."
                    warnings.warn(message, stacklevel=1)

        with self._locked():
            if self._database.exists():
                self._mended(with_whole_journal)
            self.change(whole)

    @contextlib.contextmanager
    def index_alone(self) -> Iterator[Index]:
        """For a change to how the index holds its entries, which the catalogue need not know."""
        with self._locked(), self.current.writing() as index:
            yield index

    def compact(self) -> None:
        with contextlib.suppress(OSError), self.index_alone() as index:
            index.compact()

    def copy(self, at_once: bool) -> None:
        try:
            try:
                copies.copy_if_due(self._database, at_once)
            except DamagedCatalogueError:
                self.verify()
                copies.copy_if_due(self._database, at_once)
        except OSError as error:
            warnings.warn(f"Made no copy of the catalogue: {error}", stacklevel=1)

    def _change(
        self, make: Make[T], pending: PendingCodes | None, ids: adopting.Wanted | None
    ) -> T:
        with self.current.writing() as index:
            if pending and pending.encoder:
                index.require_encoder(pending.encoder.id)
            self._begin(index)
            with self._catalogue(writing=True) as catalogue:
                mark = self._journal.catch_up(catalogue) if self._journal else (0, 0)
                adopting.keep_up(catalogue, index, ids)
                catalogue.before.clear()
                result = make(catalogue, index)
                following = Following(catalogue, index, self.current.encoder_for, pending)
                news = self._journal.news(catalogue, mark) if self._journal else b""
            try:
                with self._journal.appending(news) if self._journal else contextlib.nullcontext():
                    following.apply(self.uploads)
            except Exception:
                # Its caller hears that it failed, so it must not turn up later.
                with self._catalogue(writing=True) as again:
                    again.put_back(catalogue.before)
                self.current.hold(index.without_unsaved())
                raise
        return result

    @contextlib.contextmanager
    def _catalogue(self, writing: bool = False) -> Iterator[Catalogue]:
        """In one transaction. The caller holds the lock."""
        with self._database.transaction(writing) as connection:
            if format_1.is_due(connection):
                format_1.upgrade(connection)
            yield Catalogue(connection)

    def _begin(self, index: Index, take_over: bool = False) -> None:
        if (file := self._database.file) and not file.exists():
            has_had_one = index.own_folder and any(key.startswith(FOLLOWS) for key in index.notes)
            if has_had_one or copies.copies_of(file):
                raise DamagedCatalogueError(file, "it is missing")
            index.commit()  # From here on, earlier releases cannot write past the catalogue.
            self._database.create()
        if isinstance(index, MilvusIndex) and index.place is None and self._journal:
            with self._catalogue(writing=True) as catalogue:
                if not catalogue.fact("name"):
                    self._journal.catch_up(catalogue)
                catalogue.own_name()
            with self._catalogue() as catalogue:
                syncing.claim(catalogue, index, f"{self.home} on {platform.node()}", take_over)

    def _mended(self, attempt: Callable[[], T]) -> T:
        for _ in range(2):  # Both may be damaged.
            try:
                return attempt()
            except DamagedCatalogueError as error:
                self._restore(error)
            except (DamagedIndexError, FileNotFoundError) as error:
                if isinstance(error, OSError) and not isinstance(self.current.held, str):
                    raise
                self._repair(getattr(error, "fault", "The index is missing."))
        return attempt()

    def _restore(self, error: DamagedCatalogueError) -> None:
        assert self._database.file
        if self._database.is_whole():
            raise RuntimeError("SQLite refused a statement.") from error.__cause__
        if copy := copies.restore(self._database.file):
            mend = f"It was restored from {copy}, and later edits from its journal."
        else:
            self._database.create()
            mend = "It has no whole copy, so it was made again from its journal and the index."
        warnings.warn(f"{error.fault} {mend}", stacklevel=1)

    def _repair(self, fault: str) -> None:
        assert self.home and self._database.file
        bits = record = None
        if self._database.exists() or copies.copies_of(self._database.file):
            self._mended(self._database.verify)
            with self._catalogue() as catalogue:
                if catalogue.fact("was complete"):
                    bits, record = json.loads(catalogue.fact("index", "[null, null]"))
        index: Index | None
        if isinstance(address := self.current.held, str) and address.startswith(MILVUS):
            index, is_whole = open_index(address, bits), False
        else:
            index, is_whole = salvaged(self.home, bits)
        if index is None or not (is_whole or record):
            raise InputError(
                f"{fault} It has no catalogue of photos to be built again from. Restore the "
                "folder from a backup, or index into a new one. Nothing was changed."
            )
        index.encoder = index.encoder or (record and EncoderRecord(*record))
        if not is_whole:
            with self._catalogue(writing=True) as catalogue:
                if self._journal:
                    self._journal.catch_up(catalogue)
                adopting.realign(catalogue, index)
        self.current.hold(index).commit()
        warnings.warn(f"{fault} The index was repaired.", stacklevel=1)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        with self.current.lock, contextlib.ExitStack() as stack:
            if home := self._made_home():
                stack.enter_context(filelock.FileLock(home / ".lock", is_singleton=True))
            yield

    def _made_home(self) -> Path | None:
        try:
            if self.home:
                self.home.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            if not isinstance(self.current.held, MilvusIndex):
                raise
            raise InputError(
                f"No catalogue can be kept in {self.home} ({error.strerror}), so nothing was "
                "changed. Set RCDH_CATALOGUES to a folder that you may write to."
            ) from None
        return self.home


class DryRunStore(Store):
    """Changes only a copy of the catalogue, in memory."""

    def __init__(self, store: Store) -> None:
        super().__init__(store.current, store.images)
        self._database = self._database.in_memory()
        self.change(adopting.keep_up)

    def change(
        self,
        make: Make[T],
        pending: PendingCodes | None = None,
        ids: adopting.Wanted | None = None,
    ) -> T:
        with self._catalogue(writing=True) as catalogue:
            return make(catalogue, self.current.index())

    def read(self, ask: Make[T]) -> T:
        return self.change(ask)

    def verify(self) -> None:
        self._database.verify()

    def compact(self) -> None:
        pass

    def copy(self, at_once: bool) -> None:
        pass
