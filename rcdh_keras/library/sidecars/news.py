"""What has changed in a photo's keywords since we last read or wrote them, field by field."""

import contextlib
import json
import os
import time
from collections.abc import Sequence

from rcdh_keras.data.readers import hierarchy, keyword_fields
from rcdh_keras.data.readers.keyword_fields import FIELDS, Fields, as_fields, in_field, mark_in
from rcdh_keras.library.catalogue.catalogue import Catalogue
from rcdh_keras.library.catalogue.disk import stem
from rcdh_keras.library.catalogue.history import RELABELLED
from rcdh_keras.library.catalogue.log import Draft, clock_of, now
from rcdh_keras.library.catalogue.metadata import INSIDE
from rcdh_keras.library.catalogue.records import UNKNOWN, YES, FileRecord, Statement, as_text


def take_in(catalogue: Catalogue, draft: Draft, record: FileRecord, earlier: str) -> FileRecord:
    """Each change from `earlier` to its `keywords` is a statement. The caller stores the record."""
    if not earlier or earlier == record.keywords:
        return record
    old, new = json.loads(earlier), json.loads(record.keywords or "{}")
    for file, fields in (new | {INSIDE: new.get(INSIDE, {INSIDE: []})}).items():
        mark, before = mark_in(fields), _as_last_seen(old, file, fields)
        if mark.clock and mark != mark_in(old.get(file, {})):  # Another library has written it.
            record = record.hearing(as_text(_name(catalogue, one) for one in mark.keywords))
            record = record._replace(written=record.said)
        added, removed = _difference(fields, before), _difference(before, fields)
        shown = catalogue.shown(record).labels
        if file == INSIDE and removed:
            beside = _beside(catalogue, new)
            removed = [path for path in removed if _name(catalogue, path) not in beside]
        verdicts = {_name(catalogue, path): UNKNOWN for path in removed}
        verdicts |= {_name(catalogue, path): YES for path in added if _is_one(path, shown, record)}
        if not record.written:  # Its source has said most of that already.
            verdicts = {n: said for n, said in verdicts.items() if (said == YES) != (n in shown)}
        if verdicts:
            draft.judge(record, verdicts, _clock(catalogue, record, file, mark.clock))
    return record


def _as_last_seen(old: dict[str, Fields], file: str, fields: Fields) -> Fields:
    """With the fields that `fields` has, since one that a tool does not write says nothing."""
    before, mark = old.get(file, {}), mark_in(fields)
    if file == INSIDE:
        return fields if "" in old else {INSIDE: before.get(INSIDE, [])}
    if mark.clock and mark != mark_in(before):
        return as_fields([*mark.keywords, *mark.suggested]) | {"mark": fields["mark"]}
    # A new field, or a new sidecar, begins as a copy of the others.
    others = (
        [before]
        if any(before.values())
        else [old[one] for one in old if one != INSIDE] or old.values()
    )
    paths = [path for one in others for path in [*_paths(one), *mark_in(one).suggested]]
    copied = as_fields(paths)
    return {name: before.get(name, copied.get(name, [])) for name in {*fields, "mark"}}


def _difference(fields: Fields, others: Fields) -> list[tuple[str, ...]]:
    """The keywords of which one of `fields` has a text that the same one of `others` lacks."""
    if INSIDE in fields:
        return [hierarchy.levels(one) for one in fields[INSIDE] if one not in others[INSIDE]]
    mark = mark_in(fields)
    paths = [*map(tuple, mark.keywords), *_paths(fields)]
    return [
        path
        for name in FIELDS
        for path in paths
        if in_field(name, path) in {*fields.get(name, ())} - {"", *others.get(name, ())}
    ]


def _paths(fields: Fields) -> list[tuple[str, ...]]:
    found = fields[INSIDE] if INSIDE in fields else keyword_fields.of_fields(fields)
    return list(map(hierarchy.levels, found))


def _beside(catalogue: Catalogue, files: dict[str, Fields]) -> set[str]:
    return {_name(catalogue, path) for one in files if one != INSIDE for path in _paths(files[one])}


def _is_one(path: tuple[str, ...], shown: list[str], record: FileRecord) -> bool:
    """Not a list of keywords that the source has taken apart."""
    parts = keyword_fields.parts_of(hierarchy.joined(*path))
    return len(parts) == 1 or bool(record.written) or bool(keyword_fields.beyond(parts, shown))


def _name(catalogue: Catalogue, path: Sequence[str]) -> str:
    labels = catalogue.labels
    return labels.learn(labels.learn_with_parents(path[-1], path) if len(path) > 1 else path[0])


def _clock(catalogue: Catalogue, record: FileRecord, file: str, written: int) -> int:
    """The file's time, so that all libraries agree on it; but after all that the file has held."""
    if now(catalogue) > time.time_ns():  # A clock has been ahead, so the file's time says nothing.
        return 0
    changed = 0
    with contextlib.suppress(OSError):
        changed = os.stat(record.path if file == INSIDE else stem(record.path) + file).st_mtime_ns
    what = "SELECT what FROM changes WHERE changes.id = log.change"
    where = f"place = ? AND ({what}) LIKE '{RELABELLED} %'"
    last = catalogue.first(Statement, f"{where} ORDER BY id DESC", record.number)
    return max(changed, written + 1, clock_of(last.id) + 1 if last else 1)
