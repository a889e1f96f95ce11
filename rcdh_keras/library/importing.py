"""Brings a catalogue and its index up to what one source lists."""

import functools
import os
import time
from collections.abc import Iterator

from rcdh_keras.catalogue import snapshots, sources
from rcdh_keras.catalogue.catalogue import Catalogue
from rcdh_keras.catalogue.disk import Disk, Sighting
from rcdh_keras.catalogue.history import Undo
from rcdh_keras.catalogue.listing import Listed, Listing
from rcdh_keras.catalogue.matching import Matcher
from rcdh_keras.catalogue.records import EARLIER, IN, PRUNED, REMOVED, Place, listed
from rcdh_keras.catalogue.statements import Statements
from rcdh_keras.catalogue.tables import in_steps
from rcdh_keras.data.collection import Collection, Origin, is_positional, require_inputs
from rcdh_keras.data.decoding.photo_files import report_skipped
from rcdh_keras.library import text_coding
from rcdh_keras.library.chances import Chances
from rcdh_keras.library.changes import Tally
from rcdh_keras.library.coding import Coder
from rcdh_keras.library.following import Coding
from rcdh_keras.library.indexing_progress import published
from rcdh_keras.library.store import Rehearsal, Store
from rcdh_keras.library.taking_in import Wanted
from rcdh_keras.library.thoroughness import use_of_tags
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.progress import only_bar
from rcdh_keras.search.interface import Entry, Index, PhotoFile

_FILES_A_QUESTION = 20_000
_FEWEST_A_PART, _MOST_A_PART, _SECONDS_A_PART = 64, 16_384, 10


