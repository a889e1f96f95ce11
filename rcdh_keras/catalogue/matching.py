"""Finds the place that a file has had in the catalogue, whatever has happened to it since."""

import os
from collections.abc import Callable, Iterator, Sequence

from rcdh_keras.catalogue.catalogue import IS_IN, IS_OUT, Catalogue
from rcdh_keras.catalogue.disk import Disk, Sighting, is_raw, stem
from rcdh_keras.catalogue.listing import Listed, Listing
from rcdh_keras.catalogue.looks import look_alike
from rcdh_keras.catalogue.records import EARLIER, IN, PRUNED, Place
from rcdh_keras.search.photo_places import is_upload

CodesAgree = Callable[[Place, Listed], bool]
_IN_PLACES = "EXISTS (SELECT 1 FROM places WHERE {})"
HAS_ID = " OR ".join(_IN_PLACES.format(f"id = column2 AND {one}") for one in (IS_IN, IS_OUT))
HAS_PICTURE = _IN_PLACES.format("picture = column2")
_HAS_NAME = _IN_PLACES.format("real >= column3 AND real < rtrim(column3, '.') || '/'")


class Matcher:
    """For one listing. `displaced` gathers the places whose path another picture has taken.

    Args:
        is_named: A person gave this source, so a photo's copy here takes over its id.
    """

    def __init__(self, listing: Listing, disk: Disk, is_named: bool) -> None:
        self._listing, self._disk, self._is_named = listing, disk, is_named
        self._left: dict[str, list[int]] = {}
        self._unread_by_name: dict[str, list[int]] | None = None
        self.displaced: set[int] = set()

    def strangers(
        self, catalogue: Catalogue, files: Sequence[Listed], seen: Sequence[Sighting]
    ) -> list[bool]:
        """Those that `settle` would give a new place and photo, found out for all at once.

        It may err towards False.
        """
        ids, pictures = [file.id for file in files], [one.picture for one in seen]
        met = catalogue.rows_where([ids], HAS_ID) | _repeats(ids)
        if not self._listing.of_vectors:
            if catalogue.first(Place, "picture = ''"):
                return [False] * len(files)
            reals = [file.real for file in files]
            met |= catalogue.rows_where(
                [pictures, list(map(_start, reals))], f"{HAS_PICTURE} OR {_HAS_NAME}"
            )
            met |= _repeats(pictures) | _repeats(reals)
        return [at not in met for at in range(len(files))]

    def settle(
        self, catalogue: Catalogue, file: Listed, seen: Sighting, codes_agree: CodesAgree
    ) -> tuple[Place | None, Place]:
        """Its place as it was, if it had one, and as it is to be. Others make way for it.

        Args:
            codes_agree: Whether a file looks like a place that an earlier release indexed.
        """
        self._codes_agree = codes_agree
        if self._listing.of_vectors:
            before = catalogue.place(file.id) or catalogue.former_place(file.id)
            return before, _at(before or catalogue.new_place(file.id), file, seen)
        there = self._listing.standing(file, catalogue.all(Place, "real = ?", file.real))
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
            catalogue.put(before._replace(number=catalogue.next_number(Place), state=EARLIER))
        if before and known and not before.picture and not is_upload(before.id):
            before = self._joined(catalogue, before, known)
        place = before or self._new(catalogue, file, known)
        if place.real != file.real:
            place = place._replace(id=there[0].id if there else file.id)
        return before, _at(place, file, seen)

    def _candidates(
        self,
        catalogue: Catalogue,
        file: Listed,
        seen: Sighting,
        there: list[Place],
        known: Place | None,
    ) -> Iterator[Place]:
        """First those with this very picture, and then those with another version of it."""
        for place in there:
            if place.picture == seen.picture or (not place.picture and place.stamp == file.stamp):
                yield place
        holder = catalogue.place(file.id)
        holder = holder if holder and holder.real != file.real else None
        for place in filter(None, [holder, *there[:1]]):
            if ":" not in place.stamp:  # Its codes came from a vector or from a program.
                yield place
        may_leave = holder and (self._is_named or not self._disk.has(holder.path))
        if holder and may_leave and holder.real not in self._listing.reals:
            is_unread_here = not holder.picture and holder.stamp == file.stamp
            if (
                is_unread_here
                or (holder.picture or self._disk.picture(holder.path)) == seen.picture
            ):
                yield holder
        yield from self._moved(catalogue, file, seen, known)
        for place in self._namesakes(catalogue, file):
            if self._disk.has(place.path):
                if is_raw(place.path) and not is_raw(file.path):
                    yield place
            else:
                there = [*there, place]
        gone = [
            p for p in [holder, *self._unread(catalogue, file)] if p and not self._disk.has(p.path)
        ]
        yield from (one for one in [*there, *gone] if self._is_a_version(one, file, seen, known))

    def _moved(
        self, catalogue: Catalogue, file: Listed, seen: Sighting, known: Place | None
    ) -> list[Place]:
        if known and seen.picture not in self._left:  # Once, since a picture may have many copies.
            same = catalogue.all(Place, f"picture = ? AND state != {EARLIER}", seen.picture)
            self._left[seen.picture] = [one.number for one in same if self._disk.has_left(one)]
        places = catalogue.among(Place, "number", self._left.get(seen.picture, ()))
        places = [place for place in places if place.picture == seen.picture]
        places += catalogue.all(Place, "picture = '' AND stamp = ?", file.stamp)
        places = [one for one in places if not is_upload(one.id) and self._disk.has_left(one)]
        name = os.path.basename(file.path)
        places.sort(key=lambda place: (os.path.basename(place.path) != name, place.state))
        return sorted(places, key=lambda place: place.state == PRUNED)

    def _namesakes(self, catalogue: Catalogue, file: Listed) -> list[Place]:
        """The same shot in another format, which is no longer listed itself."""
        start, where = stem(file.real), f"real > ? AND real < ? AND state != {EARLIER}"
        places = catalogue.all(Place, where, f"{start}.", f"{start}/")
        return [p for p in places if stem(p.real) == start and p.real not in self._listing.reals]

    def _unread(self, catalogue: Catalogue, file: Listed) -> list[Place]:
        """Those of this name that an earlier release indexed."""
        if self._unread_by_name is None:
            self._unread_by_name = {}
            for place in catalogue.each(Place, f"picture = '' AND {IS_IN}"):
                if place.real not in self._listing.reals:
                    names = self._unread_by_name.setdefault(os.path.basename(place.path), [])
                    names.append(place.number)
        numbers = self._unread_by_name.get(os.path.basename(file.path), ())
        return [place for place in catalogue.among(Place, "number", numbers) if not place.picture]

    def _is_a_version(
        self, place: Place, file: Listed, seen: Sighting, known: Place | None
    ) -> bool:
        if not place.picture:
            lies_elsewhere = place.stamp in self._listing.stamps
            return not lies_elsewhere and self._codes_agree(place, file)
        if known:
            return known.photo == place.photo
        is_another_shot = place.taken and seen.taken and place.taken != seen.taken
        return not is_another_shot and look_alike(place.looks, seen.looks)

    def _is_copied(self, place: Place, file: Listed) -> bool:
        return (
            place.real != file.real
            and self._disk.has(place.path)
            and not self._disk.has_left(place)
        )

    @staticmethod
    def _joined(catalogue: Catalogue, place: Place, known: Place) -> Place:
        """Copies that an earlier release indexed become one photo, unless both were edited."""
        if place.photo == known.photo or all(catalogue.photo(p).edited for p in (place, known)):
            return place
        catalogue.join(place, known)
        return place._replace(photo=known.photo)

    @staticmethod
    def _new(catalogue: Catalogue, file: Listed, known: Place | None) -> Place:
        place = catalogue.new_place(file.id)
        if known is None:
            return place
        return place._replace(photo=known.photo, said=known.said, written=known.written)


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


def _at(place: Place, file: Listed, seen: Sighting) -> Place:
    if place.real != file.real or (place.link and not os.path.exists(place.link)):
        place = place._replace(real=file.real, link="" if file.path == file.real else file.path)
    state = IN if place.state == PRUNED else place.state
    return place._replace(state=state, stamp=file.stamp, seen=file.seen, **seen._asdict())
