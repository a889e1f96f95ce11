"""Brings a catalogue and its index up to what one source lists: plan, encode, write."""

import collections
import functools
import itertools
import time
from collections.abc import Callable, Iterator

from rcdh_keras.data.collection import Collection, require_inputs
from rcdh_keras.data.decoding.photo_files import report_skipped
from rcdh_keras.data.long_lists import LongList
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.library.adopting import Wanted
from rcdh_keras.library.catalogue import sources
from rcdh_keras.library.catalogue.catalogue import Catalogue
from rcdh_keras.library.catalogue.disk import Disk
from rcdh_keras.library.catalogue.listing import Listing
from rcdh_keras.library.catalogue.matching import Matcher
from rcdh_keras.library.catalogue.source_labels import SourceLabels
from rcdh_keras.library.indexing import text_coding
from rcdh_keras.library.indexing.changes import Tally, published
from rcdh_keras.library.indexing.file_codes import Done, EncodedFile, FileEncoder
from rcdh_keras.library.indexing.planning import Plan, Stage, contents_of
from rcdh_keras.library.indexing.reconciling import Reconciler
from rcdh_keras.library.store import DryRunStore, Store
from rcdh_keras.library.syncing import PendingCodes
from rcdh_keras.memory import release_memory, seldom_collecting
from rcdh_keras.progress import only_bar
from rcdh_keras.search.entry import PhotoFile
from rcdh_keras.search.interface import Index
from rcdh_keras.workers import choice

_FEW_FILES, _MOST_A_PART = 64, 32_768
_SECONDS_A_PART = 2.5  # With the tasks that are under way, a kill loses under ten.


class Import:
    """It writes in parts. Photos are read and encoded while others may write.

    Args:
        is_named, wins: As for `SourceLabels`.
    """

    def __init__(
        self,
        store: Store,
        encoder: Encoder,
        photos: Collection | LongList,
        tally: Tally,
        is_named: bool,
        wins: bool = False,
    ) -> None:
        inputs = photos if isinstance(photos, Collection) else photos.samples
        require_inputs(inputs, encoder.vector_width, "The encoder")
        self._store, self._encoder, self._tally, disk = store, encoder, tally, Disk()
        self.contents = contents = contents_of(photos, encoder.label_names or [])
        self.source_labels = SourceLabels(
            contents.labels, len(contents.listing.files), is_named, wins
        )
        self._file_encoder = FileEncoder(store, encoder, contents.vectors, disk)
        self._matcher = Matcher(contents.listing, disk, is_named)
        self._judges: list[str] = []
        self._wanted = _wanted(contents.listing)

    def run(self, tags: str | None = None) -> None:
        store, encoder = self._store, self._encoder
        listing, labels, _, origin, folder = self.contents
        count = len(listing.files)
        snapshot = ""
        if origin and folder and not choice.has_workers():  # They would wait for its walk.
            snapshot = sources.taken(origin, folder, count)
        begin = functools.partial(self._begin, tags=tags)
        is_new = store.change(begin, PendingCodes(encoder, labels), self._wanted)
        plan = Plan(store, listing, self.source_labels, text_coding.sample(store, encoder, count))
        self._tally.unchanged += plan.unchanged
        self._is_large = len(plan) > _MOST_A_PART
        home = None if isinstance(store, DryRunStore) else store.home
        with (
            only_bar("Indexing", len(plan)) as advance,
            published(home, len(plan)) as publish,
            seldom_collecting(20 * _MOST_A_PART),
        ):
            for stage in plan.stages:
                self._write_in_parts(
                    self._encoded_file(stage, plan.may_find_codes()), advance, publish
                )
                text_coding.fit_if_due(store, encoder)
        if self._is_large:
            release_memory()
            store.compact()
        problems = self._file_encoder.problems | plan.refused
        self._tally.displaced |= self._matcher.displaced
        self._tally.paths["skipped"] += problems
        self.source_labels.report()
        report_skipped(problems, count)
        # A list's folder holds all of its files, so it must not grow to hold a refused link's.
        if origin and folder and not plan.refused:
            read = self.source_labels.source, folder, "" if problems else snapshot
            store.change(lambda catalogue, _: sources.note_as_read(catalogue, *read), ids=())
        store.copy(at_once=bool(is_new and folder))

    def _begin(self, catalogue: Catalogue, _index: Index, tags: str | None) -> bool:
        """Whether the source is a new one."""
        source_labels, encoder = self.source_labels, self._encoder
        for name in encoder.predicted_labels:
            catalogue.labels.learn(name)
        source_labels.learn_labels(catalogue)
        source, is_new = sources.remember(catalogue, self.contents.origin, tags)
        source_labels.source, source_labels.tags = source.number, tags or ""
        source_labels.usual_tags = source.tags or encoder.usual_tags
        is_open = not source.tags and encoder.usual_tags == "all"
        self._judges = encoder.predicted_labels if is_open else []
        return is_new

    def _encoded_file(self, stage: Stage, look_first: bool) -> Iterator[Done]:
        for files, looks in ((stage.known, True), (stage.new, look_first)):
            if files:
                yield from self._file_encoder.encoded(files, looks)

    def _write_in_parts(
        self, tasks: Iterator[Done], advance: Callable[[int], None], publish: Callable[[int], None]
    ) -> None:
        part: list[EncodedFile] = []
        tried, due = 0, 0.0  # The first photos can be searched at once.
        try:
            for count, encoded in tasks:
                advance(count)
                part += encoded
                tried += count
                if time.monotonic() >= due or len(part) >= _MOST_A_PART:
                    full, part, due = part, [], time.monotonic() + _SECONDS_A_PART
                    self._write(full)
                    publish(tried)
                    tried = 0
                    del full
        finally:  # After Ctrl-C too, or when the cluster has gone.
            self._write(part)
            publish(tried)

    def _write(self, part: list[EncodedFile]) -> None:
        if not part:
            return
        pending = PendingCodes(self._encoder, self.contents.labels, self._is_large)
        reconciler = Reconciler(
            self._matcher, self.source_labels, self._file_encoder, pending, self._judges
        )
        kinds = self._store.change(
            functools.partial(reconciler.reconcile, part=part), pending, self._wanted
        )
        paths = collections.defaultdict(list)
        for one, kind in zip(part, kinds, strict=True):
            paths[kind].append(one.file.path)
        self._tally.unchanged += len(paths.pop("unchanged", ()))
        for kind in filter(None, paths):
            self._tally.add(kind, paths[kind])


def _wanted(listing: Listing) -> Wanted | None:
    if len(listing.files) > _FEW_FILES:
        return None
    pairs = ((file.id, PhotoFile(file.path, file.stamp)) for file in listing.files)
    return list(itertools.chain.from_iterable(pairs))
