"""A library as the routes use it: with limits, batches and thumbnails."""

import contextlib
import functools
import io
import itertools
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import xxhash

from rcdh_keras import cores, storage
from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.decoding import photo_files
from rcdh_keras.data.decoding.photo_files import stated_turn
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.encoding.runtimes.tf_serving import EncoderChangedError
from rcdh_keras.errors import PhotoError, UnavailableError
from rcdh_keras.library import entries
from rcdh_keras.library.catalogue import history
from rcdh_keras.library.catalogue.filters import Filter
from rcdh_keras.library.catalogue.records import Change
from rcdh_keras.library.library import Library
from rcdh_keras.library.query.browsing import Gallery
from rcdh_keras.library.query.lookup import described
from rcdh_keras.library.query.parser import Understood
from rcdh_keras.search.entry import Entry
from rcdh_keras.search.interface import Index
from rcdh_keras.search.warming import warm_up

MAX_UPLOAD_PIXELS = 64_000_000
THUMBNAIL_SIZE = 320
_PHOTOS_SAMPLED = 20
Upload = bytes | list[float]  # A photo's file, or a vector.
Words = Sequence[str] | Understood
_PHOTOS_A_BATCH = 16


class _BatchingLibrary(Library):
    def __init__(self, *arguments: Any, on_batch: Callable[[int], None]) -> None:
        super().__init__(*arguments)
        self.store, self._batcher = self._store, Batcher(on_batch)
        # Few at a time, since a decoded photo can take hundreds of megabytes.
        self.decoding = threading.Semaphore(cores.count())

    def _encode(self, encoder: Encoder, data: bytes) -> Arrays:
        encoder.require_photos()
        with self.decoding:
            photo_files.check(data, MAX_UPLOAD_PIXELS)
            file = photo_files.prepare(data)
        return self._batcher.encode(encoder, file)


