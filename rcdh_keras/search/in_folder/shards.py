"""Several indexes of one encoder, searched as one."""

import collections
import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn, Self

from rcdh_keras.errors import InputError
from rcdh_keras.search import notes
from rcdh_keras.search.entry import Entry, Id
from rcdh_keras.search.in_folder import columns, segment_scan
from rcdh_keras.search.in_folder.index import HammingIndex
from rcdh_keras.search.in_folder.joining import joined
from rcdh_keras.search.in_folder.segment import Segment
from rcdh_keras.search.in_folder.stored_labels import Renumbered
from rcdh_keras.search.interface import WAITING, Index

_MERGE = "`rcdh merge` makes one index of them"


class Shards(HammingIndex):
    """It answers as one index would that got the entries of each in turn. It cannot be changed."""

    def __init__(self, shards: Sequence[HammingIndex]) -> None:
        require_alike(shards)
        super().__init__(shards[0].bits)
        self.shards = list(shards)
        for name in ("look_bits", "text_width", "text_coder", "encoder"):
            setattr(
                self, name, next(filter(None, (getattr(s, name) for s in shards)), vars(self)[name])
            )
        if self.encoder:
            self.encoder = self.encoder._replace(
                dual=any(s.encoder.dual for s in shards if s.encoder)
            )
        self._integer_ids = next((not s.takes_id("") for s in shards if len(s)), None)
        self.label_names = list(dict.fromkeys(name for s in shards for name in s.label_names))
        self.notes = _notes_of(shards)
        self._segments = tuple(
            self._as_ours(segment.without(shard.checked_ids(ids)), shard)
            for shard, ids in zip(shards, _repeats(shards), strict=True)
            for segment in shard.segments
        )

    def as_one_index(self) -> HammingIndex:
        """A copy that can be changed and saved."""
        index = HammingIndex(self.bits)
        vars(index).update({name: vars(self)[name] for name in vars(index)})
        index._segments = (joined(self.segments),) if len(self) else ()
        return index

    def latest(self) -> Self:
        now = [shard.latest() for shard in self.shards]
        return self if now == self.shards else type(self)(now)

    def verify(self) -> None:
        for shard in self.shards:
            shard.verify()

    @property
    def place(self) -> Path | None:
        return self.shards[0].place

    def refuse_changes(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"Shards are only searched together. Change one alone, or {_MERGE}.")

    _add = remove = note = save = commit = take_text_coder = refuse_changes

    def _as_ours(self, segment: Segment, shard: HammingIndex) -> Segment:
        segment = segment_scan.coded(segment, self.text_coder) if self.text_coder else segment
        if shard.label_names == self.label_names[: len(shard.label_names)]:
            return segment
        numbers = {name: number for number, name in enumerate(self.label_names)}
        own = [numbers[name] for name in shard.label_names]
        labels = Renumbered(segment.rows.labels, own, segment.size)
        return Segment(dataclasses.replace(segment.rows, labels=labels), segment.alive)


def require_alike(indexes: Sequence[Index]) -> None:
    """Refuse those whose codes cannot be compared."""
    if not indexes:
        raise InputError("Give at least one index.")
    anew = "`rcdh index ENCODER SECOND --out NEW`"
    aspects = {
        "the length of their codes": lambda one: one.bits,
        f"their encoder. Move the second to the first one's with {anew}": lambda one: (
            one.encoder.id if one.encoder else len(one) and "unknown"
        ),
        "the length of their look codes": lambda one: one.look_bits,
        "their kind of ids": lambda one: len(one) and ("texts" if one.takes_id("") else "numbers"),
        "the width of their image vectors": lambda one: one.text_width,
        f"their text coder. Begin the second anew with {anew} and --text-coder FIRST": lambda one: (
            one.text_coder and one.text_coder.as_bytes()
        ),
    }
    for what, value_of in aspects.items():
        kinds = {value: one for one in reversed(indexes) if (value := value_of(one))}
        if len(kinds) > 1:
            first, second = [name_of(one) for one in indexes if one in kinds.values()][:2]
            raise InputError(f"{first} and {second} differ in {what}.")


def name_of(index: Index) -> str:
    return str(getattr(index, "address", index.own_folder) or "an index in memory")


def _notes_of(shards: Sequence[Index]) -> Mapping[str, str]:
    from rcdh_keras.data.labelling.names import folded  # One index opens without the readers.

    renames: dict[str, str] = {}
    paths: dict[str, list[str]] = {}
    spelled: dict[str, tuple[str, Index]] = {}
    for shard in shards:
        own = notes.renames(shard.notes)
        renames, paths = own | renames, notes.paths(shard.notes) | paths
        names = {name: name for name in shard.label_names} | own
        for spelling, name in names.items() if shard.encoder else ():
            known, other = spelled.setdefault(folded(spelling), (name, shard))
            if known != name and other is not shard:
                raise InputError(
                    f"{name_of(other)} calls a label {known!r}, and {name_of(shard)} calls it "
                    f"{name!r}. Make them agree with `rcdh labels INDEX --rename`; or {_MERGE}."
                )
    waiting = sum(int(shard.notes.get(WAITING, 0)) for shard in shards)
    texts = {
        notes.RENAMED: json.dumps(renames),
        notes.PATHS: json.dumps(paths),
        WAITING: str(waiting),
    }
    return {key: text for key, text in texts.items() if text not in ("{}", "0")}


def _repeats(shards: Sequence[HammingIndex]) -> list[list[Id]]:
    """For each shard, the ids for which another one's entry counts."""
    dropped: list[list[Id]] = [[] for _ in shards]
    for id, holders in _holders(shards).items():
        if len(holders) < 2:
            continue
        entries = [entry for at in holders for entry in shards[at].get([id]) if entry]
        # A plain code replaces an earlier one, and a photo that is indexed again stays in place.
        kept = holders[0] if any(entry.file for entry in entries) else holders[-1]
        if any(entry.file for entry in entries) and len(set(map(_facts, entries))) > 1:
            first, second = (name_of(shards[at]) for at in holders[:2])
            raise InputError(
                f"{first} and {second} both have the id {id!r}, with different files or labels. "
                f"Ids must differ between shards; or {_MERGE}."
            )
        for at in set(holders) - {kept}:
            dropped[at].append(id)
    return dropped


def _facts(entry: Entry) -> tuple[Any, ...]:
    return entry.file, frozenset(entry.labels), frozenset(entry.absent_labels)


def _holders(shards: Sequence[HammingIndex]) -> dict[Id, list[int]]:
    """Of at least the ids that several have."""
    owned = [(at, segment) for at, shard in enumerate(shards) for segment in shard.segments]
    holders: dict[Id, list[int]] = collections.defaultdict(list)
    if len({at for at, _ in owned}) > 1:
        for _, segment in owned:
            segment.rows.guards.verify("by_id")
        alike = columns.alike([(one.rows.table("by_id"), one.size) for _, one in owned])
        for (at, segment), rows in zip(owned, alike, strict=True):
            for id in segment.rows.ids.take(rows[segment.flags()[rows]]).tolist():
                holders[id].append(at)
    return holders
