"""Writes a photo's labels into its XMP sidecars, and changes nothing else in them."""

import os
import re
import shutil
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

from lxml import etree

from rcdh_keras import storage
from rcdh_keras.data.labelling.names import label
from rcdh_keras.data.readers import hierarchy, keyword_fields, keywords
from rcdh_keras.data.readers.keyword_fields import parts_of
from rcdh_keras.errors import InputError
from rcdh_keras.library.catalogue.disk import Disk, is_raw, stem
from rcdh_keras.library.catalogue.labels import Labels

Levels = tuple[str, ...]
_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_EMPTY = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/">\n <rdf:RDF xmlns:rdf="%s">\n </rdf:RDF>\n</x:xmpmeta>'
    % _RDF[1:-1].encode()
)
# Each field's prefix, namespace, name and kind of list, and the mark between its levels.
_FIELDS = (
    ("dc", "http://purl.org/dc/elements/1.1/", "subject", "Bag", ""),
    ("lr", "http://ns.adobe.com/lightroom/1.0/", "hierarchicalSubject", "Bag", "|"),
    ("digiKam", "http://www.digikam.org/ns/1.0/", "TagsList", "Seq", "/"),
)


class Document:
    def __init__(self, content: bytes | None) -> None:
        parser = etree.XMLParser(resolve_entities=False, no_network=True, strip_cdata=False)
        content = (content or b"").strip(b"\r\n\t ") or _EMPTY
        self._is_declared = content.removeprefix(b"\xef\xbb\xbf").startswith(b"<?xml")
        try:
            self._root = etree.fromstring(re.sub(rb"(?<=>)\s*\0\0+$", b"", content), parser)
        except etree.XMLSyntaxError as error:
            raise InputError(f"it is not valid XML ({error.msg})") from None
        self._rdf: Any = next(self._root.iter(f"{_RDF}RDF"), None)
        if self._rdf is None or self._root.getroottree().docinfo.doctype:
            raise InputError("it is not XMP")

    def keywords(self) -> list[Levels] | None:
        """None if it says nothing of them."""
        found = keyword_fields.in_xmp(self._root)
        return None if found is None else list(map(hierarchy.levels, found))

    def change(self, is_dropped: Callable[[Levels], bool], added: Sequence[Levels]) -> None:
        """Every keyword then stands in all three fields, since each tool reads its own."""
        kept = [path for path in self.keywords() or () if not is_dropped(path)]
        gone = [path for path in self.keywords() or () if is_dropped(path)]
        paths = list(dict.fromkeys([*kept, *added]))
        for prefix, namespace, name, kind, mark in _FIELDS:
            items = self._list(prefix, namespace, name, kind)
            wanted = [_written(path, mark) for path in paths]
            unwanted = {_written(path, mark) for path in gone} - {*wanted}
            for item in items.findall(f"{_RDF}li"):
                if label(item.text or "") in unwanted:
                    items.remove(item)
            there = {label(item.text or "") for item in items.findall(f"{_RDF}li")}
            for text in dict.fromkeys(text for text in wanted if text and text not in there):
                try:
                    etree.SubElement(items, f"{_RDF}li").text = text
                except ValueError:
                    raise InputError(f"XML cannot hold the label {text!r}") from None
            etree.indent(items, " ", level=4)

    def content(self) -> bytes:
        tree = self._root.getroottree()
        return bytes(etree.tostring(tree, encoding="UTF-8", xml_declaration=self._is_declared))

    def _list(self, prefix: str, namespace: str, name: str, kind: str) -> Any:
        tag, descriptions = f"{{{namespace}}}{name}", self._rdf.findall(f"{_RDF}Description")
        if not descriptions:
            descriptions = [etree.SubElement(self._rdf, f"{_RDF}Description", {f"{_RDF}about": ""})]
        if (field := self._rdf.find(f"{_RDF}Description/{tag}")) is None:
            home = next((one for one in descriptions if tag in one.attrib), descriptions[0])
            field = etree.SubElement(home, tag, nsmap={prefix: namespace})
            field.text, field.tail = home.attrib.pop(tag, None), "\n  "
        if (items := field.find(f"{_RDF}*")) is None:
            items = etree.SubElement(field, f"{_RDF}{kind}")
            if (field.text or "").strip():
                etree.SubElement(items, f"{_RDF}li").text, field.text = field.text, None
        return items


def _written(path: Levels, mark: str) -> str:
    """Empty if the field would take a level for two."""
    if not mark:
        return path[-1]
    return "" if any(mark in level for level in path) else mark.join(path)


# Gives a photo's labels to its XMP sidecars.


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
