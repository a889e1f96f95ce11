"""`rk.Library`."""

import contextlib
import filecmp
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.decoding import photo_files
from rcdh_keras.data.long_lists import LongList, load
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.encoding.opening import open_encoder
from rcdh_keras.errors import InputError, PhotoError, require_integer
from rcdh_keras.library import contents, corrections, entries, homes
from rcdh_keras.library.catalogue import disk, history
from rcdh_keras.library.catalogue.filters import Day, Filter
from rcdh_keras.library.catalogue.history import Edit
from rcdh_keras.library.current import Current
from rcdh_keras.library.entries import NotIndexedError
from rcdh_keras.library.indexing import filling, updating
from rcdh_keras.library.indexing.changes import Changes
from rcdh_keras.library.query import questions
from rcdh_keras.library.query.browsing import Gallery, narrowed
from rcdh_keras.library.query.lookup import (
    as_result,
    find_entry,
    matched,
    results_for,
    stored_query,
)
from rcdh_keras.library.query.parser import Understood, understand
from rcdh_keras.library.query.word_search import Ranking, WordSearch
from rcdh_keras.library.sidecars import exporting
from rcdh_keras.library.store import DryRunStore, Store
from rcdh_keras.models.tags import THRESHOLD
from rcdh_keras.search import notes
from rcdh_keras.search.address import Address
from rcdh_keras.search.entry import Entry, Id
from rcdh_keras.search.in_folder.shards import Shards
from rcdh_keras.search.interface import Index
from rcdh_keras.search.photo_places import photo_place
from rcdh_keras.workers.choice import use_workers

if TYPE_CHECKING:
    import distributed
    import keras

Photo = Address | bytes  # A file, or its content.
_COPIES_TRIED = 50


