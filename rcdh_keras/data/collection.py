"""Photos and their labels."""

import dataclasses
import functools
import itertools
import json
import os
import warnings
from collections.abc import Container, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from rcdh_keras.data import spreadsheets
from rcdh_keras.data.decoding import checking, photo_files
from rcdh_keras.data.decoding.conventions import Size, checked_size
from rcdh_keras.data.labelling.labels import (
    NOBODY,
    UNKNOWN,
    LabelStates,
    Said,
    Shares,
    Sparse,
    dense,
    from_pairs,
    multi_hot,
    said_in,
)
from rcdh_keras.data.readers.source import Account
from rcdh_keras.data.vector_files import as_vectors
from rcdh_keras.data.vectors import Vectors, require_width
from rcdh_keras.errors import InputError, require_integer


def positional_names(count: int) -> list[str]:
    """Stand-in names for columns that a file does not name."""
    return [f"column_{number}" for number in range(count)]


def is_positional(names: list[str]) -> bool:
    return bool(names) and names == positional_names(len(names))


class Origin(NamedTuple):
    source: str  # Empty for a file of vectors alone.
    options: dict[str, Any]  # Those that were given, with absolute paths.
    time: int = 0  # When the reading began, in nanoseconds since 1970.
    folders_read: frozenset[str] = frozenset()  # Those of all label files.
    choices: Mapping[str, str] = {}  # What the readers decided by themselves.

    def read_by(self, account: Account) -> Self:
        folders = frozenset(map(os.path.dirname, account.files))
        return self._replace(folders_read=folders, choices=account.choices)


class _DenseOnDemand:
    """Holds labels as they are given. Reading them makes them dense for good, so edits last."""

    def __get__(self, photos: Any, owner: Any = None) -> np.ndarray:
        if photos is None:
            raise AttributeError("labels")  # Tells the dataclass that there is no default.
        photos._labels = dense(photos._labels)
        return photos._labels

    def __set__(self, photos: Any, labels: Any) -> None:
        photos._labels = labels


