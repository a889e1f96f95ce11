"""Gives a photo's labels to its XMP sidecars."""

import os
import shutil
from collections.abc import Collection
from pathlib import Path

from rcdh_keras import storage
from rcdh_keras.catalogue.disk import Disk, is_raw, stem
from rcdh_keras.catalogue.labels import Labels
from rcdh_keras.catalogue.xmp import Document, Levels
from rcdh_keras.data.readers import hierarchy, keywords
from rcdh_keras.data.readers.joined_keywords import parts_of
from rcdh_keras.errors import InputError


class Sidecars:
    def __init__(self, labels: Labels, disk: Disk) -> None:
        self._labels, self._disk = labels, disk
        self._by_path = {path: name for name, path in labels.paths().items()}

    def changed(
        self, photo: str, wanted: list[str], unwanted: Collection[str]
    ) -> dict[Path, bytes]:
        """The new content of each one that needs it. Keywords of neither kind stay."""
        documents = {file: _read(file) for file in self._files_of(photo)}
        stated = (one.keywords() for one in documents.values())
        # A sidecar hides the keywords inside the photo, so a new one begins with them.
        usual = next((found for found in stated if found is not None), None)
        has_one, usual = usual is not None, self._inside(photo) if usual is None else usual

        known = {*wanted, *unwanted}

        def is_a_list(path: Levels) -> bool:
            """One keyword that was read as several labels, which are written in its place."""
            parts = set(map(self._labels.name, parts_of(hierarchy.joined(*path))))
            return len(parts) > 1 and parts <= known and self._name(path) not in known

        def is_dropped(path: Levels) -> bool:
            is_renamed = self._present(path) != path or is_a_list(path)
            return is_renamed or (self._name(path) in unwanted and self._name(path) not in wanted)

        changed = {}
        for file, document in documents.items():
            paths = usual if (own := document.keywords()) is None else own
            kept = [self._present(path) for path in paths if not is_a_list(path)]
            kept = [p for p in kept if self._name(p) in wanted or self._name(p) not in unwanted]
            names = set(map(self._name, kept))
            now = kept + [tuple(self._labels.path(name)) for name in wanted if name not in names]
            if now != paths or (own is None and has_one and now):
                document.change(is_dropped, now)
                changed[file] = document.content()
        return changed

    def _files_of(self, photo: str) -> list[Path]:
        """digiKam, darktable and Immich read a.jpg.xmp. Lightroom reads a.xmp, for a RAW file."""
        namesakes, present = self._disk.namesakes(photo), self._disk.sidecars(photo)
        others = [one for one in namesakes if not is_raw(one)]
        raws = [one for one in (photo, *namesakes) if is_raw(one)]
        starts = [photo, *([stem(photo)] if raws else [])]
        starts += [one[:-4] for one in present if raws or not others]
        spelled = {one[:-4]: one for one in present}
        return [Path(spelled.get(start, f"{start}.xmp")) for start in dict.fromkeys(starts)]

    def _inside(self, photo: str) -> list[Levels]:
        files = [photo, *filter(is_raw, self._disk.namesakes(photo))]
        found = (name for file in files for name in keywords.inside(Path(file)))
        return list(dict.fromkeys(map(hierarchy.levels, found)))

    def _present(self, path: Levels) -> Levels:
        """With the names that its levels have now. Their case is their writer's affair."""
        names = map(self._labels.name, path)
        return tuple(
            a if a.casefold() == b.casefold() or b.endswith(f"/{a}") else b
            for a, b in zip(path, names, strict=True)
        )

    def _name(self, path: Levels) -> str:
        return self._by_path.get(tuple(map(self._labels.name, path))) or self._labels.name(path[-1])


def write(file: Path, content: bytes) -> None:
    file = Path(os.path.realpath(file))
    with storage.replacing(file) as partial:
        partial.write_bytes(content)
        if file.exists():
            shutil.copymode(file, partial)


def _read(file: Path) -> Document:
    if file.is_symlink() and not os.path.realpath(file).lower().endswith(".xmp"):
        raise InputError(f"{file.name} is a link to another kind of file")
    try:
        return Document(file.read_bytes() if file.exists() else None)
    except InputError as error:
        raise InputError(f"{file.name} was left alone, since {error}") from None