class Library:
    """An index with its encoder, and the catalogue that keeps what people have said of its photos.

    A change is on disk when its call returns. Any thread may call, and other processes' changes
    show within a second. A change with a `key` of your choice is made only once, however often it
    is asked for.

    Args:
        index: A folder or a Milvus address. With `encoder`, a missing one is begun. A list of
            folders is searched as one, and cannot be changed.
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
        index: Address | Sequence[Address] | Index,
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
        bits = opened.bits if opened else None
        held = index if isinstance(index, Index) else homes.opened(index, bits)
        if opened and isinstance(held, Index):
            opened = matched(held, opened)
        self._current = Current(held, opened, address)
        self._store = Store(self._current, self._images)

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
        if isinstance(index := self._current.held, Shards):
            index.refuse_changes()
        return self._store.uploads.folder()

    def add(
        self,
        photos: Address | Collection | LongList,
        prune: bool = False,
        tags: str | None = None,
        source_wins: bool = False,
        *,
        dry_run: bool = False,
        text_bytes: int | None = None,
        text_coder: Address | None = None,
        client: "distributed.Client | None" = None,
    ) -> Changes:
        """Bring the index up to a label file, a folder, a photo or another index.

        The files stay where they are. What people have edited or removed stays so.

        Args:
            prune: Also take out the photos of this source, or in its folder, that it does not list
                or whose file is gone. Uploads stay, and edits come back with their photos.
            tags: How labels shape codes, if the encoder predicts labels: `"all"`, `"some"` or
                `"ignore"`. It is remembered. At first each photo gets `"all"` or `"some"`, by how
                complete its tags look.
            source_wins: Undo those edits and removals, for the photos that are listed.
            dry_run: Only say what would change.
            text_bytes: The size of a photo's text code, from 12 to 256; at first 100. It cannot
                change once the index has 500 photos.
            text_coder: An index whose text coder this one takes, so that the two can be merged.
            client: Of a Dask cluster, whose workers then read and encode the photos.
        """
        store, options = self._writable(dry_run), (prune, tags, source_wins, text_bytes, text_coder)
        with use_workers(client):
            if isinstance(photos, Collection | LongList):
                return filling.add(store, self.encoder, photos, *options)
            with homes.remembering(self._current.held, not dry_run):
                return filling.add(store, self.encoder, load(photos), *options)

    def update(
        self,
        prune: bool = False,
        dry_run: bool = False,
        *,
        take_over: bool = False,
        client: "distributed.Client | None" = None,
    ) -> Changes:
        """Repair what is damaged, and read again every folder and label file that was added.

        Photos whose file is gone are taken out. A source that is offline is left as it is.

        Args:
            prune: Also take out those that no source lists any more.
            dry_run: Only say what would change.
            take_over: Write to a Milvus collection from here on, in place of another machine.
            client: As for `add`.
        """
        if take_over and not dry_run:
            self._store.take_over()
        with use_workers(client), homes.remembering(self._current.held, not dry_run):
            return updating.update(self._writable(dry_run), prune)

    def upload(
        self, photo: Photo, labels: Sequence[str] = (), name: str = "", *, key: str | None = None
    ) -> str:
        """Add a copy of a photo, which the library keeps. Returns the id that it chose.

        Args:
            name: To show and to search by. By default the file's.
        """
        self.upload_folder()
        name = entries.file_name(name or ("" if isinstance(photo, bytes) else os.fspath(photo)))
        self._writable()
        labels, encoder = entries.checked_labels(self.index, labels), self.encoder
        data = photo if isinstance(photo, bytes) else Path(photo).read_bytes()
        outputs = self._encode(encoder, data)
        return corrections.upload(self._store, encoder, data, outputs, labels, name, key)

    def relabel(self, id: Id, labels: Sequence[str]) -> list[str]:
        """Replace a photo's labels, without reading it. Returns them as they are stored."""
        return corrections.relabel(self._store, id, labels)

    def edit(self, edits: Sequence[Edit], *, key: str | None = None) -> list[Edit]:
        """Add and take off labels of many photos in one write. Returns the edits that undo it."""
        return corrections.edit(self._store, edits, key)

    def rename_label(self, old: str, new: str) -> int:
        """Merges the two if `new` exists. Returns how many photos had `old`.

        Sources and the encoder may go on saying `old`.
        """
        return corrections.rename(self._store, old, new)

    def restore_labels(self) -> int:
        """Restore the labels that a label file overwrote. Returns for how many photos."""
        return self._store.change(lambda catalogue, _: history.restore_overruled(catalogue))

    def hand_over(self, ids: Id | Sequence[Id]) -> None:
        """Give these photos the edits of the pictures that lay at their paths before them.

        That is for a file that was changed so much that `update` took it for another picture.
        """
        corrections.hand_over(self._store, [ids] if isinstance(ids, str | int) else ids)

    def remove(self, ids: Id | Sequence[Id], *, key: str | None = None) -> int:
        """Remove all of these, or none if one is unknown. They stay out until it is undone."""
        return corrections.remove(self._store, [ids] if isinstance(ids, str | int) else ids, key)

    def changes(self, count: int = 20, removals: bool = False) -> list[dict[str, Any]]:
        """The log, newest first; or only the `removals` that stand.

        Each has its `number`, `time`, `what`, `labels` and first `photos`, and if it is `undone`.
        """
        with self._store.reading(with_photos=False) as catalogue:
            return history.recent(catalogue, require_integer("count", count, 1, 2**31), removals)

    def undo(self, number: int | None = None, *, key: str | None = None) -> dict[str, Any]:
        """Undo one of the `changes`, and return it. By default the last that a person made."""
        return corrections.undo(self._store, number, key)

    def write_xmp(self, suggested: bool = False, dry_run: bool = False) -> list[Path]:
        """Write each photo's labels to its XMP sidecars. Returns the sidecars that changed.

        Args:
            suggested: Also write the tags that the encoder suggests.
            dry_run: Only say which would change.
        """

        def suggest(id: Id) -> list[str]:
            return [tag["label"] for tag in self.suggest_tags(id=id)]

        if suggested:
            self.encoder.require_labels("Suggesting tags")
        return exporting.write_sidecars(self._writable(dry_run), suggest if suggested else None)

    def search(
        self,
        photo: Photo | None = None,
        *,
        id: Id | None = None,
        text: str | None = None,
        words: Sequence[str] | Understood = (),
        vector: Any = None,
        k: int | None = None,
        labels: Sequence[str] = (),
        look: float = 0,
        radius: int | None = None,
        rerank: bool = False,
        without: Sequence[str] = (),
        folder: Address | None = None,
        taken_from: Day | None = None,
        taken_until: Day | None = None,
        rating: int | None = None,
    ) -> list[dict[str, Any]]:
        """The `id`, `distance`, `look_distance` and `labels` of the nearest photos, best first.

        Search with a `photo`, an indexed `id` or an embedding; with `text` or `words`; or with
        both. Each result of words also says whether it is `likely` to show them. With filters
        alone, it lists the photos that pass them, without distances.

        Args:
            text: What a person types: labels, or with a text tower any sentence.
            words: Several such texts, or what `understand` made of them. Any guess gives a warning.
            k: How many; by default 10, or all within `radius`.
            labels: Only photos that have all of these. A parent label stands for its children too.
            look: From 0, the same labels, to 1, looks alike.
            rerank: Reorder a shortlist without hashing.
            without: Labels that the results are not to show.
            folder: Only photos under this path, or under folders of this name.
            taken_from: Only those taken in or after this year, month or day, like `"2024-05"`.
            taken_until: Only those taken in or before it.
            rating: Only those with at least so many stars.
        """
        if text is not None:
            if isinstance(words, Understood):
                raise InputError("Give either `text` or what `understand` made of it.")
            words = [text, *([words] if isinstance(words, str) else words)]
        photos = sum(query is not None for query in (photo, id, vector))
        filters = Filter(folder, taken_from, taken_until, rating)
        if photos > 1 or not (photos or words or without or labels or filters.is_given()):
            raise InputError(
                "Give one of a photo, `id` and `vector` to search with, `text`, or a filter."
            )
        if notice := notes.waiting_notice(self.index.notes):
            warnings.warn(notice, stacklevel=2)
        if not (photos or words or without):
            return self.browse(0, require_integer("k", k or 10, 1), labels, **filters._asdict())
        whole, encoder = self._current.both()
        index, labels = narrowed(self._store, whole, labels, filters)
        if not (words or without):
            if encoder.is_trained or radius is not None or look:
                query = self._query(whole, encoder, photo, id, vector)
                return results_for(index, query, k, labels, radius, rerank, look, encoder)
            words = Understood()
        asked = words if isinstance(words, Understood) else self.understand(words, without)
        if asked is not words and asked.doubts():
            warnings.warn(str(asked), stacklevel=2)
        if asked.photos and not (photos or asked.words or asked.without):
            named = [e for e in index.get(asked.photos) if e and {*labels} <= {*e.labels}]
            return [as_result(0, entry, {}) | {"likely": True} for entry in named[: k or 10]]
        if photos + len(asked.photos) > 1:
            raise InputError(f"Search with one photo at a time. {asked}")
        id = asked.photos[0] if asked.photos else id
        both = self._query(whole, encoder, photo, id, vector) if photos or asked.photos else None
        search = WordSearch(index, encoder, asked, both, whole)
        count = None if k is None else require_integer("k", k, 0)
        return search.results(count, labels, Ranking(look, radius, rerank))

    def browse(
        self,
        start: int,
        count: int,
        labels: Sequence[str] = (),
        untagged: bool = False,
        **filters: Any,
    ) -> list[dict[str, Any]]:
        """A page of the photos that pass `search`'s filters, or of those without labels."""
        return Gallery(self._store, labels, untagged, Filter(**filters)).at(start, count)

    def label_counts(self) -> tuple[dict[str, int], int, int]:
        """How many photos have each label, how many have none, and how many there are."""
        return contents.label_counts(self._store)

    def understand(self, words: Sequence[str] = (), without: Sequence[str] = ()) -> Understood:
        """How `search` reads these labels or texts, such as `"sunsets, no people"`."""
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

        It needs an encoder that predicts labels, such as one of `label-first`, or a text tower,
        which judges the library's other labels by their names. For an indexed `id`, the labels that
        it has, or that were rejected, are left out.
        """
        if sum(query is not None for query in (photo, id, vector)) != 1:
            raise InputError("Give one of a photo, `id` and `vector`.")
        index, encoder = self._current.both()
        if not encoder.text_width:
            encoder.require_labels("Suggesting tags")
        outputs = self._query(index, encoder, photo, id, vector)
        tags = questions.suggestions(index, encoder, outputs, threshold)
        said = [] if id is None else [*(entry := self.entry(id)).labels, *entry.absent_labels]
        return [{"label": name, "score": tags[name]} for name in tags if name not in said]

    def questions(self, count: int = 20, labels: Sequence[str] = ()) -> list[dict[str, Any]]:
        """What to ask the owner next: each `id` with a `label` and its `score`, the best first.

        Answer with `edit`: `add` for yes and `remove` for no. What has been answered is not asked.

        Args:
            labels: Ask only about these. With a text tower they can be new to the library.
        """
        wanted = entries.checked_labels(self.index, [labels] if isinstance(labels, str) else labels)
        return questions.chosen(*self._current.both(), require_integer("count", count, 1), wanted)

    def copy_of(self, id: Id) -> Id | None:
        """Another photo whose file has the same content, if one is among its nearest."""
        look, own = float(bool(self.index.look_bits)), self.path(id)
        nearest = self.search(id=id, k=_COPIES_TRIED, look=look) if own else ()
        others: list[Id] = [one["id"] for one in nearest if str(one["id"]) != str(id)]
        for other in others:
            (path,) = self.paths([other])  # One by one, since a copy is usually the first.
            with contextlib.suppress(OSError):  # It has just moved, or cannot be read.
                if own and path and filecmp.cmp(own, path, shallow=False):
                    return other
        return None

    def entry(self, id: Id) -> Entry:
        """What the index holds about a photo."""
        return entries.found(self.index, [id])[0]

    def path(self, id: Id) -> str | None:
        """Where a photo's file is now, if it can be found."""
        return photo_place(self.index, self.entry(id), self._images)

    def paths(self, ids: Sequence[Id]) -> list[str | None]:
        """As `path`, for a search's results. One that has been removed since then has None."""
        index, ids = self.index, [ids] if isinstance(ids, str) else ids
        found = (find_entry(index, str(id)) for id in ids)
        return [photo_place(index, entry, self._images) if entry else None for entry in found]

    def read(self, id: Id) -> bytes:
        """A photo's file."""
        if (path := self.path(id)) is None:
            raise NotIndexedError(
                "This photo's file is not where it was indexed. If the photos have moved, give "
                "their folder with --images, or run `rcdh index` on it."
            )
        if self._store.leads_out(self.entry(id), path):
            raise NotIndexedError(f"This photo is not read, since {disk.LEADS_OUT}.")
        try:
            return photo_files.read_photo(path)
        except PhotoError as error:
            raise NotIndexedError(f"This photo cannot be read: {error}.") from None

    def photos(self) -> Collection:
        """All photos with their labels: to train on, to save, or to add to another library."""
        return contents.photos(self._store)

    def _writable(self, dry_run: bool = False) -> Store:
        if dry_run:
            return DryRunStore(self._store)
        if isinstance(self._current.held, str):
            self._store.verify()  # Only then can its encoder be found.
        return self._store

    def _query(
        self, index: Index, encoder: Encoder, photo: Photo | None, id: Id | None, vector: Any
    ) -> Arrays:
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
