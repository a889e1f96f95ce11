"""`rk.Library`."""

import filecmp
import os
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.decoding import photo_files
from rcdh_keras.data.loading import load, photos_of
from rcdh_keras.errors import InputError, PhotoError
from rcdh_keras.library import editing, entries, notes, relabelling
from rcdh_keras.library.chances import Chances
from rcdh_keras.library.current import Current
from rcdh_keras.library.editing import Edit
from rcdh_keras.library.entries import NotIndexedError
from rcdh_keras.library.indexing import Changes, update_index
from rcdh_keras.library.lookup import as_result, results_for, stored_query
from rcdh_keras.library.uploads import Uploads
from rcdh_keras.library.word_search import WordSearch, understand
from rcdh_keras.library.words import Understood
from rcdh_keras.library.writer import Writer, new_entry
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.models.tags import THRESHOLD, suggested
from rcdh_keras.search.address import open_index
from rcdh_keras.search.history import History
from rcdh_keras.search.interface import Entry, Id, Index
from rcdh_keras.search.photo_places import photo_place
from rcdh_keras.serving.address import open_encoder

if TYPE_CHECKING:
    import keras

Address = str | os.PathLike[str]
Photo = Address | bytes  # A file, or its content.
_COPIES_TRIED = 50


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
        encoder: "Address | Encoder | keras.Model | None" = None,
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
        self,
        photos: Address | Collection,
        prune: bool = False,
        tags: str | None = None,
        source_wins: bool = False,
    ) -> Changes:
        """Bring the index up to a label file, a folder, a photo or another index.

        The files stay where they are. What people have edited or removed stays so.

        Args:
            prune: Also remove the entries that are not listed, or whose file is gone. Uploads stay.
            tags: How labels shape codes, if the encoder predicts labels: `"all"`, `"some"` or
                `"ignore"`. By default `"all"`, or `"some"` if it was trained on incomplete tags.
            source_wins: Undo those edits and removals, for the photos that are listed.
        """
        photos = photos if isinstance(photos, Collection) else load(photos)
        with self._current.writing() as index:
            self.encoder.require_tag_use(tags or "ignore")
            photos = self._uploads.adopt(photos, index)
            changes = update_index(index, self.encoder, photos, prune, tags, source_wins)
        for removal in notes.removals(photos.carried.notes) if photos.carried else ():
            self._uploads.discard(removal.id)
        return changes

    def upload(self, photo: Photo, labels: Sequence[str] = (), name: str = "") -> str:
        """Add a copy of a photo, which the library keeps. Returns the id that it chose.

        Args:
            name: To show and to search by. By default the file's.
        """
        self.upload_folder()
        name = entries.file_name(name or ("" if isinstance(photo, bytes) else os.fspath(photo)))
        labels, encoder = entries.checked_labels(self.index, labels), self.encoder
        data = photo if isinstance(photo, bytes) else Path(photo).read_bytes()
        outputs = self._encode(encoder, data)
        with self._current.writing() as index:
            index.require_encoder(encoder.id)
            writer = Writer(index, encoder, entries.as_source(index, labels))
            if not len(index):
                index.note({notes.KNOWS_SOURCES: ""})
            id, file = self._uploads.store(data, index)
            try:
                entry = new_entry(id, labels, file, outputs, 0, encoder.usual_tags)
                writer.add(entry.changed(history=History(edited=time.time_ns(), name=name)))
                writer.commit()
            except InputError:
                self._uploads.discard(id)
                raise
        return id

    def relabel(self, id: Id, labels: Sequence[str]) -> list[str]:
        """Replace a photo's labels, without reading it. Returns them as they are stored."""
        with self._current.writing() as index:
            (entry,), labels = entries.found(index, [id]), entries.checked_labels(index, labels)
            relabelling.apply(index, lambda: self.encoder, [editing.to_labels(entry, labels)])
        return labels

    def edit(self, edits: Sequence[Edit]) -> list[Edit]:
        """Add and take off labels of many photos in one write. Returns the edits that undo it."""
        with self._current.writing() as index:
            return relabelling.apply(index, lambda: self.encoder, edits)

    def rename_label(self, old: str, new: str) -> int:
        """Merges the two if `new` exists. Returns how many photos had `old`.

        Sources and the encoder may go on saying `old`.
        """
        with self._current.writing() as index:
            return relabelling.rename(index, lambda: self.encoder, old, new)

    def restore_labels(self) -> int:
        """Bring back the labels that `add` said it replaced. Returns for how many photos."""
        with self._current.writing() as index:
            return relabelling.restore(index, lambda: self.encoder)

    def remove(self, ids: Id | Sequence[Id]) -> int:
        """Remove all of these for good, or none if one is unknown. Only uploads' files go."""
        with self._current.writing() as index:
            found = entries.found(index, [ids] if isinstance(ids, str | int) else ids)
            index.note(notes.removed(found, by_a_person=True))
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
        words: Sequence[str] | Understood = (),
        vector: Any = None,
        k: int | None = None,
        labels: Sequence[str] = (),
        look: float = 0,
        radius: int | None = None,
        rerank: bool = False,
        without: Sequence[str] = (),
    ) -> list[dict[str, Any]]:
        """The `id`, `distance`, `look_distance` and `labels` of the nearest photos, best first.

        Search with a `photo`, an indexed `id` or an embedding; with `words`; or with both. With
        words, each result also says whether it is `likely` to show them.

        Args:
            words: Labels or phrases, or what `understand` made of them. Any guess gives a warning.
            k: How many; by default 10, or all within `radius`.
            labels: Only photos that have all of these.
            look: From 0, the same labels, to 1, looks alike.
            rerank: Reorder a shortlist without hashing.
            without: Labels that the results are not to show.
        """
        photos = sum(query is not None for query in (photo, id, vector))
        if photos > 1 or not (photos or words or without):
            raise InputError("Give one of a photo, `id` and `vector` to search with, or `words`.")
        index, encoder = self._current.both()
        if not (words or without):
            query = self._query(photo, id, vector)
            return results_for(index, query, k, labels, radius, rerank, look, encoder)
        asked = words if isinstance(words, Understood) else self.understand(words, without)
        if asked is not words and asked.doubts():
            warnings.warn(str(asked), stacklevel=2)
        if asked.photos and not (photos or asked.words or asked.without):
            named = [e for e in entries.found(index, asked.photos) if {*labels} <= {*e.labels}]
            return [as_result(0, entry, {}) | {"likely": True} for entry in named[: k or 10]]
        if photos + len(asked.photos) > 1:
            raise InputError(f"Search with one photo at a time. {asked}")
        id = asked.photos[0] if asked.photos else id
        both = self._query(photo, id, vector) if photos or asked.photos else None
        search = WordSearch(index, encoder, asked, both)
        return search.results(k, labels, look=look, radius=radius, rerank=rerank)

    def understand(self, words: Sequence[str] = (), without: Sequence[str] = ()) -> Understood:
        """How `search` reads these labels or phrases, such as `"sunsets, no people"`."""
        return understand(*self._current.both(), words, without)

    def suggest_tags(
        self,
        photo: Photo | None = None,
        *,
        vector: Any = None,
        threshold: float = THRESHOLD,
        id: Id | None = None,
    ) -> list[dict[str, Any]]:
        """Each suggested `label` with its `score`, the likeliest first.

        It needs an encoder that predicts labels, such as one of `label-first`. For an indexed `id`,
        the labels that it has, or that were rejected, are left out.
        """
        if sum(query is not None for query in (photo, id, vector)) != 1:
            raise InputError("Give one of a photo, `id` and `vector`.")
        index, encoder = self._current.both()
        names = Chances(index, encoder.require_labels("Suggesting tags")).names
        (scores,) = self._query(photo, id, vector)["label_scores"]
        said = [] if id is None else [*(entry := self.entry(id)).labels, *entry.absent_labels]
        tags: dict[str, float] = {}
        for at in sorted(np.flatnonzero(suggested(scores, threshold)), key=lambda at: -scores[at]):
            tags.setdefault(names[at], float(scores[at]))
        return [{"label": name, "score": tags[name]} for name in tags if name not in said]

    def copy_of(self, id: Id) -> Id | None:
        """Another photo whose file has the same content, if one is among its nearest."""
        look, own = float(bool(self.index.look_bits)), self.path(id)
        for result in self.search(id=id, k=_COPIES_TRIED, look=look) if own else ():
            other = None if str(result["id"]) == str(id) else self.path(result["id"])
            if own and other and filecmp.cmp(own, other, shallow=False):
                return cast(Id, result["id"])
        return None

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
        return photos_of(self.index, self._images)

    def _query(self, photo: Photo | None, id: Id | None, vector: Any) -> Arrays:
        index, encoder = self._current.both()
        if id is None:
            return self._outputs(encoder, photo, vector)
        (entry,) = entries.found(index, [id])
        return stored_query(index, entry, encoder) or self._encode(encoder, self.read(id))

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
