"""Brings a catalogue of format 1 to today's, within one transaction.

That format kept each photo's verdicts with one time, and for each change the steps that undo it.
Taking those steps from the last change back to the first gives the statements of all of them.
"""

import json
import re
import sqlite3
from collections.abc import Iterator
from typing import Any

from rcdh_keras.data.labelling.names import folded
from rcdh_keras.library.catalogue.catalogue import NAMES_AT, Catalogue, Shown
from rcdh_keras.library.catalogue.database import make_tables, values_of
from rcdh_keras.library.catalogue.history import OVERRULED, UNDID
from rcdh_keras.library.catalogue.log import Draft, known_id
from rcdh_keras.library.catalogue.records import (
    IN,
    IS_GONE,
    IS_THERE,
    NO,
    OF_A_FILE,
    OF_A_LABEL,
    OF_A_NAME,
    OF_A_SOURCE,
    OF_PRUNING,
    PRUNED,
    REMOVED,
    UNKNOWN,
    WITHDRAWN,
    YES,
    Change,
    Due,
    Fact,
    FileRecord,
    SourceRecord,
    Statement,
    listed,
)

_TABLES = "photos", "places", "labels", "sources", "changes", "due", "facts"
# Their hash was of the first page alone, so they are read again.
_WITH_PAGES = ".tif", ".tiff", ".gif", ".avif", ".heic", ".heif"
_NO_FILE = FileRecord(0, 0, "")
Step = tuple[int, str, str, str]  # A statement's place, kind, label and `was`.


def is_due(connection: sqlite3.Connection) -> bool:
    return bool(connection.execute("PRAGMA user_version").fetchone()[0] == 1)


def upgrade(connection: sqlite3.Connection) -> None:
    indexes = connection.execute("SELECT name FROM sqlite_master WHERE sql LIKE '% INDEX %'")
    for (name,) in indexes.fetchall():
        connection.execute(f"DROP INDEX {name}")
    for table in _TABLES:
        connection.execute(f"ALTER TABLE {table} RENAME TO old_{table}")
    make_tables(connection)
    _Upgrade(connection).run()
    for table in _TABLES:
        connection.execute(f"DROP TABLE old_{table}")


