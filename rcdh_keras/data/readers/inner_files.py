"""A folder that holds its own label file, or one for each split or subfolder."""

import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path

from rcdh_keras.data.collection import is_positional
from rcdh_keras.data.labelling import names
from rcdh_keras.data.paths import PathFinder, photo_id
from rcdh_keras.data.readers.folders import is_level
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.errors import InputError, some

_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".parquet", ".xlsx", ".xml", ".gz")
_HOMES = ("annotations", "labels", "metadata", "meta")
NOT_LABELS = re.compile("readme|licen[cs]e|submission|predict|caption|^~", re.IGNORECASE)
_GUESSES = "a model's guesses, which count only as DATA themselves"
_MOST_FILES = 40
ReadFile = Callable[[Source], Tagging]


def read(source: Source, read_file: ReadFile) -> Tagging | None:
    """None if no file in the folder gives labels for its photos."""
    for files in _candidates(source):
        tried = {file: _tried(source, file, read_file) for file in files}
        if parts := {file: part for file, part in tried.items() if part}:
            return _joined(source, parts)
    return None


def _joined(source: Source, parts: dict[Path, Tagging]) -> Tagging:
    files = some(map(source.id_of, parts))
    source.account.choices["the label file"] = ", ".join(sorted({file.name for file in parts}))
    splits = {names.split_in(source.id_of(file)) for file in parts}
    paths = [path for part in parts.values() for path in part.paths or ()]
    widths = {len(p.label_names) * is_positional(p.label_names) for p in parts.values()}
    photos, listed, unstated, silent = {}, set(paths), set(), set()
    for file, part in parts.items():
        for id, path, labels in zip(part.ids, part.paths or (), part.lists(), strict=True):
            outer = id if file.parent == source.path else os.path.relpath(path, source.path)
            photos[photo_id(outer)] = path, labels
            if id in part.unstated:
                unstated.add(photo_id(outer))
            if id in part.silent:
                silent.add(photo_id(outer))
    alike = len(splits - {""}) == len(parts) or len({file.parent for file in parts}) == len(parts)
    apart = alike and len(photos) == len(listed) == len(paths)
    if len(parts) > 1 and not (apart and len(widths) == 1):
        raise source.error(f"holds several label files: {files}. Give one of them as DATA.")
    listed |= {
        os.path.abspath(photo)
        for raw, photo in source.raw_twins.items()
        if os.path.abspath(raw) in listed
    }
    others = [photo for photo in source.photos if os.path.abspath(photo) not in listed]
    if others:
        warnings.warn(
            f"{files} does not list {len(others):,} photos of {source.path}, so they have no "
            f"labels: {some(map(source.id_of, others), 3)}. The file as DATA leaves them out.",
            stacklevel=2,
        )
    stated = set(photos)
    for photo in others:
        photos.setdefault(photo_id(source.id_of(photo)), (os.path.abspath(photo), []))
    known = [name for part in parts.values() for name in part.label_names]
    tagging = Tagging.from_lists(source.path, ((id, photos[id][1]) for id in photos), known)
    reading = f"its {files}: {next(iter(parts.values())).reading}"
    paths, unstated = [path for path, _ in photos.values()], unstated | (photos.keys() - stated)
    return tagging._replace(
        paths=paths, reading=reading, unstated=frozenset(unstated), silent=frozenset(silent)
    )


def _candidates(source: Source) -> list[list[Path]]:
    """Those in the usual places; and the others, which are tried only if those give nothing."""
    sidecars = {name for photo in source.photos for name in (photo.stem, photo.name)}
    usual: list[Path] = []
    others: list[Path] = []
    for file in sorted(source.files if source.photos else (), key=lambda file: len(file.parts)):
        is_table = file.name.lower().endswith(_SUFFIXES) and file.stem not in sidecars
        if is_table and not NOT_LABELS.search(file.name):
            folders = file.relative_to(source.path).parts[:-1]
            at_home = all(is_level(part) or part.lower() in _HOMES for part in folders)
            (usual if at_home or file.stem == "metadata" else others).append(file)
    return list(map(_likeliest, (usual, others)))


def _likeliest(files: list[Path]) -> list[Path]:
    """The first few, and their namesakes in other folders."""
    first = {file.name for file in files[:_MOST_FILES]}
    return [file for file in files if file.name in first]


def _tried(source: Source, file: Path, read_file: ReadFile) -> Tagging | None:
    """The file's tagging with its paths, if it labels photos of the folder."""
    inner = source.on_trial(file)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            part = read_file(inner)
        except InputError as error:
            if mentions_photos(source, inner) and not inner.account.holds_guesses:
                raise InputError(
                    f"{error} To pass over this file, give --format folders."
                ) from None
            part = None
        if inner.account.holds_guesses:
            source.account.use(file)
            source.account.pass_over(_GUESSES, [source.id_of(file)])
        if part is None or inner.account.holds_guesses:
            return None
        homes = (part.root, source.path) if file.parent.name.lower() in _HOMES else (part.root,)
        found = [PathFinder(home).find_all(part.paths or part.ids) for home in homes]
    counts = [sum(map(os.path.isfile, paths)) for paths in found]
    if not len(part.rows):
        source.account.use(file)
        source.account.pass_over("files without labels", [source.id_of(file)])
        return None
    if 2 * max(counts) < min(len(part.ids), len(source.photos)):
        return None
    source.account.use(file)
    source.account.include(inner.account)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    return part._replace(paths=found[counts.index(max(counts))])


def mentions_photos(source: Source, inner: Source) -> bool:
    """By a file name with its extension, or by several without."""
    try:
        words = set(re.split(r"""[\s,;:|"'/\\<>[\]{}]+""", inner.opening))
    except InputError:
        return inner.path.suffix in (".xlsx", ".parquet")
    stems = {photo.stem for photo in source.photos if not photo.stem.isdecimal()}
    return any(photo.name in words for photo in source.photos) or len(stems & words) > 2
