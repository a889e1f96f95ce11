"""The third step of indexing, which only the driver does: from encoded files to records."""

import functools
import itertools
import math
import time

import numpy as np

from rcdh_keras.data.labelling.labels import SHARE_OF_A_QUICK_TAGGER
from rcdh_keras.library.catalogue.catalogue import Catalogue
from rcdh_keras.library.catalogue.log import Draft
from rcdh_keras.library.catalogue.matching import Matcher
from rcdh_keras.library.catalogue.records import IN, REMOVED, FileRecord, listed
from rcdh_keras.library.catalogue.source_labels import Drafts, SourceLabels
from rcdh_keras.library.chances import Chances
from rcdh_keras.library.indexing.file_codes import EncodedFile, FileEncoder
from rcdh_keras.library.sidecars import news
from rcdh_keras.library.syncing import PendingCodes
from rcdh_keras.models.tags import batches_of
from rcdh_keras.search.entry import Entry, Id, Prediction
from rcdh_keras.search.interface import Index

_SUREST = 0.98
# The log-odds that they do not, before the photo is looked at.
_OF_KEYWORDS, _OF_A_LABEL_FILE = 2.0, -2.5


class Reconciler:
    """Of some files, inside one transaction.

    Args:
        learnt: The encoder's labels, if its scores are to judge how complete each photo's tags are.
    """

    def __init__(
        self,
        matcher: Matcher,
        source_labels: SourceLabels,
        file_encoder: FileEncoder,
        pending: PendingCodes,
        learnt: list[str],
    ) -> None:
        self._matcher, self._source_labels = matcher, source_labels
        self._file_encoder, self._pending, self._learnt = file_encoder, pending, learnt

    def reconcile(
        self, catalogue: Catalogue, index: Index, part: list[EncodedFile]
    ) -> list[str | None]:
        """For each file, the kind of its change."""
        self._catalogue, self._index = catalogue, index
        self._drafts = Drafts(Draft(catalogue), Draft(catalogue))
        self._chances = Chances(index, self._learnt)
        self._pending.new.clear()
        kinds: list[str | None] = []
        taken: set[Id] = set()
        new: list[EncodedFile] = []
        files, seen = [one.file for one in part], [one.seen for one in part]
        for one, is_new in zip(part, self._matcher.strangers(catalogue, files, seen), strict=True):
            if is_new and one.file.id not in taken:
                new.append(one)
                continue
            kinds += self._add(new)
            kind, record = self._match(one)
            kinds.append(kind)
            taken.add(record.id)
            new = []
        kinds += self._add(new)
        self._drafts.close()
        return kinds

    def _add(self, new: list[EncodedFile]) -> list[str]:
        """What `_match` does for strangers, at a tenth of its cost."""
        if not new:
            return []
        catalogue, source_labels = self._catalogue, self._source_labels
        source = source_labels.source
        used = set(itertools.chain.from_iterable(one.file.labels for one in new))
        names = {name: catalogue.labels.name(source_labels.spellings[name]) for name in used}
        is_as_given = all(name == given for given, name in names.items())
        entries = [one.codes for one in new if one.codes]
        for file, _, entry in new if entries else ():
            assert entry is not None
            entry.labels[:] = (
                file.labels if is_as_given else dict.fromkeys(names[n] for n in file.labels)
            )
            self._pending.new[file.id] = entry
        usual = source_labels.tags or source_labels.usual_tags
        uses = self._uses(entries, usual) if entries else [usual] * len(new)
        for entry, use in zip(entries, uses, strict=False):
            if entry.prediction and entry.prediction.tags != use:
                entry.prediction = Prediction(use, entry.prediction.packed)
        records, now = [], time.time_ns()
        for number, (file, seen, _), use in zip(
            itertools.count(catalogue.next_number(FileRecord)), new, uses
        ):
            link = "" if file.path == file.real else file.path
            where = number, number, file.id, IN, 0, file.real, link, file.stamp, file.seen
            said = "", source, source_labels.said(file), now if file.labels else 0, 0, "", use
            records.append(tuple.__new__(FileRecord, where + seen + said))
        catalogue.store_new(records)
        return ["encoded"] * len(new)

    def _match(self, one: EncodedFile) -> tuple[str | None, FileRecord]:
        catalogue, (file, seen, codes) = self._catalogue, one
        agrees = functools.partial(self._file_encoder.agrees, self._index, one)
        before, record = self._matcher.reconcile(catalogue, file, seen, agrees)
        was = catalogue.shown(before).labels if before else []
        record = self._source_labels.apply(catalogue, before, record, file, self._drafts)
        if before and (self._source_labels.of_keywords or record.written):
            record = news.take_in(catalogue, self._drafts.usual, record, before.keywords)
        if record.state == IN:
            record = record._replace(id=catalogue.free_id(record), waiting=False)
            if codes:
                self._pending.fresh[record.id] = codes
                if not before or before.waiting or before.said != record.said:
                    tagged = codes.changed(labels=catalogue.labels.names(listed(record.said)))
                    record = record._replace(tags=self._uses([tagged], record.tags)[0])
        return self._kind(before, was, catalogue.store(record)), record

    def _uses(self, entries: list[Entry], usual: str) -> list[str]:
        """Of their tags."""
        if not self._learnt or usual == "ignore":
            return [usual] * len(entries)
        uses: list[str] = []
        for part in (entries[rows] for rows in batches_of(len(entries))):
            scores = self._chances.predicted(part)
            tags = self._chances.tags([entry.labels for entry in part], scores)
            judged = uses_of_tags(scores, tags, self._source_labels.of_keywords)
            uses += (u if t else usual for u, t in zip(judged, tags.sum(1).tolist(), strict=True))
        return uses

    def _kind(self, before: FileRecord | None, labels: list[str], now: FileRecord) -> str | None:
        if now.state == REMOVED:
            return None
        if before is None or before.waiting:
            return "encoded"
        is_back = before.state != IN and before.number not in self._matcher.displaced
        if before.picture:
            is_another = (before.picture, before.turn) != (now.picture, now.turn)
        else:
            is_another = before.stamp != now.stamp
        if is_back or is_another:
            return "encoded"
        if before.real != now.real:
            return "moved"
        names = {*labels}, {*self._catalogue.shown(now).labels}
        is_rated = before.picture and (before.rating, before.taken) != (now.rating, now.taken)
        is_used_anew = before.tags and before.tags != now.tags
        return "relabelled" if names[0] != names[1] or is_rated or is_used_anew else "unchanged"


# Tells whether a photo's tags name all that it shows, where nobody has said so.


def uses_of_tags(scores: np.ndarray, tags: np.ndarray, of_keywords: bool) -> list[str]:
    """For each photo, by whether a quick or a thorough tagger is the likelier cause of its tags.

    Args:
        scores: The encoder's, `[photos, labels]`.
        tags: Multi-hot, of the same shape.
    """
    missing = np.minimum(scores, _SUREST) * (1 - tags)
    odds = (np.log1p(-SHARE_OF_A_QUICK_TAGGER * missing) - np.log1p(-missing)).sum(axis=1)
    odds += tags.sum(axis=1) * math.log(SHARE_OF_A_QUICK_TAGGER)
    are_quick = odds + (_OF_KEYWORDS if of_keywords else _OF_A_LABEL_FILE) > 0
    return ["some" if is_quick else "all" for is_quick in are_quick.tolist()]
