"""`load`: recognises a source of photos and labels and reads it."""

import itertools
import os
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rcdh_keras.data.collection import Collection, Origin
from rcdh_keras.data.decoding.conventions import MAX_LABELS
from rcdh_keras.data.labelling import names
from rcdh_keras.data.labelling.label_check import require_labels
from rcdh_keras.data.labelling.labels import from_pairs
from rcdh_keras.data.paths import PathFinder, matches
from rcdh_keras.data.readers import flags, formats, index, tfds
from rcdh_keras.data.readers.source import (
    EXCLUDED,
    UNREADABLE,
    Account,
    PassedOver,
    Source,
    Tagging,
)
from rcdh_keras.data.summary import untagged_in_words
from rcdh_keras.data.vector_files import as_vectors, open_vectors
from rcdh_keras.errors import InputError, require_choice, require_integer, require_number, some
from rcdh_keras.search.address import MILVUS, open_index
from rcdh_keras.search.interface import Index

_FLAGS = {
    "image_column": "--image-column",
    "label_columns": "--label-column",
    "ignore_columns": "--ignore-column",
    "presence_column": "--presence-column",
    "min_confidence": "--min-confidence",
    "uncertain": "--uncertain",
    "separator": "--separator",
    "encoding": "--encoding",
}
IDLE = "flags that have no effect here"


def load(
    source: str | os.PathLike[str],
    images: str | os.PathLike[str] | None = None,
    *,
    format: str | None = None,
    image_column: str | None = None,
    label_columns: Sequence[str] = (),
    separator: str | None = None,
    encoding: str | None = None,
    top_labels: int | None = None,
    drop_unlabelled: bool = False,
    vectors: Any = None,
    ignore_columns: Sequence[str] = (),
    presence_column: str | None = None,
    min_confidence: float | None = None,
    uncertain: str | None = None,
    drop_labels: Sequence[str] = (),
    trust_labels: bool = False,
    exclude: Sequence[str] = (),
    untagged: str | None = None,
) -> Collection:
    """Read photos and labels from a file, a folder, an index or `tfds:NAME`. None is decoded.

    Whatever it does not use is listed in the result's `passed_over`.

    Args:
        source: Its form is recognised by content. The manual's "Photos and labels" lists them.
        images: Where relative paths start; by default beside the label file.
        format: One of `FORMATS`, to override the recognition.
        image_column: The table column that names the photos.
        label_columns: The table columns (or the TFDS feature) that hold the labels.
        separator: What stands between labels in one cell: any text, "space" or "none".
        encoding: The text encoding, for a file that is not in Unicode.
        top_labels: Keep only this many of the most frequent labels.
        drop_unlabelled: Leave out photos that then have no label.
        vectors: As in `Collection.with_vectors`. Their order is that before any photo is left out.
        ignore_columns: Table columns that are not labels.
        presence_column: With one label a row, the column that says whether the photo has it.
        min_confidence: Where labels have scores, the least that counts as present.
        uncertain: How an uncertain label counts: "unknown", "present", "absent", or "drop" for its
            photo.
        drop_labels: Labels to leave out.
        trust_labels: Accept labels that look like measurements, JSON, splits or bookkeeping.
        exclude: Names or glob patterns of files and folders to leave out, such as `"drafts"`.
        untagged: How a photo without tags counts: "unknown", or "negative" (it shows none of the
            labels). By default it is negative only where the source says so, as zeros do.
    """
    options = dict(locals())
    name, began = os.fspath(options.pop("source")), time.time_ns()
    if images is not None and not Path(images).is_dir():
        raise InputError(f"--images: {images} is not a folder.")
    if uncertain is not None:
        require_choice("uncertain", uncertain, flags.UNCERTAIN)
    if untagged is not None:
        require_choice("untagged", untagged, ("unknown", "negative"))
    request = Source(
        Path(name.removeprefix("tfds:")).expanduser(),
        image_column,
        as_tuple(label_columns),
        separator,
        encoding,
        as_tuple(ignore_columns),
        presence_column,
        None if min_confidence is None else require_number("min_confidence", min_confidence, 0),
        uncertain,
        trust_labels,
        as_tuple(exclude),
    )
    carried = None
    if format is None and index.recognises(name):
        opened = open_index(name if name.startswith(MILVUS) else request.path)
        tagging, carried = index.read(opened, Path(images) if images else None)
    else:
        tagging = _read(name, request, format).with_final_names(name)
    # A run's own list and an index were checked when they were made.
    is_ours = bool(carried) or tagging.reading == "split"
    if not tagging.ids:
        folders = [request.path] if request.path.is_dir() else []
        rest = in_words(passed_over(request, (), folders))
        raise InputError(" ".join([f"{name} holds no photos.", *rest]))
    photos = collection_of(tagging, None if carried else images, f"Read as {tagging.reading}.")
    photos.unknown, photos.carried = unknown_of(tagging, untagged), carried
    listed, paths = photos.ids, photos.paths
    photos = _without_excluded(photos, request)
    photos = _without_labels(photos, as_tuple(drop_labels), name)
    if not trust_labels and not is_ours:
        require_labels(photos, name)
    photos = _most_frequent(photos, top_labels, name)
    if drop_unlabelled and not photos.labelled().any():
        raise InputError(f"No photo of {name} has a label, so --drop-unlabelled leaves none.")
    photos = photos.subset(photos.labelled()) if drop_unlabelled else photos
    tops = [request.folder, images or tagging.root]
    # One photo, a run's own list and a prepared set are whole by themselves.
    alone = name.startswith("tfds:") or is_ours or paths == [os.path.abspath(name)]
    photos.passed_over = passed_over(request, paths, () if alone else tops)
    photos.reading = "\n".join(
        [photos.reading, *untagged_in_words(photos), *in_words(photos.passed_over)]
    )
    # Photos that were left out need no vector, but they count in the order of those without ids.
    photos = photos if vectors is None else photos.with_vectors(as_vectors(vectors).named(listed))
    if not carried:
        address = name if name.startswith("tfds:") else os.path.abspath(request.path)
        photos.origin = origin_of(address, options, began, request.account)
    return photos


