"""The third step of indexing, which only the driver does: from coded files to places."""

import functools
import itertools

from rcdh_keras.catalogue.catalogue import Catalogue
from rcdh_keras.catalogue.history import Undo
from rcdh_keras.catalogue.matching import Matcher
from rcdh_keras.catalogue.records import IN, REMOVED, Place, listed
from rcdh_keras.catalogue.statements import Statements
from rcdh_keras.library.chances import Chances
from rcdh_keras.library.coding import Coded, Coder
from rcdh_keras.library.following import Coding
from rcdh_keras.library.thoroughness import uses_of_tags
from rcdh_keras.models.tags import batches_of
from rcdh_keras.search.interface import Entry, Id, Index
from rcdh_keras.search.prediction import Prediction


class Settling:
    """Of some files, inside one transaction.

    Args:
        learnt: The encoder's labels, if its scores are to judge how complete each photo's tags are.
    """

    def __init__(
        self,
        matcher: Matcher,
        statements: Statements,
        coder: Coder,
        coding: Coding,
        learnt: list[str],
    ) -> None:
        self._matcher, self._statements, self._coder = matcher, statements, coder
        self._coding, self._learnt = coding, learnt

    def settle(self, catalogue: Catalogue, index: Index, part: list[Coded]) -> list[str | None]:
        """For each file, the kind of its change."""
        self._catalogue, self._index, self._undo = catalogue, index, Undo()
        self._chances = Chances(index, self._learnt)
        self._coding.new.clear()
        kinds: list[str | None] = []
        taken: set[Id] = set()
        new: list[Coded] = []
        files, seen = [one.file for one in part], [one.seen for one in part]
        for one, is_new in zip(part, self._matcher.strangers(catalogue, files, seen), strict=True):
            if is_new and one.file.id not in taken:
                new.append(one)
                continue
            kinds += self._add(new)
            before, place = self._match(one)
            kinds.append(self._kind(before, place))
            taken.add(place.id)
            new = []
        kinds += self._add(new)
        self._undo.log(catalogue, "A source relabelled", by_a_person=False)
        return kinds

    def _add(self, new: list[Coded]) -> list[str]:
        """What `_match` does for strangers, at a tenth of its cost."""
        if not new:
            return []
        catalogue, statements, source = self._catalogue, self._statements, self._statements.source
        used = set(itertools.chain.from_iterable(one.file.labels for one in new))
        names = {name: catalogue.labels.name(statements.spellings[name]) for name in used}
        is_as_given = all(name == given for given, name in names.items())
        entries = [one.codes for one in new if one.codes]
        for file, _, entry in new if entries else ():
            assert entry is not None
            entry.labels[:] = (
                file.labels if is_as_given else dict.fromkeys(names[n] for n in file.labels)
            )
            self._coding.new[file.id] = entry
        usual = statements.tags or statements.usual_tags
        uses = self._uses(entries, usual) if entries else [usual] * len(new)
        for entry, use in zip(entries, uses, strict=False):
            if entry.prediction and entry.prediction.tags != use:
                entry.prediction = Prediction(use, entry.prediction.packed)
        places = []
        for number, (file, seen, _), use in zip(
            itertools.count(catalogue.next_number(Place)), new, uses
        ):
            link = "" if file.path == file.real else file.path
            where = number, number, file.id, IN, 0, file.real, link, file.stamp, file.seen
            said = "", source, statements.said(file), 0, "", "", use
            places.append(tuple.__new__(Place, where + seen + said))
        catalogue.store_new(places)
        return ["encoded"] * len(new)

    def _match(self, one: Coded) -> tuple[Place | None, Place]:
        catalogue, (file, seen, codes) = self._catalogue, one
        agrees = functools.partial(self._coder.agrees, self._index, one)
        before, place = self._matcher.settle(catalogue, file, seen, agrees)
        place = self._statements.apply(catalogue, before, place, file, self._undo)
        if place.state == IN:
            place = place._replace(id=catalogue.free_id(place), waiting=False)
            if codes:
                self._coding.fresh[place.id] = codes
                if not before or before.waiting or before.said != place.said:
                    tagged = codes.changed(labels=catalogue.labels.names(listed(place.said)))
                    place = place._replace(tags=self._uses([tagged], place.tags)[0])
        return before, catalogue.store(place)

    def _uses(self, entries: list[Entry], usual: str) -> list[str]:
        """Of their tags."""
        if not self._learnt or usual == "ignore":
            return [usual] * len(entries)
        uses: list[str] = []
        for part in (entries[rows] for rows in batches_of(len(entries))):
            scores = self._chances.predicted(part)
            tags = self._chances.tags([entry.labels for entry in part], scores)
            judged = uses_of_tags(scores, tags, self._statements.of_keywords)
            uses += (u if t else usual for u, t in zip(judged, tags.sum(1).tolist(), strict=True))
        return uses

    def _kind(self, before: Place | None, now: Place) -> str | None:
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
        names = [{*self._catalogue.shown(one).labels} for one in (before, now)]
        is_rated = before.picture and (before.rating, before.taken) != (now.rating, now.taken)
        is_used_anew = before.tags and before.tags != now.tags
        return "relabelled" if names[0] != names[1] or is_rated or is_used_anew else "unchanged"