@dataclasses.dataclass(eq=False, repr=False)
class Collection:
    """Photos and their labels. `rk.data.load` makes one from a file.

    Args:
        ids: One name a photo, as the label file gives it. Searches return these.
        paths: Where each photo's file lies.
        labels: Multi-hot `[photos, labels]`, a SciPy sparse matrix, or class numbers. In an array,
            -1 is unknown. The attribute is dense uint8, 1 for each tag and else 0; `sparse_labels`
            takes far less room, and `label_states` tells no from unknown.
        label_names: One name a column.
        vectors: Embeddings that stand in for the photos; `with_vectors` sets them.
        reading: How `rk.data.load` read the source, in words.
        unstated: The ids whose labels the source leaves open or only suggests, by a folder's name.
            An index keeps the labels that it has for them.
        passed_over: The files, folders, columns and flags that `rk.data.load` did not use, by kind.
        unknown: The ids that nobody has tagged. They stay out of scores. Any other photo without
            labels is taken to show none of them.
        carried: From an index, the way to its edits and removals, which go on into the next one.
        label_paths: For each label that has parents, its levels from the top down.
        said: By id, the labels that were rejected or left open, and where its tags are from.
        suggested_by: The id of the encoder, if the labels are its guesses.

    Attributes:
        origin: How `rk.data.load` read exactly these photos, so that a library can do so again.
    """

    ids: list[str]
    paths: list[str]
    labels: _DenseOnDemand = _DenseOnDemand()
    label_names: list[str]  # type: ignore[misc]
    vectors: Vectors | None = None
    reading: str = ""
    unstated: frozenset[str] = frozenset()
    passed_over: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    unknown: frozenset[str] = frozenset()
    carried: Any = None
    label_paths: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    said: dict[str, Said] = dataclasses.field(default_factory=dict)
    suggested_by: str = ""
    origin: Origin | None = dataclasses.field(default=None, init=False)

    def __post_init__(self) -> None:
        (labels,) = multi_hot(vars(self)["_labels"], width=len(self.label_names))
        self.paths = [os.fspath(path) for path in self.paths]
        expected = (len(self.ids), len(self.label_names))
        if labels.shape != expected or len(self.paths) != len(self.ids):
            raise InputError(
                f"{expected[0]} ids and {expected[1]} label names need as many paths, and labels "
                f"of shape {expected}. Received {len(self.paths)} paths and {labels.shape}."
            )
        if labels.size and labels.dtype.kind in "if" and labels.min() < 0:
            labels = self._without_marks(dense(labels))
        self._labels: Any = (
            Sparse(labels != 0, dtype=np.uint8)
            if sparse.issparse(labels)
            else labels.astype(np.uint8, copy=False)
        )

    def _without_marks(self, labels: np.ndarray) -> np.ndarray:
        if len(wrong := labels[(labels < 0) & (labels != UNKNOWN)]):
            raise InputError(f"A label must be 1, 0, or -1 for unknown. Received: {wrong[0]:g}")
        said = said_in(labels, self.label_names)
        self.said = self.said | {self.ids[row]: one for row, one in said.items()}
        tags, open = labels > 0, [row for row in said if said[row].tagger == NOBODY]
        self.unknown |= {self.ids[row] for row in open if not tags[row].any()}
        return np.asarray(tags)

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"<Collection of {len(self):,} photos with {self.num_labels:,} labels>"

    @property
    def num_labels(self) -> int:
        """The number of label columns."""
        return len(self.label_names)

    @property
    def sparse_labels(self) -> Sparse:
        """`labels` as a SciPy sparse matrix."""
        return Sparse(self._labels)

    def labelled(self) -> np.ndarray:
        """For each photo, whether it has a label."""
        return np.diff(self.sparse_labels.indptr) > 0

    def known(self) -> np.ndarray:
        """For each photo, whether it has a label or is known to have none."""
        known = self.labelled()
        known[~known] = [self.ids[row] not in self.unknown for row in np.flatnonzero(~known)]
        return known

    def without_unknown(self) -> Self:
        """The photos that are `known`."""
        known = self.known()
        return self if known.all() else self.subset(known)

    def label_states(self) -> np.ndarray:
        """int8 `[photos, labels]`: 1 for yes, 0 for no and -1 for unknown."""
        return states_of(self)[:].astype(np.int8)

    def labels_of(self, row: int) -> list[str]:
        """The names of one photo's labels."""
        labels = self._labels
        if isinstance(labels, np.ndarray):
            columns = np.flatnonzero(labels[row])
        else:
            row = range(len(self))[row]
            columns = labels.indices[labels.indptr[row] : labels.indptr[row + 1]]
        return [self.label_names[column] for column in sorted(columns.tolist())]

    def subset(self, rows: Any) -> Self:
        """The photos that a NumPy index (positions, a mask or a slice) picks, in that order."""
        picked = np.arange(len(self))[rows]
        return dataclasses.replace(
            self,
            ids=[self.ids[row] for row in picked.tolist()],
            paths=[self.paths[row] for row in picked.tolist()],
            labels=self._labels[picked],
            vectors=None if self.vectors is None else self.vectors.subset(picked),
        )

    def with_vectors(self, vectors: Any) -> Self:
        """The same photos, to be trained on and encoded from embeddings that were made elsewhere.

        The photos' files are then used for pictures only, and need not exist.

        Args:
            vectors: An array in the photos' order, or an .npz, .npy or Parquet file.
        """
        found = as_vectors(vectors).named(self.ids).of(self.ids, self.paths)
        return dataclasses.replace(self, labels=self._labels, vectors=found)

    def without(self, paths: Container[str]) -> Self:
        """The photos whose path is not among `paths`."""
        return self.subset(np.array([path not in paths for path in self.paths], bool))

    def with_suggested(self, tags: Any, names: list[str], encoder_id: str) -> Self:
        """With these labels in place of their own, less any that people have rejected."""
        return dataclasses.replace(
            self, labels=tags, label_names=names, said={}, suggested_by=encoder_id
        ).without_rejected()

    def without_rejected(self) -> Self:
        """For photos from an index: without the labels that people have rejected there."""
        rejected, names = self.carried.rejected if self.carried else {}, self.label_names
        if not rejected:
            return self
        tags = self.sparse_labels.tocoo()
        pairs = zip(tags.row.tolist(), tags.col.tolist(), strict=True)
        kept = np.array(
            [names[at] not in rejected.get(self.ids[row], ()) for row, at in pairs], bool
        )
        labels = from_pairs(tags.row[kept], tags.col[kept], tags.shape)
        return dataclasses.replace(self, labels=labels)

    def split(self, queries: int, seed: int = 0) -> tuple[Self, Self]:
        """Draw `queries` photos at random. Returns `(gallery, queries)`, each in file order."""
        if require_integer("queries", queries, 0) >= len(self):
            raise InputError(
                f"Cannot hold out {queries:,} of {len(self):,} photos. Ask for fewer queries."
            )
        drawn = np.random.default_rng(seed).permutation(len(self)) < queries
        return self.subset(~drawn), self.subset(drawn)

    def with_labels(self, names: Sequence[str]) -> Self:
        """The same photos with exactly these label columns, matched by name.

        Its own columns are matched by position if they have no names, and must be as many.
        """
        names = list(names)
        if self.num_labels and is_positional(names) and not is_positional(self.label_names):
            raise _only_one_has_names()
        if is_positional(self.label_names):
            if len(names) != self.num_labels:
                raise InputError(
                    f"One file has {self.num_labels} label columns and the other {len(names)}, "
                    "and without names they cannot be matched. Put a label_names.txt beside the "
                    "list, with one name a line."
                )
            return self.with_names(names)
        if self.num_labels and set(self.label_names).isdisjoint(names):
            raise InputError(
                f"The two sets of labels share no name ({', '.join(self.label_names[:3])}, ... and "
                f"{', '.join(names[:3])}, ...). Spell the labels alike in both."
            )
        return self.with_columns(names)

    def with_names(self, names: list[str]) -> Self:
        """The same columns under other names."""
        new = dict(zip(self.label_names, names, strict=True))
        renamed = functools.cache(lambda one: one.renamed(new))
        said = {id: renamed(one) for id, one in self.said.items()}
        return dataclasses.replace(self, labels=self._labels, label_names=names, said=said)

    def with_columns(self, names: list[str]) -> Self:
        """`with_labels`, but by name alone and without its checks."""
        columns = {name: column for column, name in enumerate(self.label_names)}
        pairs = [(columns[name], at) for at, name in enumerate(names) if name in columns]
        sources, targets = np.reshape(pairs, (-1, 2)).T
        labels = self.sparse_labels @ from_pairs(sources, targets, (self.num_labels, len(names)))
        return dataclasses.replace(self, labels=labels, label_names=names)

    def problems(self) -> dict[str, str]:
        """Decode every photo. Returns path -> cause for those that fail; none with vectors."""
        return checking.problems(self.paths) if self.vectors is None else {}

    def readable(self, strict: bool = False) -> Self:
        """Without the photos that cannot be read: a warning names them, or `strict` raises."""
        problems = self.problems()
        photo_files.report_skipped(problems, len(self), strict)
        return self.without(problems)

    def to_dataset(
        self,
        batch_size: int = 48,
        training: bool = False,
        image_size: Size = 224,
        augment: bool = False,
        seed: int = 0,
        with_unknown: bool = False,
    ) -> Any:
        """Batches of `(images, labels)`, streamed from the files.

        They are a `tf.data.Dataset` on TensorFlow, and a `PyDataset` on JAX and PyTorch.
        Images are float32 `[batch, height, width, 3]` from 0 to 255, resized whole.
        Photos that cannot be read are left out, with a warning. With `vectors`, the batches hold
        those instead. A label that a file or an array marks as unknown is -1.

        Args:
            training: Shuffle anew for each epoch, and leave out the `unknown` photos. Otherwise
                they are there, for `predict`, and a `HashingModel` leaves them out of its losses.
            image_size: Pixels a side, or `(height, width)`.
            augment: Flip, crop and relight at random. It helps when the backbone is trained.
            with_unknown: Keep the `unknown` photos, which `label-first` learns from too, and give
                -1 for every label that `label_states` does not know.
        """
        from rcdh_keras.data import pipeline  # Imports Keras.

        require_integer("batch_size", batch_size, 1)
        image_size = checked_size(image_size)
        if not len(self):
            raise InputError("The collection is empty, so there is nothing to make batches of.")
        photos = self if self.vectors is not None else pipeline.decodable(self)
        form = pipeline.Form(batch_size, image_size, augment, seed)
        # Programs have been given zeros for what an index leaves open.
        marked = with_unknown or bool(self.said and not self.carried)
        return pipeline.dataset_of(photos, states_of(photos), form, training, marked, with_unknown)

    def save(self, path: str | os.PathLike[str], relative: bool = False) -> None:
        """Write a CSV file of absolute paths and label lists that `rk.data.load` reads.

        Suggested tags get a third column, so that they never pass for their folder's labels.

        Args:
            relative: Shorten the paths that lie under the file's own folder.
        """
        start = os.path.join(os.path.dirname(os.path.abspath(path)), "") if relative else ""
        paths = (os.path.abspath(photo).removeprefix(start) for photo in self.paths)
        labels = (json.dumps(self.labels_of(row), ensure_ascii=False) for row in range(len(self)))
        columns: dict[str, Iterable[str]] = {"path": paths, "labels": labels}
        if self.suggested_by:
            columns[spreadsheets.SUGGESTED_BY] = [f"encoder {self.suggested_by[:12]}"] * len(self)
        rows = zip(*columns.values(), strict=True)
        spreadsheets.write(Path(path), itertools.chain([list(columns)], rows))