def load_again(origin: Origin) -> Collection:
    if origin.source:
        return load(origin.source, **origin.options)
    return load_vectors(origin.options["vectors"], origin.options.get("images"))


def origin_of(
    source: str, options: dict[str, Any], began: int, account: Account | None = None
) -> Origin | None:
    """None if the vectors came from no file."""
    if not isinstance(options["vectors"], str | os.PathLike | None):
        return None
    given = {}
    for name, value in options.items():
        if value is not None and name in ("images", "vectors"):
            given[name] = os.path.abspath(os.path.expanduser(value))
        elif value is not None and value is not False and np.size(value):
            given[name] = np.asarray(value).tolist()
    return Origin(source, given, began).read_by(account or Account())


def photos_of(source: Index, images: Path | None = None) -> Collection:
    """What `load` gives for an index that is open already."""
    return carrying(*index.read(source, images))


def carrying(tagging: Tagging, carried: index.Carried) -> Collection:
    photos = collection_of(tagging, None, f"Read as {tagging.reading}.")
    photos.unknown, photos.carried = tagging.silent, carried
    return photos


def load_vectors(
    file: str | os.PathLike[str], images: str | os.PathLike[str] | None = None
) -> Collection:
    """All ids of a file of vectors, without labels. Their photos lie in `images` or beside it."""
    began, vectors = time.time_ns(), open_vectors(file)
    if vectors.ids is None:
        raise InputError(f"{file} has no ids. Give DATA, which lists them in the vectors' order.")
    ids, finder = list(dict.fromkeys(vectors.ids)), PathFinder(Path(images or Path(file).parent))
    photos = Collection(ids, finder.find_all(ids), np.zeros((len(ids), 0)), [])
    photos = photos.with_vectors(vectors)
    photos.origin = origin_of("", {"vectors": file, "images": images}, began)
    return photos


def _read(name: str, request: Source, format: str | None) -> Tagging:
    if name.startswith("tfds:"):
        request.account.pass_over(IDLE, ["--format"] if format else [])
        hints = request.label_columns, request.min_confidence, request.account
        return tfds.read(name.removeprefix("tfds:"), *hints)
    if not request.path.exists():
        raise FileNotFoundError(f"{name} does not exist. Give a label file or a folder of photos.")
    return formats.read(request, format)


