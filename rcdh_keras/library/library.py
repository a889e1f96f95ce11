"""`rk.Library`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rcdh_keras.data import photo_files
from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.loading import load
from rcdh_keras.errors import InputError, PhotoError
from rcdh_keras.library import entries
from rcdh_keras.library.current import Current
from rcdh_keras.library.entries import NotIndexedError
from rcdh_keras.library.indexing import Changes, update_index
from rcdh_keras.library.lookup import results_for, stored_query
from rcdh_keras.library.places import photo_place
from rcdh_keras.library.uploads import Uploads
from rcdh_keras.library.writer import Writer, new_entry
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.models.tags import THRESHOLD, suggested
from rcdh_keras.search.address import open_index
from rcdh_keras.search.interface import Entry, Id, Index
from rcdh_keras.serving.address import open_encoder

if TYPE_CHECKING:
    from rcdh_keras.models.hashing_model import HashingModel

Address = str | os.PathLike[str]
Photo = Address | bytes  # A file, or its content.


class Library:
    """An index with its encoder.

    A change is on disk when its call returns. Any thread may call, and other processes' changes
    show within a second.

    Args:
        index: A folder or a Milvus address. With `encoder`, a missing one is begun.
        encoder: An `Encoder`, or what `rk.open_encoder` takes. By default the index's own.
        images: Where the photos are now, if they have moved without the index.

    Examples:
        ```python
        library = rk.Library("my-index", "savedmodels/photos")
        library.add("photos/labels.csv")
        library.relabel("beach.jpg", ["sea", "sunset"])
        library.search("query.jpg", k=5)
        ```
    """

    def __init__(
        self,
        index: Address | Index,
        encoder: "Address | Encoder | HashingModel | None" = None,
        images: Address | None = None,
    ) -> None:
        self._images = None if images is None else Path(images).resolve()
        if self._images and not self._images.is_dir():
            raise InputError(f"--images: {images} is not a folder.")
        opened = (
            encoder if encoder is None or isinstance(encoder, Encoder) else open_encoder(encoder)
        )
        address = os.fspath(encoder) if isinstance(encoder, str | os.PathLike) else None
        address = address or (opened.location if opened else "") or None
        if not isinstance(index, Index):
            index = open_index(index, opened.bits if opened else None)
        if opened:
            index.require_encoder(opened.id)
        self._current, self._uploads = Current(index, opened, address), Uploads(index, self._images)

    def __len__(self) -> int:
        return len(self.index)

    @property
    def index(self) -> Index:
        """As it is stored now."""
        return self._current.index()

    @property
    def encoder(self) -> Encoder:
        """Opened when it is first needed."""
        return self._current.both()[1]

    def upload_folder(self) -> Path:
        """Where uploads are kept."""
        return self._uploads.folder()

    def add(
        self, photos: Address | Collection, prune: bool = False, tags: str | None = None
    ) -> Changes:
        """Bring the index up to a label file, a folder or one photo. The files stay where they are.

        Args:
            prune: Also remove the entries that are not listed, or whose file is gone. Uploads stay.
            tags: How labels shape codes, if the encoder predicts labels: `"all"`, `"some"` or
                `"ignore"`. By default `"all"`, or `"some"` if it was trained on incomplete tags.
        """
        photos = photos if isinstance(photos, Collection) else load(photos)
        with self._current.writing() as index:
            self.encoder.require_tag_use(tags or "ignore")
            return update_index(
                index, self.encoder, self._uploads.adopt(photos, index), prune, tags
            )

    def upload(self, photo: Photo, labels: Sequence[str] = ()) -> str:
        """Add a copy of a photo, which the library keeps. Returns the id that it chose."""
        self.upload_folder()
        labels, encoder = entries.checked_labels(self.index, labels), self.encoder
        data = photo if isinstance(photo, bytes) else Path(photo).read_bytes()
        outputs = self._encode(encoder, data)
        with self._current.writing() as index:
            index.require_encoder(encoder.id)
            writer = Writer(index, encoder, entries.as_source(index, labels))
            id, file = self._uploads.store(data, index)
            try:
                writer.add(new_entry(id, labels, file, outputs, 0, encoder.usual_tags))
                writer.commit()
            except InputError:
                self._uploads.discard(id)
                raise
        return id

    def relabel(self, id: Id, labels: Sequence[str]) -> list[str]:
        """Replace a photo's labels, without reading it. Returns them as they are stored."""
        with self._current.writing() as index:
            (entry,), labels = entries.found(index, [id]), entries.checked_labels(index, labels)
            encoder = self.encoder if entry.prediction else None
            writer = Writer(index, encoder, entries.as_source(index, labels))
            writer.store([entry.changed(labels=labels)])
        return labels

    def remove(self, ids: Id | Sequence[Id]) -> int:
        """Remove all of these, or none if one is unknown. Only an upload's file is deleted."""
        with self._current.writing() as index:
            found = entries.found(index, [ids] if isinstance(ids, str | int) else ids)
            count = index.remove([entry.id for entry in found])
            index.commit()
        for entry in found:
            self._uploads.discard(entry.id)
        return count

    def search(
        self,
        photo: Photo | None = None,
        *,
        id: Id | None = None,
        words: Sequence[str] = (),
        vector: Any = None,
        k: int | None = None,
        labels: Sequence[str] = (),
        look: float = 0,
        radius: int | None = None,
        rerank: bool = False,
    ) -> list[dict[str, Any]]:
        """The `id`, `distance`, `look_distance` and `labels` of the nearest photos, best first.

        Search with one of a `photo`, an indexed `id`, the names of labels, or an embedding.

        Args:
            k: How many; by default 10, or all within `radius`.
            labels: Only photos that have all of these.
            look: From 0, the same labels, to 1, looks alike.
            rerank: Reorder a shortlist without hashing.
        """
        if sum(query is not None for query in (photo, id, words or None, vector)) != 1:
            raise InputError("Give one of a photo, `id`, `words` and `vector` to search with.")
        index, encoder = self._current.both()
        if words:
            query = encoder.encode_words(words)
        elif id is not None:
            (entry,) = entries.found(index, [id])
            query = stored_query(index, entry, encoder) or self._encode(encoder, self.read(id))
        else:
            query = self._outputs(encoder, photo, vector)
        return results_for(index, query, k, labels, radius, rerank, look, encoder)

    def suggest_tags(
        self, photo: Photo | None = None, *, vector: Any = None, threshold: float = THRESHOLD
    ) -> list[dict[str, Any]]:
        """Each suggested `label` with its `score`, the likeliest first.

        It needs an encoder that predicts labels, such as one of `label-first`.
        """
        if (photo is None) == (vector is None):
            raise InputError("Give either a photo or `vector`.")
        encoder = self.encoder
        names = encoder.require_labels("Suggesting tags")
        (scores,) = self._outputs(encoder, photo, vector)["label_scores"]
        columns = sorted(np.flatnonzero(suggested(scores, threshold)), key=lambda at: -scores[at])
        return [{"label": names[column], "score": float(scores[column])} for column in columns]

    def entry(self, id: Id) -> Entry:
        """What the index holds about a photo."""
        return entries.found(self.index, [id])[0]

    def path(self, id: Id) -> str | None:
        """Where a photo's file is now, if it can be found."""
        return photo_place(self.index, self.entry(id), self._images)

    def read(self, id: Id) -> bytes:
        """A photo's file."""
        if (path := self.path(id)) is None:
            raise NotIndexedError(
                "This photo's file is not where it was indexed. If the photos have moved, give "
                "their folder with --images, or run `rcdh index` on it."
            )
        try:
            return photo_files.read_photo(path)
        except PhotoError as error:
            raise NotIndexedError(f"This photo cannot be read: {error}.") from None

    def photos(self) -> Collection:
        """All photos with their labels: to train on, to save, or to add to another library."""
        index, ids, paths, labels = self.index, [], [], []
        for entry in index.entries():
            ids.append(str(entry.id))
            labels.append(entry.labels)
            paths.append(photo_place(index, entry, self._images) or (entry.file or [""])[0])
        return entries.as_collection(ids, paths, labels, sorted(set().union(*labels)))

    def _outputs(self, encoder: Encoder, photo: Photo | None, vector: Any) -> Arrays:
        if isinstance(photo, bytes):
            return self._encode(encoder, photo)
        if photo is not None:
            return encoder.encode_photo(photo)
        if len((outputs := encoder.encode_vectors(vector))["code"]) != 1:
            raise InputError("`vector` must be one vector. Search once for each.")
        return outputs

    def _encode(self, encoder: Encoder, data: bytes) -> Arrays:
        encoder.require_photos()
        return encoder.run([photo_files.prepare(data)])
