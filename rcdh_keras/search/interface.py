"""What the local index and Milvus have in common."""

import abc
import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rcdh_keras.codes import MAX_BITS, code_bytes
from rcdh_keras.errors import InputError, require_integer, require_number
from rcdh_keras.search.additions import Additions, Labels, as_arguments, id_array
from rcdh_keras.search.codes import Look, checked, checked_vectors
from rcdh_keras.search.entry import (
    EncoderRecord,
    Entry,
    History,
    Id,
    PhotoFile,
    Prediction,
    name_key,
)
from rcdh_keras.search.text_codes.coder import TextCoder

Matches = tuple[np.ndarray, np.ndarray]  # Distances and ids.
# Keys of `notes`. After the first comes a catalogue's name, and its text is a revision.
FOLLOWS, LAST_WRITER, WAITING = "follows ", "follows last", "follows but for"
_ENTRIES_A_STEP = 10_000


class Index(abc.ABC):
    """Codes with ids, searched exactly by Hamming distance. `rk.open_index` gives one.

    Attributes:
        bits: The code length.
        look_bits: The length of its look codes, or 0.
        text_width: The width of the image vectors that `search_text` compares with, or 0.
        text_coder: What shortens those to text codes, once it is fitted.
        encoder: The `id` and `location` of the encoder that made the codes, if that is known.
        label_names: The labels of its entries.
        notes: Texts by key. A library notes there how far the index has followed its catalogue.
    """

    def __init__(self, bits: int) -> None:
        self.bits = require_integer("bits", bits, 1, MAX_BITS)
        self.look_bits = 0  # Until a look code is added.
        self.text_width = 0
        self.text_coder: TextCoder | None = None
        self.encoder: EncoderRecord | None = None
        self.label_names: list[str] = []
        self._numbered: tuple[list[str], dict[str, int]] = [], {}
        self.notes: Mapping[str, str] = {}
        self._integer_ids: bool | None = None
        self._is_following = self._is_growing = False

    def add(
        self,
        codes: Any,
        ids: Any,
        labels: Labels | None = None,
        files: Sequence[PhotoFile] | None = None,
        look_codes: Any = None,
        predictions: Sequence[Prediction] | None = None,
        query_codes: Any = None,
        histories: Sequence[History | None] | None = None,
        text_codes: Any = None,
    ) -> None:
        """Add codes. An id that is already there is replaced, and counts as inserted now.

        Args:
            codes: Packed, uint8 `[n, ceil(bits / 8)]`.
            ids: `n` strings or `n` integers; an index holds one kind.
            labels: For each code, the names of its labels.
            files: For each code, where its photo lies.
            look_codes: Packed, uint8 `[n, bytes]`, of one length in an index.
            predictions: For each code, the label scores that the encoder gave its photo.
            query_codes: Packed like `codes`, for a search by id where the two differ.
            histories: For each code, what a library remembers of its labels.
            text_codes: For `search_text`: an encoder's `image_vector`, or what `get` gave.
        """
        codes, ids = checked(codes, self.bits), self.checked_ids(ids)
        look_codes = None if look_codes is None else self._checked_look_codes(look_codes)
        queries = None if query_codes is None else checked(query_codes, self.bits, "query_codes")
        texts = None if text_codes is None else self._checked_text_codes(np.asarray(text_codes))
        added = Additions(
            codes, ids, labels, files, look_codes, predictions, queries, histories, texts
        )
        added.check()
        if len(ids):
            self._note_a_stranger()
            self._add(added)

    def put(self, entries: Iterable[Entry]) -> None:
        """`add`, for entries as `get` gives them."""
        for arguments in as_arguments(entries):
            self.add(*arguments)

    def search(
        self,
        codes: Any,
        k: int = 10,
        labels: Sequence[str] = (),
        embeddings: Any = None,
        shortlist: int | None = None,
        look_codes: Any = None,
        look: float = 0,
    ) -> Matches:
        """The `k` nearest to each query: `(distances, ids)`, both `[queries, k]`.

        There are fewer than `k` columns if fewer entries exist or pass the filter.

        Args:
            codes: The queries' packed codes.
            labels: Return only entries that have all of these labels.
            embeddings: The queries' relaxed codes `[queries, bits]`. If given, a shortlist is
                ranked again by its product with them, so distances no longer always rise.
            shortlist: How many to rank again; by default `4 * k`. Longer is slower.
            look_codes: The queries' look codes. They order ties, if the index has look codes.
            look: From 0 to 1. Ranks by `(1 - look) * distance / bits + look * look_distance /
                look_bits`, so higher puts look-alikes before photos with the same labels.
        """
        queries, k = checked(codes, self.bits), require_integer("k", k, 1)
        labels, looks = self._checked_labels(labels), self._look(len(queries), look_codes, look)
        if embeddings is None:
            return self._nearest(queries, k, labels, looks)
        if look:
            raise InputError("Ranking again would undo the look weight. Drop --rerank or --look.")
        embeddings = np.atleast_2d(np.asarray(embeddings, np.float32))
        if embeddings.shape != (len(queries), self.bits):
            raise InputError(
                f"`embeddings` must have shape {(len(queries), self.bits)}. "
                f"Received: {embeddings.shape}"
            )
        length = require_integer("shortlist", 4 * k if shortlist is None else shortlist, k)
        distances, ids, found = self._shortlist(queries, length, labels, looks)
        scores = np.empty(distances.shape, np.float32)
        for row, embedding in enumerate(embeddings):
            ones = np.unpackbits(found[row], axis=1, count=self.bits)
            scores[row] = (ones * embedding).sum(axis=1)  # Ranks as the product with signs does.
        best = np.argsort(-scores, axis=1, kind="stable")[:, :k]
        return np.take_along_axis(distances, best, 1), np.take_along_axis(ids, best, 1)

    def search_radius(
        self,
        codes: Any,
        radius: int,
        labels: Sequence[str] = (),
        look_codes: Any = None,
        look: float = 0,
    ) -> list[Matches]:
        """For each query, `(distances, ids)` of all within `radius`, ranked as `search` does."""
        radius, labels = require_integer("radius", radius, 0), self._checked_labels(labels)
        queries = checked(codes, self.bits)
        return self._within(queries, radius, labels, self._look(len(queries), look_codes, look))

    def search_text(
        self, vector: Any, k: int = 10, labels: Sequence[str] = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `k` entries whose image vectors best match one vector: `(cosines, ids)`, both `[k]`.

        Args:
            vector: From `Encoder.encode_text`, or a photo's `image_vector`.
            labels: Return only entries that have all of these labels.
        """
        k, labels = require_integer("k", k, 1), self._checked_labels(labels)
        if not self.text_width and not len(self):
            return np.zeros(0, np.float32), np.zeros(0, self._id_dtype)
        self.require_text_codes()
        vectors = checked_vectors(vector, self.text_width, "vector")
        if len(vectors) != 1:
            raise InputError("`vector` must be one vector. Search once for each.")
        return self._best_for(vectors[0], k, labels)

    def require_text_codes(self) -> None:
        if not self.text_width and len(self):
            raise InputError(
                "This index has no text codes, so it cannot answer free text. Build one with "
                "`rcdh index siglip2_base PHOTOS --out INDEX`."
            )

    def text_count(self) -> int:
        """How many entries `search_text` can find."""
        return 0

    def _best_for(self, vector: np.ndarray, k: int, labels: list[str]) -> Matches:
        raise NotImplementedError

    def named(self, name: str) -> list[Entry]:
        """The entries whose file is called so, in any case, with or without its extension."""
        name = name.casefold()
        found = self._with_name_keys([*{name, name_key(name)}])
        return [entry for entry in found if name in (entry.name.casefold(), name_key(entry.name))]

    def _with_name_keys(self, keys: list[str]) -> Iterator[Entry]:
        """At least the entries whose `name` has one of these keys."""
        return self.entries()

    @property
    def label_numbers_by_name(self) -> Mapping[str, int]:
        """Each one's place in `label_names`."""
        names, numbers = self._numbered
        if names is not self.label_names or len(numbers) != len(names):
            names = self.label_names
            self._numbered = names, (numbers := {name: at for at, name in enumerate(names)})
        return numbers

    def require_encoder(self, encoder_id: str) -> None:
        """Refuse an encoder whose codes cannot be compared with the stored ones."""
        if self.encoder is not None and self.encoder.id != encoder_id:
            where = self.encoder.location or "a model in memory"
            raise InputError(
                f"The index was made by encoder {self.encoder.id[:12]} ({where}), "
                f"and this one is {encoder_id[:12]}. Use that encoder or version, or build a new "
                "index with `rcdh index`."
            )

    @property
    def place(self) -> Path | None:
        """Its folder or file, if it lies on this machine."""
        return None

    @property
    def own_folder(self) -> Path | None:
        """A folder that belongs to this index alone and moves with it, if it has one."""
        return None

    def without_unsaved(self) -> "Index":
        """The index as it is stored, after a write has failed."""
        return self

    def compact(self) -> None:  # noqa: B027
        """Join what was added in parts, which makes searches faster."""

    def takes_id(self, id: Id) -> bool:
        """Whether it is of this index's kind: a string, or an integer."""
        return self._integer_ids in (None, not isinstance(id, str))

    def verify(self) -> None:  # noqa: B027
        """Raise an `InputError` that names any of its files that is damaged."""

    @contextlib.contextmanager
    def following(self, is_growing: bool = False) -> Iterator[None]:
        """The changes in the block come from a catalogue, which need not take them in.

        Args:
            is_growing: Many more will come, and then `compact`. What that would undo can wait.
        """
        self._is_following, self._is_growing = True, is_growing
        try:
            yield
        finally:
            self._is_following = self._is_growing = False

    def _note_a_stranger(self) -> None:
        if LAST_WRITER in self.notes and not self._is_following:
            self.note({LAST_WRITER: None})

    def entries(self) -> Iterator[Entry]:
        """All of them."""
        ids = self.browse(0, len(self))
        for start in range(0, len(ids), _ENTRIES_A_STEP):
            yield from filter(None, self.get(ids[start : start + _ENTRIES_A_STEP]))

    def with_files(self, files: Iterable[PhotoFile]) -> list[Entry]:
        """The entries whose file has one of the marks of `files`."""
        marks = {mark for file in files for mark in file.marks()}
        found = self._with_marks(list(marks)) if marks else ()
        return list({e.id: e for e in found if e.file and marks & {*e.file.marks()}}.values())

    def label_counts(self, labels: Sequence[str] = ()) -> dict[str, int]:
        """Among the entries with all of `labels`, how many have each label. Empty if not known."""
        return {}

    def untagged(self, start: int, count: int) -> list[Id]:
        """A page of the ids that have no label."""
        ids = (entry.id for entry in self.entries() if not entry.labels)
        return list(itertools.islice(ids, start, start + count))

    def untagged_count(self) -> int:
        """How many entries have no label."""
        return len(self.untagged(0, len(self)))

    def note(self, changes: Mapping[str, str | None]) -> None:
        """Change `notes`; None takes a key out. Like any change, it lasts after `commit`."""
        merged = {**self.notes, **changes}
        self.notes = {key: text for key, text in merged.items() if text is not None}

    def _with_marks(self, marks: list[str]) -> Iterator[Entry]:
        """At least the entries whose file has one of these."""
        return self.entries()

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def remove(self, ids: Any) -> int:
        """Remove these ids, passing over unknown ones. Returns how many were removed."""

    @abc.abstractmethod
    def get(self, ids: Any) -> list[Entry | None]:
        """Each id's entry, or None."""

    @abc.abstractmethod
    def browse(self, start: int, count: int, labels: Sequence[str] = ()) -> list[Id]:
        """A page of the ids that have all of `labels`."""

    def among(self, ids: Sequence[Id]) -> "Index":
        """An index of just these entries, to search and to browse."""
        raise InputError(f"{type(self).__name__} can filter by labels alone.")

    @abc.abstractmethod
    def commit(self) -> None:
        """Make all changes last, in the place where the index was opened."""

    @abc.abstractmethod
    def latest(self) -> "Index":
        """The index as it is stored now."""

    @abc.abstractmethod
    def _add(self, added: Additions) -> None: ...

    def _nearest(
        self, queries: np.ndarray, k: int, labels: list[str], look: Look | None
    ) -> Matches:
        return self._shortlist(queries, k, labels, look)[:2]

    @abc.abstractmethod
    def _shortlist(
        self, queries: np.ndarray, k: int, labels: list[str], look: Look | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`_nearest`, and the codes that it found."""

    @abc.abstractmethod
    def _within(
        self, queries: np.ndarray, radius: int, labels: list[str], look: Look | None
    ) -> list[Matches]: ...

    @property
    def _id_dtype(self) -> Any:
        return np.int64 if self._integer_ids else object

    @property
    def _code_bytes(self) -> int:
        return code_bytes(self.bits)

    def _checked_look_codes(self, look_codes: Any) -> np.ndarray:
        return checked(look_codes, self.look_bits or None, "look_codes")

    def _checked_text_codes(self, text_codes: np.ndarray) -> np.ndarray:
        if text_codes.dtype != np.uint8:
            return checked_vectors(text_codes, self.text_width, "text_codes")
        if not self.text_coder or text_codes.shape[1:] != (self.text_coder.code_bytes,):
            raise InputError("These text codes are another index's. Give the image vectors.")
        return text_codes

    def _look(self, queries: int, look_codes: Any, weight: float) -> Look | None:
        weight = require_number("look", weight, 0, 1)
        if weight and (look_codes is None or (not self.look_bits and len(self))):
            raise InputError(
                f"A look weight needs look codes, and the {'query' if self.look_bits else 'index'} "
                "has none. Encoders from `rcdh train` give them for photos; after model.fit, call "
                "model.fit_look(photos) before you export and index."
            )
        if look_codes is None or not self.look_bits:
            return None
        look_codes = self._checked_look_codes(look_codes)
        if len(look_codes) != queries:
            raise InputError(
                f"{queries} codes need as many look_codes. Received: {len(look_codes)}"
            )
        return Look(look_codes, weight)

    def checked_ids(self, ids: Any) -> np.ndarray:
        """An int64 array, or an object array of strings."""
        array = id_array(ids)
        if len(array) and self._integer_ids not in (None, array.dtype != object):
            kind = "integers" if self._integer_ids else "strings"
            raise InputError(f"The ids of this index are {kind}. Received: {array[:1].tolist()}")
        return array

    def _checked_labels(self, labels: Sequence[str]) -> list[str]:
        labels = [labels] if isinstance(labels, str) else list(labels)
        for label in labels:
            if label not in self.label_names:
                known = ", ".join(self.label_names[:20]) or "none"
                raise InputError(f"The index has no label {label!r}. Its labels: {known}")
        return labels
