"""Finds the record that a file has had in the catalogue, whatever has happened to it since."""

import os
from collections.abc import Callable, Iterator, Sequence

from rcdh_keras.data.decoding.photo_files import read_file
from rcdh_keras.data.pictures import is_a_document, look_alike
from rcdh_keras.errors import PhotoError
from rcdh_keras.library.catalogue.catalogue import IS_IN, IS_OUT, Catalogue
from rcdh_keras.library.catalogue.disk import Disk, Fingerprint, is_raw, stem
from rcdh_keras.library.catalogue.listing import Listed, Listing
from rcdh_keras.library.catalogue.records import EARLIER, IN, PRUNED, REMOVED, FileRecord
from rcdh_keras.search.photo_places import is_upload

CodesAgree = Callable[[FileRecord, Listed], bool]
_IN_PLACES = "EXISTS (SELECT 1 FROM places WHERE {})"
HAS_ID = " OR ".join(_IN_PLACES.format(f"id = column2 AND {one}") for one in (IS_IN, IS_OUT))
HAS_PICTURE = _IN_PLACES.format("picture = column2")
_HAS_NAME = _IN_PLACES.format("real >= column3 AND real < rtrim(column3, '.') || '/'")


class Matcher:
    """For one listing. `displaced` gathers the records whose path another picture has taken.

    Args:
        is_named: A person gave this source, so a photo's copy here takes over its id.
    """

    def __init__(self, listing: Listing, disk: Disk, is_named: bool) -> None:
        self._listing, self._disk, self._is_named = listing, disk, is_named
        self._left: dict[str, list[int]] = {}
        self._unread_by_name: dict[str, list[int]] | None = None
        self.displaced: set[int] = set()

    def strangers(
        self, catalogue: Catalogue, files: Sequence[Listed], seen: Sequence[Fingerprint]
    ) -> list[bool]:
        """Those that `reconcile` would give a new record and photo, found out for all at once.

        It may err towards False.
        """
        ids, pictures = [file.id for file in files], [one.picture for one in seen]
        met = catalogue.rows_where([ids], HAS_ID) | _repeats(ids)
        if not self._listing.of_vectors:
            if catalogue.first(FileRecord, "picture = ''"):
                return [False] * len(files)
            reals = [file.real for file in files]
            met |= catalogue.rows_where(
                [pictures, list(map(_start, reals))], f"{HAS_PICTURE} OR {_HAS_NAME}"
            )
            met |= _repeats(pictures) | _repeats(reals)
        return [at not in met for at in range(len(files))]

    def reconcile(
        self, catalogue: Catalogue, file: Listed, seen: Fingerprint, codes_agree: CodesAgree
    ) -> tuple[FileRecord | None, FileRecord]:
        """Its record as it was, if it had one, and as it is to be. Others make way for it.

        Args:
            codes_agree: Whether a file looks like a record that an earlier release indexed.
        """
        self._codes_agree = codes_agree
        if self._listing.of_vectors:
            before = catalogue.record(file.id) or catalogue.former_record(file.id)
            return before, _at(before or catalogue.new_record(file.id), file, seen)
        there = self._listing.standing(file, catalogue.all(FileRecord, "real = ?", file.real))
        known = catalogue.with_picture(seen.picture)
        before = next(self._candidates(catalogue, file, seen, there, known), None)
        for other in there:
            if (
                other.state == IN
                and other.number != (before and before.number)
                and self._disk.has_left(other)
            ):
                catalogue.store(other._replace(state=PRUNED))
                self.displaced.add(other.number)
        if (
            before
            and before.picture
            and (before.picture != seen.picture or self._is_copied(before, file))
        ):
            catalogue.put(before._replace(number=catalogue.next_number(FileRecord), state=EARLIER))
        if before and known and not before.picture and not is_upload(before.id):
            before = self._joined(catalogue, before, known)
        record = before or self._new(catalogue, file, known)
        if record.real != file.real:
            record = record._replace(id=there[0].id if there else file.id)
        return before, _at(record, file, seen)

    def _candidates(
        self,
        catalogue: Catalogue,
        file: Listed,
        seen: Fingerprint,
        there: list[FileRecord],
        known: FileRecord | None,
    ) -> Iterator[FileRecord]:
        """First those with this very picture, and then those with another version of it."""
        if there and there[0].state == REMOVED and there[0].seen != file.seen:
            # A copy that was kept may have taken the name of the one that was removed.
            moved = self._moved(catalogue, file, seen, known)
            yield from (one for one in moved if one.state == IN and one.stamp == file.stamp)
        for record in there:
            if record.picture == seen.picture or (
                not record.picture and record.stamp == file.stamp
            ):
                yield record
        holder = catalogue.record(file.id)
        holder = holder if holder and holder.real != file.real else None
        for record in filter(None, [holder, *there[:1]]):
            if ":" not in record.stamp:  # Its codes came from a vector or from a program.
                yield record
        may_leave = holder and (self._is_named or not self._disk.has(holder.path))
        if holder and may_leave and holder.real not in self._listing.reals:
            is_unread_here = not holder.picture and holder.stamp == file.stamp
            if (
                is_unread_here
                or (holder.picture or self._disk.picture(holder.path)) == seen.picture
            ):
                yield holder
        yield from self._moved(catalogue, file, seen, known)
        for record in self._namesakes(catalogue, file):
            if self._disk.has(record.path):
                if is_raw(record.path) and not is_raw(file.path):
                    yield record
            else:
                there = [*there, record]
        gone = [
            p for p in [holder, *self._unread(catalogue, file)] if p and not self._disk.has(p.path)
        ]
        yield from (one for one in [*there, *gone] if self._is_a_version(one, file, seen, known))

    def _moved(
        self, catalogue: Catalogue, file: Listed, seen: Fingerprint, known: FileRecord | None
    ) -> list[FileRecord]:
        if known and seen.picture not in self._left:  # Once, since a picture may have many copies.
            same = catalogue.all(FileRecord, f"picture = ? AND state != {EARLIER}", seen.picture)
            self._left[seen.picture] = [one.number for one in same if self._disk.has_left(one)]
        records = catalogue.among(FileRecord, "number", self._left.get(seen.picture, ()))
        records = [record for record in records if record.picture == seen.picture]
        records += catalogue.all(FileRecord, "picture = '' AND stamp = ?", file.stamp)
        records = [one for one in records if not is_upload(one.id) and self._disk.has_left(one)]
        name = os.path.basename(file.path)
        records.sort(key=lambda record: (os.path.basename(record.path) != name, record.state))
        return sorted(records, key=lambda record: record.state == PRUNED)

    def _namesakes(self, catalogue: Catalogue, file: Listed) -> list[FileRecord]:
        """The same shot in another format, which is no longer listed itself."""
        start, where = stem(file.real), f"real > ? AND real < ? AND state != {EARLIER}"
        records = catalogue.all(FileRecord, where, f"{start}.", f"{start}/")
        return [p for p in records if stem(p.real) == start and p.real not in self._listing.reals]

    def _unread(self, catalogue: Catalogue, file: Listed) -> list[FileRecord]:
        """Those of this name that an earlier release indexed."""
        if self._unread_by_name is None:
            self._unread_by_name = {}
            for record in catalogue.each(FileRecord, f"picture = '' AND {IS_IN}"):
                if record.real not in self._listing.reals:
                    names = self._unread_by_name.setdefault(os.path.basename(record.path), [])
                    names.append(record.number)
        numbers = self._unread_by_name.get(os.path.basename(file.path), ())
        return [
            record
            for record in catalogue.among(FileRecord, "number", numbers)
            if not record.picture
        ]

    def _is_a_version(
        self, record: FileRecord, file: Listed, seen: Fingerprint, known: FileRecord | None
    ) -> bool:
        if not record.picture:
            lies_elsewhere = record.stamp in self._listing.stamps
            return not lies_elsewhere and self._codes_agree(record, file) and _is_a_photo(file)
        if known:
            return known.photo == record.photo
        is_another_shot = record.taken and seen.taken and record.taken != seen.taken
        return not is_another_shot and look_alike(record.looks, seen.looks) and _is_a_photo(file)

    def _is_copied(self, record: FileRecord, file: Listed) -> bool:
        return (
            record.real != file.real
            and self._disk.has(record.path)
            and not self._disk.has_left(record)
        )

    @staticmethod
    def _joined(catalogue: Catalogue, record: FileRecord, known: FileRecord) -> FileRecord:
        """Copies that an earlier release indexed become one photo, unless both were edited."""
        if record.photo == known.photo or all(
            catalogue.photo(p).is_edited for p in (record, known)
        ):
            return record
        catalogue.join(record, known)
        return record._replace(photo=known.photo)

    @staticmethod
    def _new(catalogue: Catalogue, file: Listed, known: FileRecord | None) -> FileRecord:
        record = catalogue.new_record(file.id)
        if known is None:
            return record
        return record._replace(
            photo=known.photo, said=known.said, heard=known.heard, written=known.written
        )


def _is_a_photo(file: Listed) -> bool:
    """Pages and screenshots all look alike, so their looks prove nothing."""
    try:
        return not is_a_document(read_file(file.path))
    except PhotoError:
        return False


def _repeats(keys: list[str]) -> set[int]:
    """The positions of all but the first of each."""
    if len(set(keys)) == len(keys):
        return set()
    first: dict[str, int] = {}
    return {at for at, key in enumerate(keys) if first.setdefault(key, at) != at}


def _start(path: str) -> str:
    """What it shares with its namesakes."""
    dot = path.rfind(".")
    return path[: dot + 1] if dot > path.rfind(os.sep) else path


def _at(record: FileRecord, file: Listed, seen: Fingerprint) -> FileRecord:
    if record.real != file.real or (record.link and not os.path.exists(record.link)):
        record = record._replace(real=file.real, link="" if file.path == file.real else file.path)
    state = IN if record.state == PRUNED else record.state
    return record._replace(state=state, stamp=file.stamp, seen=file.seen, **seen._asdict())
