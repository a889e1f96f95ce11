"""Chooses the format of a folder without a label file. Its folders' names come last."""

import os
import re
from pathlib import Path

from rcdh_keras.data.readers import folders, inner_files, keywords, memory, sidecars
from rcdh_keras.data.readers.source import Source
from rcdh_keras.errors import some
from rcdh_keras.progress import progress_bar

OF_EACH_PHOTO = {"sidecars": sidecars, "keywords": keywords}
_PHOTOS_SAMPLED = 300
_STRUCTURED = (".json", ".jsonl", ".geojson", ".xml", ".yaml", ".yml", ".csv", ".tsv", ".xlsx")
_BINARY_TABLES = (".parquet", ".arrow", ".feather", ".mat")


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
            suspect = not inner_files.NOT_LABELS.search(file.name) and (
                not labelled.isdisjoint(file.parents)
                or (not suspects and inner_files.mentions_photos(source, source.on_trial(file)))
            )
        if suspect:
            suspects.append(file)
    return suspects