class Import:
    """It works in parts. Photos are read and encoded while others may write.

    Args:
        is_named, wins: As for `Statements`.

    Attributes:
        folder: The one that the source answers for, with a separator at its end; or None.
    """

    def __init__(
        self,
        store: Store,
        encoder: Encoder,
        photos: Collection,
        tally: Tally,
        is_named: bool,
        wins: bool = False,
    ) -> None:
        require_inputs(photos, encoder.vector_width, "The encoder")
        self._origin, names = photos.origin, encoder.label_names or []
        if is_positional(photos.label_names) and len(names) == photos.num_labels:
            photos = photos.with_labels(names)
        self._store, self._encoder, self._tally, self._disk = store, encoder, tally, Disk()
        self.listing = Listing(photos, self._disk)
        self.statements = Statements(self.listing, is_named, wins)
        self._coder = Coder(encoder, self.listing, self._disk)
        self._matcher = Matcher(self.listing, self._disk, is_named)
        self._unchanged_files: dict[int, Place] = {}
        self._judges_tags = False
        self._wanted = _wanted(self.listing.files)
        self.folder = _folder_of(self._origin, self.listing.files)

    def run(self, tags: str | None = None) -> None:
        origin, folder, count = self._origin, self.folder or "", len(self.listing.files)
        snapshot = snapshots.taken(origin, folder, count) if origin and folder else ""
        begin = functools.partial(self._begin, tags=tags)
        is_new = self._store.change(begin, Coding(self._encoder, self.listing.photos), self._wanted)
        at_known_paths: list[Listed] = []
        at_new_paths: list[Listed] = []
        for files in in_steps(self.listing.files, _FILES_A_QUESTION):
            known, new, unchanged = self._store.read(functools.partial(self._sort, files=files))
            at_known_paths += known
            at_new_paths += new
            self._tally.unchanged += unchanged
        # Those first, so that a picture that has lost its path is known to have left it.
        todo = at_known_paths + at_new_paths
        sample, others = text_coding.sample_first(self._store, self._encoder, at_new_paths)
        home = None if isinstance(self._store, Rehearsal) else self._store.home
        with only_bar("Indexing", len(todo)) as advance, published(home, len(todo)) as publish:
            for stretch in (at_known_paths + sample, others):
                for part in _parts(stretch):
                    self._take(part)
                    advance(len(part))
                    publish(len(part))
                text_coding.fit_if_due(self._store, self._encoder)
        self._tally.displaced |= self._matcher.displaced
        self._tally.paths["skipped"] += self._coder.problems
        self.statements.report()
        report_skipped(self._coder.problems, len(self.listing.files))
        if snapshot and not self._coder.problems:
            number = self.statements.source
            self._store.change(
                lambda own, _: sources.note_as_read(own, number, folder, snapshot), ids=()
            )
        if len(todo) > _MOST_A_PART:
            self._store.compact()
        if is_new and folder:
            self._store.copy(at_once=True)

    def _begin(self, catalogue: Catalogue, _index: Index, tags: str | None) -> bool:
        """Whether the source is a new one."""
        statements, encoder = self.statements, self._encoder
        for name in encoder.predicted_labels:
            catalogue.labels.learn(name)
        statements.learn_labels(catalogue)
        source, is_new = sources.remember(catalogue, self._origin, tags)
        statements.source, statements.tags = source.number, tags or ""
        statements.usual_tags = source.tags or encoder.usual_tags
        self._judges_tags = not source.tags and encoder.usual_tags == "all"
        return is_new

    def _sort(
        self, catalogue: Catalogue, _index: Index, files: tuple[Listed, ...]
    ) -> tuple[list[Listed], list[Listed], int]:
        """Those that need work at known paths and at new ones, and how many need none."""
        key = "id" if self.listing.of_vectors else "real"
        there: dict[str, list[Place]] = {}
        for place in catalogue.among(Place, key, (getattr(file, key) for file in files)):
            there.setdefault(getattr(place, key), []).append(place)
        known, new, unchanged = [], [], 0
        for file in files:
            places = there.get(getattr(file, key), ())
            if len(places) != 1 or places[0].id != file.id or places[0].state == EARLIER:
                places = self.listing.standing(file, places)
            if not places:
                new.append(file)
                continue
            place = places[0]
            is_same = place.stamp == file.stamp and place.seen == file.seen and file.stamp
            if is_same and place.real == file.real and (place.picture or self.listing.of_vectors):
                needs_codes = place.state == PRUNED or (place.waiting and place.state == IN)
                if not needs_codes and self.statements.change_nothing(place, file):
                    unchanged += place.state == IN
                    continue
                self._unchanged_files[file.row] = place
            known.append(file)
        return known, new, unchanged

    def _take(self, files: list[Listed]) -> None:
        coder, is_rehearsed = self._coder, isinstance(self._store, Rehearsal)
        seen = coder.look_at(files, self._unchanged_files)
        files = [file for file in files if file.row in seen]
        self._store.read(functools.partial(coder.find, files=files, seen=seen))
        try:
            coder.encode([] if is_rehearsed else files)
        finally:  # After Ctrl-C too.
            coding = Coding(self._encoder, self.listing.photos)
            done = [file for file in files if is_rehearsed or file.row in coder.codes]
            settle = functools.partial(self._settle, files=done, seen=seen, coding=coding)
            kinds = self._store.change(settle, coding, self._wanted)
            for file, kind in zip(done, kinds, strict=True):
                if kind == "unchanged":
                    self._tally.unchanged += 1
                elif kind:
                    self._tally.paths[kind].append(file.path)

    def _settle(
        self,
        catalogue: Catalogue,
        index: Index,
        files: list[Listed],
        seen: dict[int, Sighting],
        coding: Coding,
    ) -> list[str | None]:
        kinds, undo = [], Undo()
        agrees = functools.partial(self._coder.agrees, index)
        chances = Chances(index, self._encoder.predicted_labels)
        for file in files:
            before, place = self._matcher.settle(catalogue, file, seen[file.row], agrees)
            place = self.statements.apply(catalogue, before, place, file, undo)
            if place.state == IN:
                place = place._replace(id=catalogue.free_id(place), waiting=False)
                if codes := self._coder.codes.get(file.row):
                    coding.fresh[place.id] = codes
                    if not before or before.waiting or before.said != place.said:
                        place = self._with_use_of_tags(catalogue, chances, place, codes)
            kinds.append(self._kind(catalogue, before, catalogue.store(place)))
        undo.log(catalogue, "A source relabelled", by_a_person=False)
        return kinds

    def _with_use_of_tags(
        self, catalogue: Catalogue, chances: Chances, place: Place, codes: Entry
    ) -> Place:
        tagged = chances.columns_of(catalogue.labels.names(listed(place.said)))
        if not (self._judges_tags and tagged and codes.prediction) or place.tags == "ignore":
            return place
        scores = codes.prediction.scores(len(chances.names))
        return place._replace(tags=use_of_tags(scores, tagged, self.statements.of_keywords))

    def _kind(self, catalogue: Catalogue, before: Place | None, now: Place) -> str | None:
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
        names = [{*catalogue.shown(one).labels} for one in (before, now)]
        is_rated = before.picture and (before.rating, before.taken) != (now.rating, now.taken)
        is_used_anew = before.tags and before.tags != now.tags
        return "relabelled" if names[0] != names[1] or is_rated or is_used_anew else "unchanged"


def _wanted(files: list[Listed]) -> Wanted | None:
    if len(files) > _FEWEST_A_PART:
        return None
    return [*(file.id for file in files), *(PhotoFile(file.path, file.stamp) for file in files)]


def _folder_of(origin: Origin | None, files: list[Listed]) -> str | None:
    """A folder answers for all that is in it, and a list for its photos' common folder."""
    address = origin.source if origin else ""
    if os.path.isdir(address) and not (origin and "images" in origin.options):
        return os.path.join(os.path.realpath(address), "")
    if not files or files[0].path == address:
        return None
    ends = [os.path.dirname(end(file.real for file in files)) for end in (min, max)]
    try:
        return os.path.join(os.path.commonpath(ends), "")
    except ValueError:  # They lie on several drives.
        return None


def _parts(files: list[Listed]) -> Iterator[list[Listed]]:
    """Each about as many as take `_SECONDS_A_PART`, which is the most work that a kill loses."""
    start, size = 0, _FEWEST_A_PART
    while start < len(files):
        began = time.monotonic()
        yield files[start : start + size]
        growth = min(_SECONDS_A_PART / (time.monotonic() - began + 1e-3), 4)
        start, size = start + size, min(max(int(size * growth), _FEWEST_A_PART), _MOST_A_PART)
