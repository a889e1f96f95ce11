"""Writes a library's labels to XMP sidecars, for other photo tools."""

import functools
import itertools
import warnings
from collections.abc import Callable
from pathlib import Path

from rcdh_keras.data.readers.keyword_fields import FIELDS, in_field
from rcdh_keras.errors import InputError, some
from rcdh_keras.library.catalogue import log
from rcdh_keras.library.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.library.catalogue.disk import Disk
from rcdh_keras.library.catalogue.history import RELABELLED
from rcdh_keras.library.catalogue.metadata import keywords_of
from rcdh_keras.library.catalogue.records import FileRecord, as_text, listed
from rcdh_keras.library.catalogue.tables import in_steps
from rcdh_keras.library.entries import NotIndexedError
from rcdh_keras.library.sidecars import news, xmp
from rcdh_keras.library.store import DryRunStore, Store
from rcdh_keras.progress import progress_bar
from rcdh_keras.search.entry import Id
from rcdh_keras.search.interface import Index
from rcdh_keras.search.photo_places import is_upload

_PHOTOS_A_PART, _MOST_NAMED = 64, 10


def write_sidecars(store: Store, suggest: Callable[[Id], list[str]] | None) -> list[Path]:
    """Returns those that changed. A warning names the photos that got none."""
    numbers = store.change(lambda own, _: [n for n, real in own.numbered("real") if real])
    writer = _Writer(isinstance(store, DryRunStore))
    with progress_bar("Writing sidecars", len(numbers)) as advance:
        for part in in_steps(numbers, _PHOTOS_A_PART):
            records = store.read(functools.partial(_records, part))
            guesses = {
                one.number: writer.guesses(one, suggest) for one in records if not is_upload(one.id)
            }
            store.change(functools.partial(writer.write_all, guesses))
            advance(len(part))
    writer.report()
    return list(writer.changed)


def _records(numbers: tuple[int, ...], catalogue: Catalogue, _index: Index) -> list[FileRecord]:
    return catalogue.among(FileRecord, "number", numbers, IS_IN)


class _Writer:
    """It works in a transaction, so that no edit comes between reading a file and writing it."""

    def __init__(self, is_dry: bool) -> None:
        self._is_dry, self._disk = is_dry, Disk()
        self._problems: list[str] = []
        self._unheld: dict[str, set[str]] = {}
        self.changed: dict[Path, None] = {}

    def guesses(self, record: FileRecord, suggest: Callable[[Id], list[str]] | None) -> list[str]:
        try:
            return suggest(record.id) if suggest and not record.waiting else []
        except NotIndexedError:  # It has been removed, or its file has gone.
            return []

    def write_all(self, guesses: dict[int, list[str]], catalogue: Catalogue, _index: Index) -> None:
        draft = log.Draft(catalogue)
        for record in catalogue.among(FileRecord, "number", guesses, IS_IN):
            try:
                self._write(catalogue, draft, record, guesses[record.number])
            except (InputError, OSError) as error:
                self._problems.append(
                    f"{record.path} ({getattr(error, 'strerror', None) or error})"
                )
        draft.close(RELABELLED, by_a_person=False)

    def report(self) -> None:
        if self._problems:
            heading = f"Wrote no sidecar for {len(self._problems):,} photos, such as:"
            warnings.warn("\n  ".join([heading, *self._problems[:_MOST_NAMED]]), stacklevel=4)
        for field, names in self._unheld.items():
            warnings.warn(
                f"The field {field} cannot hold {some(sorted(names))}, since {FIELDS[field]} parts "
                "its levels. A tool that reads only that field will not show them.",
                stacklevel=4,
            )

    def _write(
        self, catalogue: Catalogue, draft: log.Draft, record: FileRecord, guesses: list[str]
    ) -> None:
        disk, labels, photo = self._disk, catalogue.labels, record.path
        if not (catalogue.verdicts(record) or guesses or record.written):
            return
        if disk.has_left(record):
            raise InputError("it is missing, or has changed since `rcdh update`")
        if (found := keywords_of(photo, disk.sidecars(photo))) != record.keywords:
            record = news.take_in(
                catalogue, draft, record._replace(keywords=found), record.keywords
            )
            catalogue.store(record)
        wanted, absent = catalogue.shown(record)
        spoken = [*(one for one, _ in catalogue.verdicts(record).values()), *listed(record.written)]
        guesses = [name for name in guesses if name not in wanted and name not in absent]
        parts = wanted, set(labels.names(spoken)) - {*wanted}, guesses, log.now(catalogue)
        changed = xmp.Sidecars(labels, disk).changed(photo, *parts)
        for file, content in changed.items():
            if not self._is_dry:
                xmp.write(file, content, photo)
            self.changed[file] = None
        if changed:
            files = list(dict.fromkeys([*disk.sidecars(photo), *map(str, changed)]))
            catalogue.put(
                record._replace(keywords=keywords_of(photo, files), written=as_text(wanted))
            )
            for name, field in itertools.product(wanted, FIELDS):
                if not in_field(field, labels.path(name)):
                    self._unheld.setdefault(field, set()).add(name)
