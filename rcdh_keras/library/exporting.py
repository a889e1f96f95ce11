"""Writes a library's labels to XMP sidecars, for other photo tools."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from rcdh_keras.catalogue import sidecars
from rcdh_keras.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.catalogue.disk import Disk
from rcdh_keras.catalogue.records import Photo, Place, as_text, listed
from rcdh_keras.catalogue.tables import in_steps
from rcdh_keras.errors import InputError
from rcdh_keras.library.entries import NotIndexedError
from rcdh_keras.library.store import Rehearsal, Store
from rcdh_keras.progress import progress_bar
from rcdh_keras.search.interface import Id, Index
from rcdh_keras.search.photo_places import is_upload

_PHOTOS_A_PART, _MOST_NAMED = 256, 10
_Labelled = tuple[Place, list[str], set[str]]  # With what `_labels` gives.


def write_sidecars(store: Store, suggest: Callable[[Id], list[str]] | None) -> list[Path]:
    """Returns those that changed. A warning names the photos that got none."""
    numbers = store.change(
        lambda catalogue, _: [n for n, real in catalogue.numbered("real") if real]
    )
    disk, changed, problems = Disk(), dict[Path, None](), list[str]()

    def write(files: sidecars.Sidecars, labelled: _Labelled, written: dict[int, str]) -> list[Path]:
        place, wanted, unwanted = labelled
        done: list[Path] = []
        if not (wanted or unwanted):
            return done
        try:
            if disk.has_left(place):
                raise InputError("it is missing, or has changed since `rcdh update`")
            for file, content in files.changed(place.path, wanted, unwanted).items():
                written[place.number] = _old_or_new(place, wanted)
                if not isinstance(store, Rehearsal):
                    sidecars.write(file, content)
                done.append(file)
            written |= {place.number: as_text(wanted)} if done else {}
        except (InputError, OSError) as error:
            if not done:
                written.pop(place.number, None)
            problems.append(_problem(place, error) + "".join(f", except {f.name}" for f in done))
        return done

    with progress_bar("Writing sidecars", len(numbers)) as advance:
        for part in in_steps(numbers, _PHOTOS_A_PART):
            files, places = store.read(functools.partial(_read, part, disk))
            places = [*_with_suggestions(places, suggest, problems)] if suggest else places
            with _noting(store, places if suggest else []) as written:
                for one in places:
                    changed |= dict.fromkeys(write(files, one, written))
            advance(len(part))
    if problems:
        heading = f"Wrote no sidecar for {len(problems):,} photos, such as:"
        warnings.warn("\n  ".join([heading, *problems[:_MOST_NAMED]]), stacklevel=3)
    return list(changed)


def _read(
    numbers: tuple[int, ...], disk: Disk, catalogue: Catalogue, _index: Index
) -> tuple[sidecars.Sidecars, list[_Labelled]]:
    places = [p for p in catalogue.among(Place, "number", numbers, IS_IN) if not is_upload(p.id)]
    photos = catalogue.photos_of(places)
    found = [(place, *_labels(catalogue, place, photos[place.photo])) for place in places]
    return sidecars.Sidecars(catalogue.labels, disk), found


def _labels(catalogue: Catalogue, place: Place, photo: Photo) -> tuple[list[str], set[str]]:
    """Its own, and those that have been taken off."""
    wanted = catalogue.shown(place, photo).labels
    known = [*catalogue.verdicts(photo), *catalogue.labels.names(listed(place.written))]
    return wanted, {*known} - {*wanted}


def _with_suggestions(
    places: list[_Labelled], suggest: Callable[[Id], list[str]], problems: list[str]
) -> Iterator[_Labelled]:
    for place, wanted, unwanted in places:
        try:
            yield place, wanted + ([] if place.waiting else suggest(place.id)), unwanted
        except NotIndexedError as error:  # It has been removed, or its file has gone.
            problems.append(_problem(place, error))


def _old_or_new(place: Place, new: list[str]) -> str:
    """What its sidecars may hold of ours, until all of them have been written."""
    return as_text([*listed(place.written), *new])


def _problem(place: Place, error: Exception) -> str:
    return f"{place.path} ({getattr(error, 'strerror', None) or error})"


@contextlib.contextmanager
def _noting(store: Store, ahead: list[_Labelled]) -> Iterator[dict[int, str]]:
    """Stores what the block says that each place's sidecars got, also if it fails.

    Args:
        ahead: Noted before the block too, or after a kill their suggestions would pass for tags.
    """
    written: dict[int, str] = {}
    if either := {place.number: _old_or_new(place, new) for place, new, _ in ahead if new}:
        store.change(functools.partial(_note, either))
    try:
        yield written
    finally:
        earlier = {place.number: place.written for place, new, _ in ahead if new}
        store.change(functools.partial(_note, earlier | written))


def _note(written: dict[int, str], catalogue: Catalogue, _index: Index) -> None:
    for place in catalogue.among(Place, "number", written):
        catalogue.put(place._replace(written=written[place.number]))