class _Upgrade:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection, self._catalogue = connection, Catalogue(connection)
        self._photos = {row["number"]: row for row in self._old("photos")}
        self._names = {row["spelling"]: row["name"] for row in self._old("labels")}

    def run(self) -> None:
        catalogue = self._catalogue
        catalogue.put_all(SourceRecord, (SourceRecord(**row) for row in self._old("sources")))
        catalogue.put_all(Due, (Due(**row) for row in self._old("due")))
        catalogue.put_all(Fact, (Fact(**row) for row in self._old("facts")))
        for row in self._old("labels"):
            catalogue.labels.learn(row["spelling"], path=listed(row["path"]))
        catalogue.put_all(FileRecord, map(_record, self._old("places")))
        self._take_changes()
        self._take_the_rest()
        draft = Draft(catalogue)
        for row in self._old("places", "replaced != ''"):
            if record := catalogue.get(FileRecord, row["number"]):
                labels = catalogue.labels.names(listed(row["replaced"]))
                draft.note_source(record, Shown(labels, catalogue.shown(record).absent))
        draft.close(OVERRULED, by_a_person=False)
        catalogue.note(NAMES_AT, catalogue.next_revision)

    def _take_changes(self) -> None:
        changes, clock = list(self._old("changes")), 1
        for change in changes:  # Its statements need room between two times.
            change["steps"] = list(_steps(json.loads(change["undo"]), change["what"]))
            change["clock"] = clock = max(change["time"], clock) + len(change["steps"])
            change["id"] = known_id(change["time"], change["what"], change["undo"])
        undone = {change["undone"]: change["id"] for change in changes}
        values: dict[tuple[int, str, str], str] = {}  # As they were, going back in time.
        for change in reversed(changes):
            for back, (place, kind, label, was) in enumerate(reversed(change["steps"])):
                record = self._catalogue.get(FileRecord, place) or _NO_FILE
                key = record.photo if kind == OF_A_LABEL else place, kind, folded(label)
                value = values.get(key) or self._value(record, kind, label)
                if kind == OF_A_LABEL and change["what"].startswith("A source"):
                    kind = OF_A_SOURCE
                else:
                    values[key] = was
                id = known_id(change["clock"] - back, change["id"], back)
                self._catalogue.put(Statement(id, change["id"], place, kind, label, value, was))
            what = re.sub(rf"^{UNDID} \d+", UNDID, change["what"])
            facts = change["id"], change["time"], what, change["by_a_person"]
            self._catalogue.put(Change(change["number"], *facts, undone.get(change["number"], "")))

    def _take_the_rest(self) -> None:
        """What no change accounts for, such as an index's edits. Each photo ends as it was."""
        catalogue, draft = self._catalogue, Draft(self._catalogue)
        catalogue.labels.fold()
        names = self._names.items()
        draft.call([(old, name, old) for old, name in names if catalogue.labels.name(old) != name])
        spoken_of = catalogue.column(
            "SELECT DISTINCT photo FROM places JOIN log ON place = +number"
        )
        for photo in {*self._photos, *spoken_of}:
            catalogue.fold(photo)
            for record in catalogue.all(FileRecord, "photo = ? ORDER BY state LIMIT 1", photo):
                edited = self._photos[photo]["edited"] if photo in self._photos else 1
                verdicts, said = self._verdicts(record), catalogue.latest(photo)
                unsaid = {name: one for name, one in verdicts.items() if folded(name) not in said}
                draft.judge_spellings(record, unsaid, max(edited, 1))
                draft.make_shown(record, self._shown(record))
        for record in catalogue.all(FileRecord, f"state = {REMOVED}"):
            if not catalogue.is_removed(record):
                draft.set_state(record, REMOVED)

    def _value(self, record: FileRecord, kind: str, label: str) -> str:
        """What its last statement must say."""
        if kind == OF_A_NAME:
            return str(self._names.get(label, label))
        if kind != OF_A_LABEL:
            is_out = record.state == (REMOVED if kind == OF_A_FILE else PRUNED)
            return IS_GONE if is_out else IS_THERE
        return self._verdicts(record).get(self._names.get(label, label), WITHDRAWN)

    def _verdicts(self, record: FileRecord) -> dict[str, str]:
        said = json.loads(self._photos.get(record.photo, {}).get("verdicts", "{}"))
        return {self._names.get(label, label): verdict for label, verdict in said.items()}

    def _shown(self, record: FileRecord) -> Shown:
        verdicts = dict.fromkeys(self._catalogue.labels.names(listed(record.said)), YES)
        verdicts |= self._verdicts(record)
        return Shown(*([n for n in verdicts if verdicts[n] == value] for value in (YES, NO)))

    def _old(self, table: str, where: str = "1") -> Iterator[dict[str, Any]]:
        rows = self._connection.execute(f"SELECT * FROM old_{table} WHERE {where} ORDER BY rowid")
        names = [column[0] for column in rows.description[:-1]]
        return (dict(zip(names, values_of(row), strict=True)) for row in rows)


def _record(row: dict[str, Any]) -> FileRecord:
    record = FileRecord(**{name: value for name, value in row.items() if name != "replaced"})
    if record.written:  # As one field that all others are then read against.
        labels = {"": {"subject": listed(record.written)}}
        record = record._replace(keywords=json.dumps(labels))
    is_in_doubt = record.state == IN and record.real.lower().endswith(_WITH_PAGES)
    return record._replace(picture="") if is_in_doubt else record


def _steps(undo: dict[str, Any], what: str) -> Iterator[Step]:
    for spelling, name, _ in undo["labels"]:
        yield 0, OF_A_NAME, spelling, name
    for place, *lists in undo["edits"]:
        for labels, was in zip(lists, (YES, NO, UNKNOWN), strict=True):
            yield from ((place, OF_A_LABEL, label, was) for label in labels)
    for place, state in undo["states"]:
        kind = OF_PRUNING if state == PRUNED or what.startswith("Pruned") else OF_A_FILE
        yield place, kind, "", IS_THERE if state == IN else IS_GONE