def unknown_of(tagging: Tagging, untagged: str | None) -> frozenset[str]:
    if untagged is None:
        return tagging.untagged() & (tagging.silent | tagging.unstated)
    return tagging.untagged() if untagged == "unknown" else frozenset()


def _without_excluded(photos: Collection, request: Source) -> Collection:
    """A folder's own files are gone already, but a label file may list any."""
    if not request.exclude:
        return photos
    start = os.path.join(os.path.abspath(request.folder), "")
    # An id may be a bare name, and a path may lie anywhere.
    found = [
        path[len(start) :] if path.startswith(start) and not request.excludes(id) else id
        for id, path in zip(photos.ids, photos.paths, strict=True)
    ]
    gone = np.array(list(map(request.excludes, found)))
    if gone.all():
        raise InputError(f"--exclude leaves none of the photos of {request.path}.")
    request.account.pass_over(EXCLUDED, itertools.compress(found, gone))
    return photos.subset(~gone)


def as_tuple(values: Sequence[str]) -> tuple[str, ...]:
    return (values,) if isinstance(values, str) else tuple(values)


def collection_of(tagging: Tagging, images: Any, reading: str) -> Collection:
    if images is None and tagging.paths:
        paths = tagging.paths
    else:
        paths = PathFinder(tagging.root if images is None else Path(images)).find_all(tagging.ids)
    shape = len(tagging.ids), len(tagging.label_names)
    labels = from_pairs(tagging.rows, tagging.columns, shape)
    photos = Collection(
        tagging.ids, paths, labels, tagging.label_names, None, reading, tagging.unstated
    )
    photos.label_paths, photos.said = dict(tagging.label_paths), dict(tagging.said)
    return photos


def _without_labels(photos: Collection, unwanted: Sequence[str], source: str) -> Collection:
    gone = set(map(names.label, unwanted))
    # Not an error, since the same flags serve the queries' file too.
    if unknown := gone.difference(photos.label_names):
        warnings.warn(f"--drop-label: {source} has no {some(sorted(unknown))}.", stacklevel=3)
    return photos.with_columns([n for n in photos.label_names if n not in gone]) if gone else photos


def _most_frequent(photos: Collection, top: int | None, source: str) -> Collection:
    if top is not None:
        counts = photos.sparse_labels.sum(axis=0, dtype=np.int64)
        kept = np.sort(np.argsort(-counts, kind="stable")[: require_integer("top_labels", top, 1)])
        photos = photos.with_columns([photos.label_names[column] for column in kept])
    if photos.num_labels > MAX_LABELS:
        raise InputError(
            f"{source} has {photos.num_labels:,} different labels, and the limit is "
            f"{MAX_LABELS:,}. Check --label-column, or keep the most frequent with --top-labels."
        )
    return photos


# Reports the files, folders, columns and flags of a source that had no part in its reading.


def passed_over(
    source: Source, photos: Sequence[str], tops: Sequence[os.PathLike[str] | str]
) -> PassedOver:
    """All that was not used, in the source and in the folders `tops`. Warns of what is surprising.

    Args:
        photos: The paths of all photos that it lists.
    """
    account = source.account
    account.use(source.path)
    account.close(photos, [os.path.abspath(top) for top in tops], source.exclude)
    given = [hint for hint in _FLAGS if getattr(source, hint) not in (None, ())]
    idle = [_FLAGS[hint] for hint in given if hint not in account.flags]
    excluded = account.passed_over.get(EXCLUDED, ())
    idle += [
        f"--exclude {pattern}"
        for pattern in source.exclude
        if not any(matches(name, pattern) for name in excluded)
    ]
    account.pass_over(IDLE, idle)
    # A file in Unicode needs no --encoding, and comes out right all the same.
    if surprising := [flag for flag in account.passed_over.get(IDLE, ()) if flag != "--encoding"]:
        warnings.warn(f"{source.path}: {some(surprising)} had no effect.", stacklevel=3)
    if source.path.is_dir() and (closed := account.passed_over.get(UNREADABLE)):
        warnings.warn(f"{source.path}: cannot read {some(closed)}.", stacklevel=3)
    return account.passed_over


def in_words(passed: PassedOver, most: int = 3) -> list[str]:
    """A line for each kind, with the first `most` names."""
    return [f"Passed over, {what}: {some(names, most)}." for what, names in passed.items()]
