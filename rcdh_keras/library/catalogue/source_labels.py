"""Takes in what a source says of its photos' labels. People's verdicts stay beside it."""

import collections
import json
import time
import warnings
from collections.abc import Iterable
from typing import NamedTuple

from rcdh_keras.data.collection import Collection
from rcdh_keras.errors import some
from rcdh_keras.library.catalogue.catalogue import Catalogue
from rcdh_keras.library.catalogue.history import OVERRULED, RELABELLED
from rcdh_keras.library.catalogue.listing import Listed
from rcdh_keras.library.catalogue.log import Draft
from rcdh_keras.library.catalogue.records import (
    IN,
    REMOVED,
    WITHDRAWN,
    YES,
    FileRecord,
    listed,
)

_REPORTS = {
    "conflict": "Both DATA and a person changed the labels of {count:,} photos: {ids}. The changes "
    "were merged, and the person's stand where they disagree. --source-wins takes DATA's alone.",
    "removed": "{count:,} photos stay out, since they were removed from the index: {ids}. To bring "
    "one back, index its file alone; --source-wins brings back all.",
    "replaced": "DATA replaced the labels of {count:,} photos, perhaps edited by people: {ids}. "
    "`rcdh labels INDEX --restore` brings them back.",
    "kept": "Kept the stored labels of {count:,} photos, since DATA does not state theirs: {ids}. "
    "To replace them, give a label file or a --format.",
}


class Drafts(NamedTuple):
    usual: Draft
    overruling: Draft  # What `rcdh labels --restore` undoes.

    def close(self) -> None:
        self.usual.close(RELABELLED, by_a_person=False)
        self.overruling.close(OVERRULED, by_a_person=False)


class SourceLabels:
    """Those of one listing.

    Args:
        labels: With its label columns and its `reading`.
        photos: How many it has.
        is_named: A person gave this source, so it takes over the photos of other sources.
        wins: It undoes people's edits and removals.

    Attributes:
        source: Its number, or 0 if it cannot be read again.
        tags: The use of tags that was asked for, and `usual_tags` that for new photos.
        spellings: Of its labels, as the catalogue keeps them.
    """

    def __init__(self, labels: Collection, photos: int, is_named: bool, wins: bool) -> None:
        self._labels, self.is_named, self._wins = labels, is_named, wins
        self.of_keywords = labels.reading.startswith("Read as keywords")
        self._asks_for_one = is_named and photos == 1 and not labels.num_labels
        self._ids: dict[str, dict[str, None]] = collections.defaultdict(dict)
        self.source, self.tags, self.usual_tags = 0, "", ""
        self.spellings: dict[str, str] = {}
        self._in_json: dict[str, str] = {}

    def learn_labels(self, catalogue: Catalogue) -> None:
        labels, paths = catalogue.labels, self._labels.label_paths
        for name in self._labels.label_names:
            if name not in paths:
                labels.learn(name)
            own = labels.learn_with_parents(name, paths[name]) if name in paths else name
            self.spellings[name], self._in_json[name] = own, json.dumps(own)

    def said(self, file: Listed) -> str:
        """Its labels, as a `FileRecord` has them."""
        texts: Iterable[str] = map(self._in_json.__getitem__, file.labels)
        return f"[{', '.join(dict.fromkeys(texts) if self._labels.label_paths else texts)}]"

    def change_nothing(self, record: FileRecord, file: Listed) -> bool:
        """For a file that is as it was. A quick answer, which may err towards False."""
        if self._wins or (self.tags and self.tags != record.tags):
            return False
        if record.state == REMOVED:
            return self.stays_out(record)
        said = self.said(file)
        if not self._is_stated(record, file):
            if self._is_of_a_folder(file, said):
                return said == record.said
            self._note_kept(record, file)
            return bool(record.source or not self.source)
        is_same = said == record.said or bool(record.written and self.of_keywords)
        return is_same and not record.unsure and (record.source == self.source or not self.source)

    def stays_out(self, record: FileRecord) -> bool:
        if record.state != REMOVED or self._wins or self._asks_for_one:
            return False
        if self.is_named:
            self._ids["removed"][str(record.id)] = None
        return True

    def apply(
        self,
        catalogue: Catalogue,
        before: FileRecord | None,
        record: FileRecord,
        file: Listed,
        drafts: Drafts,
    ) -> FileRecord:
        """The record, with what is said of it now. The caller stores it."""
        record = record._replace(tags=self.tags or record.tags or self.usual_tags)
        if record.state == REMOVED and not self.stays_out(record):
            record = drafts.usual.set_state(record, IN)
        if not (before and before.real == record.real and before.source):
            record = record._replace(source=self.source or record.source)
        said, names = self.said(file), catalogue.labels.names
        if before is None and said != "[]":
            return record._replace(said=said, heard=time.time_ns(), written="")
        if not self._is_stated(record, file):
            folders = names([*self.spellings.values(), *str((before or record).id).split("/")[:-1]])
            if not (
                self._is_of_a_folder(file, said) and {*folders} >= {*names(listed(record.said))}
            ):
                self._note_kept(record, file)
                return record
        elif record.unsure and said == "[]" and file.is_unknown and not self._wins:
            # Its labels may well be a person's, and an empty cell says nothing against them.
            Draft(catalogue).judge(record, dict.fromkeys(catalogue.shown(record).labels, YES), 1)
            return record._replace(said="[]", unsure=False)
        else:
            record = record._replace(source=self.source or record.source)
        if before is None:
            return record._replace(said=said)
        # A sidecar that we wrote holds people's edits too, so only its changes count.
        is_ours = record.written and self.of_keywords and not self._wins
        return record if is_ours else self._restated(catalogue, record, said, drafts)

    def report(self) -> None:
        for kind, ids in self._ids.items():
            warnings.warn(_REPORTS[kind].format(count=len(ids), ids=some(ids, 5)), stacklevel=3)

    def _restated(
        self, catalogue: Catalogue, record: FileRecord, said: str, drafts: Drafts
    ) -> FileRecord:
        names, photo = catalogue.labels.names, catalogue.photo(record)
        shown = catalogue.shown(record, photo)
        is_overruled = record.unsure or (self._wins and photo.is_edited)
        has_to_lose = shown.labels or photo.is_edited
        draft = drafts.overruling if is_overruled and has_to_lose else drafts.usual
        if self._wins:
            draft.judge_spellings(record, dict.fromkeys(json.loads(photo.verdicts), WITHDRAWN))
        was, now = catalogue.shown(record), names(listed(said))
        if news := {*now} ^ {*names(listed(record.said))}:
            if photo.is_edited:
                draft.give_way(record, [*news, *{*listed(said)} ^ {*listed(record.said)}])
            record = record.hearing(said)
        record = record._replace(said=said, unsure=False)
        labels = catalogue.shown(record).labels
        if draft is drafts.overruling and {*labels} != {*shown.labels}:
            self._ids["replaced"][str(record.id)] = None
        elif news and {*labels} != {*now} and record.state == IN:
            self._ids["conflict"][str(record.id)] = None
        draft.note_source(record, was)
        return record

    def _is_stated(self, record: FileRecord, file: Listed) -> bool:
        if not self.is_named and record.source not in (0, self.source):
            return False
        return bool(self.spellings) and file.is_stated

    def _is_of_a_folder(self, file: Listed, said: str) -> bool:
        """Folders' names replace only other folders' names."""
        return said != "[]" and not file.is_stated

    def _note_kept(self, record: FileRecord, file: Listed) -> None:
        if self.is_named and self.spellings and record.said != "[]":
            self._ids["kept"][file.id] = None