class SearchService:
    def __init__(
        self,
        index: Index,
        encoder: str | None,
        on_batch: Callable[[int], None],
        images: Path | None = None,
    ) -> None:
        self.library = _BatchingLibrary(index, encoder, images, on_batch=on_batch)
        self._cached_picture = functools.lru_cache(maxsize=1024)(self._picture)
        self._failed = False
        outputs, tower = self._try_out(), self.library.encoder.text_width  # The first call is slow.
        look_bits = 8 * outputs["look_code"].shape[1] if "look_code" in outputs else 0
        warm_up(index.bits, index.look_bits or look_bits, len(index), bool(tower))

    @property
    def index(self) -> Index:
        return self.library.index

    def search_photo(
        self,
        data: Upload,
        k: int,
        labels: Sequence[str],
        look: float = 0,
        words: Words = (),
        **filters: Any,
    ) -> list[dict[str, Any]]:
        with self.watching():
            return self.library.search(
                **_query(data), words=words, k=k, labels=labels, look=look, **filters
            )

    def search_id(
        self,
        id: str,
        k: int,
        labels: Sequence[str],
        look: float = 0,
        words: Words = (),
        **filters: Any,
    ) -> list[dict[str, Any]]:
        with self.watching():
            return self.library.search(id=id, words=words, k=k, labels=labels, look=look, **filters)

    def search_words(
        self, words: Words, k: int, labels: Sequence[str], look: float = 0, **filters: Any
    ) -> list[dict[str, Any]]:
        with self.watching():
            return self.library.search(words=words, k=k, labels=labels, look=look, **filters)

    def suggest_tags(self, data: Upload) -> list[dict[str, Any]]:
        with self.watching():
            return self.library.suggest_tags(**_query(data))

    def gallery(self, labels: Sequence[str], untagged: bool, filters: dict[str, Any]) -> Gallery:
        return Gallery(self.library.store, labels, untagged, Filter(**filters))

    def made_by(self, key: str | None) -> int | None:
        """The number of the change that a write with this key made; 0 if it changed nothing."""
        if key is None:
            return None
        with self.library.store.reading(with_photos=False) as catalogue:
            return history.made_by(catalogue, key)

    def photos_of_change(self, number: int) -> list[dict[str, Any]]:
        """Those that are in the library, as they are now."""
        with self.library.store.reading(with_photos=False) as catalogue:
            change = catalogue.get(Change, number)
            ids = list(dict.fromkeys(history.ids_of(catalogue, change))) if change else []
        return [described(entry) for entry in self.index.get(ids) if entry]

    def library_id(self) -> str:
        """So that a browser sends no edit to another library that is served at the same address."""
        return xxhash.xxh3_64_hexdigest(os.fsencode(self.library.store.home or ""))

    def entry(self, id: str, index: Index) -> Entry:
        return entries.found(index, [id])[0]

    def thumbnail(self, id: str, size: int = THUMBNAIL_SIZE) -> bytes:
        """A JPEG without the file's metadata, whatever its format."""
        path = self.library.path(id) or ""
        picture = self._cached_picture if size <= THUMBNAIL_SIZE else self._picture
        return picture(id, size, (path, f"{storage.file_stamp(path)} {stated_turn(path)}"))

    def missing_photos(self) -> str | None:
        """A notice, if most of the first few have no file."""
        paths = self.library.paths(self.index.browse(0, _PHOTOS_SAMPLED))
        if 2 * paths.count(None) <= len(paths):
            return None
        cause = "The photos' files are not where they were indexed"
        if self.library.encoder.vector_width:
            cause = "No photos were found for these vectors"
        return f"{cause}. For pictures, give their folder to rcdh serve --images."

    def require_healthy(self) -> None:
        len(self.library)  # Raises if Milvus is down.
        if self.library.encoder and self._failed:  # That raises if the index has another by now.
            self._try_out()

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """After a server's failure in the block, health checks ask the encoder until it answers."""
        try:
            yield
        except (UnavailableError, EncoderChangedError) as error:
            self._failed = True
            raise UnavailableError(str(error)) from error

    def _try_out(self) -> Arrays:
        with self.watching():
            if (encoder := self.library.encoder).vector_width:
                outputs = encoder.encode_vectors(encoder.usual_vector())
            else:
                outputs = encoder.run([photo_files.blank_photo()])
            if encoder.text_width and self.index.text_width:
                encoder.encode_text("a photo")
        self._failed = False
        return outputs

    def _picture(self, id: str, size: int, _version: tuple[str, str]) -> bytes:
        picture = io.BytesIO()
        with self.library.decoding:
            photo_files.thumbnail(self.library.read(id), size).save(picture, "JPEG", quality=85)
        return picture.getvalue()


def _query(data: Upload) -> dict[str, Any]:
    return {"photo" if isinstance(data, bytes) else "vector": data}


# Gathers concurrent photos into batches for an encoder.


class _Job(NamedTuple):
    encoder: Encoder
    file: bytes
    result: Future[Arrays]


class Batcher:
    """Takes whatever is waiting when the encoder is free, so a lone photo is never held back."""

    def __init__(self, on_batch: Callable[[int], None]) -> None:
        self._jobs: queue.SimpleQueue[_Job] = queue.SimpleQueue()
        self._on_batch = on_batch
        threading.Thread(target=self._work, name="rcdh-batcher", daemon=True).start()

    def encode(self, encoder: Encoder, file: bytes) -> Arrays:
        """The encoder's outputs for one prepared file. Blocks until they are there."""
        job = _Job(encoder, file, Future())
        self._jobs.put(job)
        return job.result.result()

    def _work(self) -> None:
        while True:
            jobs = [self._jobs.get()]
            while len(jobs) < _PHOTOS_A_BATCH and not self._jobs.empty():
                jobs.append(self._jobs.get())
            for _, batch in itertools.groupby(jobs, lambda job: job.encoder):
                self._run(list(batch))

    def _run(self, jobs: list[_Job]) -> None:
        self._on_batch(len(jobs))
        try:
            outputs = jobs[0].encoder.run([job.file for job in jobs])
        except Exception as error:  # Each caller gets it, and this thread lives on.
            for job in jobs:
                if isinstance(error, PhotoError) and len(jobs) > 1:
                    self._run([job])
                else:
                    job.result.set_exception(error)
        else:
            for row, job in enumerate(jobs):
                job.result.set_result({name: rows[row : row + 1] for name, rows in outputs.items()})
