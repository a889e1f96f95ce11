"""Writes a library's labels to XMP sidecars, for other photo tools."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from rcdh_keras.errors import InputError
from rcdh_keras.library.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.library.catalogue.disk import Disk
from rcdh_keras.library.catalogue.records import FileRecord, Photo, as_text, listed
from rcdh_keras.library.catalogue.tables import in_steps
from rcdh_keras.library.entries import NotIndexedError
from rcdh_keras.library.sidecars import xmp
from rcdh_keras.library.store import DryRunStore, Store
from rcdh_keras.progress import progress_bar
from rcdh_keras.search.entry import Id
from rcdh_keras.search.interface import Index
from rcdh_keras.search.photo_places import is_upload

_PHOTOS_A_PART, _MOST_NAMED = 256, 10
_Labelled = tuple[FileRecord, list[str], set[str]]  # With what `_labels` gives.


def write_sidecars(store: Store, suggest: Callable[[Id], list[str]] | None) -> list[Path]:
    """Returns those that changed. A warning names the photos that got none."""
    numbers = store.change(
        lambda catalogue, _: [n for n, real in catalogue.numbered("real") if real]
    )
    disk, changed, problems = Disk(), dict[Path, None](), list[str]()

    def write(files: xmp.Sidecars, labelled: _Labelled, written: dict[int, str]) -> list[Path]:
        record, wanted, unwanted = labelled
        done: list[Path] = []
        if not (wanted or unwanted):
            return done
        try:
            if disk.has_left(record):
                raise InputError("it is missing, or has changed since `rcdh update`")
            for file, content in files.changed(record.path, wanted, unwanted).items():
                written[record.number] = _old_or_new(record, wanted)
                if not isinstance(store, DryRunStore):
                    xmp.write(file, content)
                done.append(file)
            written |= {record.number: as_text(wanted)} if done else {}
        except (InputError, OSError) as error:
            if not done:
                written.pop(record.number, None)
            problems.append(_problem(record, error) + "".join(f", except {f.name}" for f in done))
        return done

    with progress_bar("Writing sidecars", len(numbers)) as advance:
        for part in in_steps(numbers, _PHOTOS_A_PART):
            files, records = store.read(functools.partial(_read, part, disk))
            records = [*_with_suggestions(records, suggest, problems)] if suggest else records
            with _noting(store, records if suggest else []) as written:
                for one in records:
                    changed |= dict.fromkeys(write(files, one, written))
            advance(len(part))
    if problems:
        heading = f"Wrote no sidecar for {len(problems):,} photos, such as:"
        warnings.warn("\n  ".join([heading, *problems[:_MOST_NAMED]]), stacklevel=3)
    return list(changed)


def _read(
    numbers: tuple[int, ...], disk: Disk, catalogue: Catalogue, _index: Index
) -> tuple[xmp.Sidecars, list[_Labelled]]:
    records = [
        p for p in catalogue.among(FileRecord, "number", numbers, IS_IN) if not is_upload(p.id)
    ]
    photos = catalogue.photos_of(records)
    found = [(record, *_labels(catalogue, record, photos[record.photo])) for record in records]
    return xmp.Sidecars(catalogue.labels, disk), found


def _labels(catalogue: Catalogue, record: FileRecord, photo: Photo) -> tuple[list[str], set[str]]:
    """Its own, and those that have been taken off."""
    wanted = catalogue.shown(record, photo).labels
    known = [*catalogue.verdicts(photo), *catalogue.labels.names(listed(record.written))]
    return wanted, {*known} - {*wanted}


def _with_suggestions(
    records: list[_Labelled], suggest: Callable[[Id], list[str]], problems: list[str]
) -> Iterator[_Labelled]:
    for record, wanted, unwanted in records:
        try:
            yield record, wanted + ([] if record.waiting else suggest(record.id)), unwanted
        except NotIndexedError as error:  # It has been removed, or its file has gone.
            problems.append(_problem(record, error))


def _old_or_new(record: FileRecord, new: list[str]) -> str:
    """What its sidecars may hold of ours, until all of them have been written."""
    return as_text([*listed(record.written), *new])


def _problem(record: FileRecord, error: Exception) -> str:
    return f"{record.path} ({getattr(error, 'strerror', None) or error})"


@contextlib.contextmanager
def _noting(store: Store, ahead: list[_Labelled]) -> Iterator[dict[int, str]]:
    """Stores what the block says that each record's sidecars got, also if it fails.

    Args:
        ahead: Noted before the block too, or after a kill their suggestions would pass for tags.
    """
    written: dict[int, str] = {}
    if either := {record.number: _old_or_new(record, new) for record, new, _ in ahead if new}:
        store.change(functools.partial(_note, either))
    try:
        yield written
    finally:
        earlier = {record.number: record.written for record, new, _ in ahead if new}
        store.change(functools.partial(_note, earlier | written))


def _note(written: dict[int, str], catalogue: Catalogue, _index: Index) -> None:
    for record in catalogue.among(FileRecord, "number", written):
        catalogue.put(record._replace(written=written[record.number]))
