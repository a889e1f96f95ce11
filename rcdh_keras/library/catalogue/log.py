"""Adds statements to the log. All that people say goes through a `Draft`."""

import time
import uuid
from collections.abc import Iterable, Mapping

import xxhash

from rcdh_keras.data.labelling.names import folded
from rcdh_keras.errors import some
from rcdh_keras.library.catalogue.catalogue import Catalogue, Shown
from rcdh_keras.library.catalogue.records import (
    AGAIN,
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
    FileRecord,
    Statement,
)

PHOTOS_NAMED = 3


def clock_of(id: str) -> int:
    return int(id[:16], 16)


def now(catalogue: Catalogue) -> int:
    """The wall clock, but always later than all that this library has heard."""
    (last,) = catalogue.column("SELECT max(id) FROM log")
    return max(time.time_ns(), clock_of(last or "0") + 1)


def known_id(clock: int, *facts: object) -> str:
    """For what each library finds out by itself, so that all give it the same id."""
    return f"{clock:016x}-{xxhash.xxh3_64_hexdigest(ascii(facts).encode())}"


class Draft:
    """One change. It is listed, and can be undone, only if it has changed anything."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue, self._own = catalogue, uuid.uuid4().hex[:16]
        self._id = f"{now(catalogue):016x}-{self._own}"
        self._changed: dict[int, None] = {}

    def judge(self, record: FileRecord, verdicts: Mapping[str, str], clock: int = 0) -> None:
        """Say these things of its labels, by their names.

        Args:
            clock: When it was said, if that was not here and now.
        """
        catalogue = self._catalogue
        spelled = {catalogue.labels.origin(name): said for name, said in verdicts.items()}
        # A label is taken off under each of the names that it has had.
        for spelling, verdict in catalogue.verdicts(record).values():
            said = verdicts.get(catalogue.labels.name(spelling), YES)
            is_due = said != YES and verdict not in (said, UNKNOWN)
            if is_due and folded(spelling) not in map(folded, spelled):
                spelled[spelling] = said
        self.judge_spellings(record, spelled, clock)

    def judge_spellings(
        self, record: FileRecord, verdicts: Mapping[str, str], clock: int = 0
    ) -> None:
        catalogue = self._catalogue
        shown, before = catalogue.shown(record), catalogue.verdicts(record)
        for spelling, verdict in verdicts.items():
            was = before.get(folded(spelling), (spelling, UNKNOWN))[1]
            self._say(record, OF_A_LABEL, spelling, verdict, was, clock)
        catalogue.fold(record.photo)
        if differences(shown, catalogue.shown(record)):
            self._changed[record.number] = None

    def make_shown(self, record: FileRecord, wanted: Shown, clock: int = 0) -> None:
        if verdicts := differences(self._catalogue.shown(record), wanted):
            self.judge(record, verdicts, clock)

    def note_source(self, record: FileRecord, was: Shown) -> None:
        """Call it after the source has changed its labels."""
        shown = self._catalogue.shown(record)
        for name, verdict in differences(shown, was).items():
            self._say(record, OF_A_SOURCE, name, YES if name in shown.labels else UNKNOWN, verdict)
            self._changed[record.number] = None

    def give_way(self, record: FileRecord, spellings: Iterable[str]) -> None:
        """To a source that has just spoken of these. It follows right on what it withdraws."""
        catalogue = self._catalogue
        keys = {folded(catalogue.labels.origin(one)) for one in spellings}
        for key, last in catalogue.latest(record.photo).items():
            if key in keys and last.value in (UNKNOWN, AGAIN):
                catalogue.put(last._replace(id=f"{last.id}+", change="", value=WITHDRAWN))
        catalogue.fold(record.photo)

    def set_state(self, record: FileRecord, state: int, clock: int = 0) -> FileRecord:
        kind = OF_PRUNING if PRUNED in (state, record.state) and state != REMOVED else OF_A_FILE
        value, was = (IS_THERE, IS_GONE) if state == IN else (IS_GONE, IS_THERE)
        self._say(record, kind, "", value, was, clock)
        self._changed[record.number] = None
        if state == IN:
            record = record._replace(id=self._catalogue.free_id(record), waiting=True)
        return self._catalogue.store(record._replace(state=state))

    def call(self, names: Iterable[tuple[str, str, str]]) -> None:
        """Each is a spelling, its new name, and the name that an undo is to give it."""
        for spelling, name, was in names:
            self._say(FileRecord(0, 0, ""), OF_A_NAME, spelling, name, was)
        self._changed[0] = None
        self._catalogue.fold_names()

    def close(self, what: str, by_a_person: bool = True, undoes: str = "") -> None:
        """`what` is followed by the first photos."""
        catalogue, numbers = self._catalogue, list(filter(None, self._changed))
        if self._changed or undoes:
            records = catalogue.among(FileRecord, "number", numbers[:PHOTOS_NAMED])
            ids = some(record.name or str(record.id) for record in records)
            more = f" and {rest:,} more" if (rest := len(numbers) - PHOTOS_NAMED) > 0 else ""
            facts = time.time_ns(), f"{what} {ids}{more}".strip(), by_a_person, undoes
            catalogue.put(Change(catalogue.next_number(Change), self._id, *facts))

    def _say(
        self, record: FileRecord, kind: str, label: str, value: str, was: str, clock: int = 0
    ) -> None:
        catalogue = self._catalogue
        if clock:
            id = known_id(clock, record.picture or record.id, kind, folded(label), value)
        else:
            id = f"{now(catalogue):016x}-{self._own}"
        if not catalogue.get(Statement, id):
            catalogue.put(Statement(id, self._id, record.number, kind, label, value, was))


def differences(now: Shown, wanted: Shown) -> dict[str, str]:
    """The verdicts that lead from one to the other."""
    found, due = (
        dict.fromkeys(one.labels, YES) | dict.fromkeys(one.absent, NO) for one in (now, wanted)
    )
    names = dict.fromkeys([*due, *found])
    return {name: due.get(name, UNKNOWN) for name in names if found.get(name) != due.get(name)}
