"""Finds where a folder keeps its labels: in files, with each photo, or in its folders' names."""

import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path

from rcdh_keras.data.collection import is_positional
from rcdh_keras.data.labelling import names
from rcdh_keras.data.paths import PathFinder, photo_id
from rcdh_keras.data.readers import folders, keywords, memory, sidecars
from rcdh_keras.data.readers.folders import is_level
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.errors import InputError, some
from rcdh_keras.progress import progress_bar

OF_EACH_PHOTO = {"sidecars": sidecars, "keywords": keywords}
_PHOTOS_SAMPLED = 300
_STRUCTURED = (".json", ".jsonl", ".geojson", ".xml", ".yaml", ".yml", ".csv", ".tsv", ".xlsx")
_BINARY_TABLES = (".parquet", ".arrow", ".feather", ".mat")
_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".parquet", ".xlsx", ".xml", ".gz")
_HOMES = ("annotations", "labels", "metadata", "meta")
NOT_LABELS = re.compile("readme|licen[cs]e|submission|predict|caption|^~", re.IGNORECASE)
_GUESSES = "a model's guesses, which count only as DATA themselves"
_MOST_FILES = 40
ReadFile = Callable[[Source], Tagging]


# Chooses the format of a folder without a label file. Its folders' names come last.


def format_of(source: Source) -> str:
    """Labels that each photo brings, or those of its folder. If both may be meant, it asks."""
    format, known = _likeliest(source), memory.in_use()
    if known and known.formats.get(folder := os.path.abspath(source.path)) != format:
        known.formats[folder], known.is_changed = format, True
    return format


def _likeliest(source: Source) -> str:
    if not source.photos:
        return "folders"
    known = memory.in_use()
    places = folders.places_of(source, guessed=True)
    labels = {label for _, found in places.values() for label in found}
    dates = all(re.match(r"(19|20)\d\d(\D|$|[01]\d)", name) for name in labels)
    # Every photo is looked at before the folders' names are taken.
    found = [format for format in OF_EACH_PHOTO if _any_has(source, format, bool(labels))]
    if found and len(labels) > 1 and not dates:
        if known and (earlier := known.formats.get(os.path.abspath(source.path))):
            return earlier  # Writing sidecars must not make a known folder ambiguous.
        raise source.error(
            f"its labels may be the folders' names, or the photos' {found[0]}. Give "
            f"--format folders or --format {found[0]}."
        )
    if found:
        source.account.pass_over("the photos' other labels", (f"--format {f}" for f in found[1:]))
        return found[0]
    if labels and (suspects := _may_hold_labels(source, places)):
        raise source.error(
            f"{some(map(source.id_of, suspects), 3)} may hold its labels, in a form that is not "
            "read here. Export them as CSV, COCO or YOLO. To take the folders' names as labels, "
            "give --format folders; for no labels, --format photos."
        )
    return "folders"


def _any_has(source: Source, format: str, look_at_all: bool) -> bool:
    trial, step = source.on_trial(source.path), max(len(source.photos) // _PHOTOS_SAMPLED, 1)
    suffix = ".txt" if format == "sidecars" else ".xmp"
    beside = {file.with_suffix("") for file in source.files if file.suffix.lower() == suffix}
    twins = {photo: raw for raw, photo in source.raw_twins.items()}
    likely = [
        file
        for photo in (source.photos if beside or twins else ())
        for file in (photo, *filter(None, [twins.get(photo)]))
        if file in beside or file.with_suffix("") in beside or file is not photo
    ]
    likely = likely[:: max(len(likely) // _PHOTOS_SAMPLED, 1)]
    if likely and OF_EACH_PHOTO[format].share(trial, likely):
        return True
    starts = range(step if look_at_all else 1) if format == "keywords" else ()
    with progress_bar("Looking for keywords", len(starts), "batches") as advance:
        for start in starts:
            if keywords.share(trial, source.photos[start::step]):
                return True
            advance(1)
    if starts and len(starts) < step:
        source.account.pass_over(
            "keywords, which a sample of the photos lacks", ["--format keywords"]
        )
    return False


def _may_hold_labels(source: Source, places: dict[Path, folders.Place]) -> list[Path]:
    """Unread files that are named after a photo, lie in a label's folder, or list photos."""
    names = {name for photo in source.photos for name in (photo.stem, photo.name)}
    labelled = {source.path.joinpath(*levels, *label) for levels, label in places.values() if label}
    sample = source.photos[:: max(len(source.photos) // _PHOTOS_SAMPLED, 1)]
    has_captions = sidecars.have_captions(source.on_trial(source.path), sample)
    suspects: list[Path] = []
    for file in source.files:
        suffix = file.suffix.lower()
        if suffix not in (".txt", *_STRUCTURED, *_BINARY_TABLES) or source.has_used(file):
            continue
        if suffix == ".txt":
            is_caption = has_captions and file.parent in places
            suspect = file.stem in names and not is_caption and file.stat().st_size > 0
        elif file.stem in names or suffix in _BINARY_TABLES:
            suspect = True
        else:
            suspect = not NOT_LABELS.search(file.name) and (
                not labelled.isdisjoint(file.parents)
                or (not suspects and mentions_photos(source, source.on_trial(file)))
            )
        if suspect:
            suspects.append(file)
    return suspects


# A folder that holds its own label file, or one for each split or subfolder.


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
    return list(map(_likeliest_files, (usual, others)))


def _likeliest_files(files: list[Path]) -> list[Path]:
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