def states_of(photos: Collection, shares: Shares | None = None) -> LabelStates:
    plain, untagged = Said(), Said(NOBODY)
    each = [photos.said.get(id, plain) for id in photos.ids]
    for row in np.flatnonzero(~photos.known()):
        each[row] = untagged if each[row] is plain else Said(NOBODY, each[row].absent)
    return LabelStates(photos.sparse_labels, each, photos.label_names, shares)


def match_labels(queries: Collection, gallery: Collection) -> tuple[Collection, Collection]:
    """Their known photos, over the same label columns: the gallery's, then the queries' own."""
    for role, photos in (("queries", queries), ("gallery", gallery)):
        if not photos.labelled().any():
            raise InputError(f"No photo of the {role} has a label, and scores need labels.")
        if unknown := (~photos.known()).sum():
            warnings.warn(
                f"Left out of the {role}: {unknown:,} photos without tags, which cannot be scored. "
                "If they show none of the labels, give --untagged negative.",
                stacklevel=2,
            )
    queries, gallery = queries.without_unknown(), gallery.without_unknown()
    if is_positional(queries.label_names) != is_positional(gallery.label_names):
        raise _only_one_has_names()
    matched = queries.with_labels(gallery.label_names)
    if is_positional(gallery.label_names):
        return matched, gallery
    known = set(gallery.label_names)
    own = [name for name in queries.label_names if name not in known]
    if not own:
        return matched, gallery
    warnings.warn(f"The gallery lacks {len(own)} of the queries' labels: {own[:10]}", stacklevel=2)
    names = gallery.label_names + own
    return queries.with_labels(names), gallery.with_labels(names)


def _only_one_has_names() -> InputError:
    return InputError(
        "One file names its labels and the other does not, so they cannot be matched. Put a "
        "label_names.txt beside the list, with one name a line."
    )


def require_inputs(photos: Collection, width: int, taker: str) -> None:
    """`taker` takes vectors of this width, or photos if it is 0."""
    if photos.vectors is not None:
        require_width(photos.vectors.width, photos.vectors.name, width, taker)
    elif width:
        raise InputError(f"{taker} takes vectors of {width} values, not photos. Give --vectors.")
