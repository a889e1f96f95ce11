"""Writes a photo's labels into its XMP sidecars, and changes nothing else in them."""

import contextlib
import json
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from lxml import etree
from PIL import ExifTags, Image, IptcImagePlugin

from rcdh_keras import storage
from rcdh_keras.data.decoding.photo_files import stated_turn
from rcdh_keras.data.readers import hierarchy, keyword_fields, keywords
from rcdh_keras.data.readers.embedded import embedded_in
from rcdh_keras.data.readers.keyword_fields import MARK, Mark, as_fields, parts_of
from rcdh_keras.data.readers.keywords import utf8_or_western
from rcdh_keras.errors import InputError
from rcdh_keras.library.catalogue.disk import Disk, is_raw, stem
from rcdh_keras.library.catalogue.labels import Labels

Levels = tuple[str, ...]
_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_EMPTY = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/">\n <rdf:RDF xmlns:rdf="%s">\n </rdf:RDF>\n</x:xmpmeta>'
    % _RDF[1:-1].encode()
)
_DC = "http://purl.org/dc/elements/1.1/"
# Each field's prefix, namespace and kind of list.
_FORMS = {
    "subject": ("dc", _DC, "Bag"),
    "hierarchicalSubject": ("lr", "http://ns.adobe.com/lightroom/1.0/", "Bag"),
    "TagsList": ("digiKam", "http://www.digikam.org/ns/1.0/", "Seq"),
}
_LANGUAGE = "{http://www.w3.org/XML/1998/namespace}lang"
_ORIENTATION = "{http://ns.adobe.com/tiff/1.0/}Orientation"
# For each Dublin Core field, its kind of list, its IPTC record and its EXIF tag.
_CREDITS = {
    "description": ("Alt", (2, 120), ExifTags.Base.ImageDescription),
    "creator": ("Seq", (2, 80), ExifTags.Base.Artist),
    "rights": ("Alt", (2, 116), ExifTags.Base.Copyright),
}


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

    def holds(self, mark: Mark) -> bool:
        """Whether writing these would change no keyword, and no mark of a suggestion."""
        fields = keyword_fields.fields_of(self._root)
        if not mark.suggested and "mark" not in fields:
            return (self.keywords() or []) == list(mark.keywords)
        due = as_fields([*mark.keywords, *mark.suggested])
        is_full = all({*due[name]} - {""} == {*fields.get(name, ())} for name in due)
        return is_full and keyword_fields.mark_in(fields)[1:] == mark[1:]

    def set_keywords(self, mark: Mark) -> None:
        """Each then stands in all three fields, since each tool reads its own."""
        for name, texts in as_fields([*mark.keywords, *mark.suggested]).items():
            prefix, namespace, kind = _FORMS[name]
            items = self._list(prefix, namespace, name, kind)
            own = [one for one in items if (one.text or "").startswith(keyword_fields.PROGRAMS_OWN)]
            items[:], items.text = own, None
            for text in filter(None, dict.fromkeys(texts)):
                try:
                    etree.SubElement(items, f"{_RDF}li").text = text
                except ValueError:
                    raise InputError(f"XML cannot hold the label {text!r}") from None
            etree.indent(items, " ", level=4)
        self.drop(MARK)
        home, namespace = self._rdf.find(f"{_RDF}Description"), MARK[1:].partition("}")[0]
        etree.SubElement(home, MARK, nsmap={"rcdh": namespace}).text = json.dumps(mark)

    def drop(self, tag: str) -> None:
        etree.strip_attributes(self._root, tag)
        etree.strip_elements(self._root, tag)

    def add_credits(self, image: Any) -> None:
        """Those of IPTC and EXIF that it lacks. Beside a sidecar, digiKam reads no others."""
        iptc, exif = IptcImagePlugin.getiptcinfo(image) or {}, image.getexif()
        for name, (kind, record, tag) in _CREDITS.items():
            # Pillow reads EXIF as Latin-1.
            value = iptc.get(record) or str(exif.get(tag, "")).encode("latin-1", "replace")
            text = utf8_or_western(value if isinstance(value, bytes) else b"; ".join(value))
            text = "".join(letter for letter in text if letter >= " " or letter == "\n").strip()
            if text and not len(items := self._list("dc", _DC, name, kind)):
                language = {_LANGUAGE: "x-default"} if kind == "Alt" else {}
                etree.SubElement(items, f"{_RDF}li", language).text = text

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


# Gives a photo's labels to its XMP sidecars.


class Sidecars:
    def __init__(self, labels: Labels, disk: Disk) -> None:
        self._labels, self._disk = labels, disk

    def changed(
        self,
        photo: str,
        wanted: list[str],
        unwanted: Collection[str],
        suggested: list[str],
        clock: int,
    ) -> dict[Path, bytes]:
        """The new content of each one that needs it. Keywords of neither kind stay."""
        documents = {file: _read(file) for file in self._files_of(photo)}
        stated = (one.keywords() for one in documents.values())
        # A sidecar hides the keywords inside the photo, so a new one begins with them.
        usual = next((found for found in stated if found is not None), None)
        has_one, usual = usual is not None, self._inside(photo) if usual is None else usual
        known, labels = {*wanted, *unwanted}, self._labels

        def is_kept(path: Levels) -> bool:
            """One keyword that was read as several labels gives way to those."""
            parts = set(map(labels.name, parts_of(hierarchy.joined(*path))))
            is_a_list = len(parts) > 1 and parts <= known and labels.at(path) not in known
            return not is_a_list and (labels.at(path) in wanted or labels.at(path) not in unwanted)

        changed = {}
        for file, document in documents.items():
            paths = usual if (own := document.keywords()) is None else own
            kept = list(dict.fromkeys(map(self._present, filter(is_kept, paths))))
            names = set(map(labels.at, kept))
            new, guesses = (
                [tuple(labels.path(n)) for n in some if n not in names]
                for some in (wanted, suggested)
            )
            mark = Mark(clock, kept + new, guesses)
            is_needless = own is None and not has_one and not guesses and kept + new == paths
            if not (is_needless or (document.holds(mark) and (own is not None or has_one))):
                document = document if file.exists() else self._begun(photo)
                document.set_keywords(mark)
                changed[file] = document.content()
        return changed

    def _begun(self, photo: str) -> Document:
        """A new sidecar hides the other one and what is inside the photo, so it copies them."""
        other = next((one for one in self._disk.sidecars(photo) if not is_raw(one[:-4])), None)
        packet = next(iter(embedded_in(Path(photo)).packets), None)
        document = _read(Path(other)) if other else Document(packet)
        if not stated_turn(photo):  # In a sidecar it would overrule the photo's EXIF.
            document.drop(_ORIENTATION)
        with contextlib.suppress(OSError, SyntaxError, ValueError), Image.open(photo) as image:
            document.add_credits(image)
        return document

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


def write(file: Path, content: bytes, photo: str) -> None:
    """A new one can be read by those who can read its photo."""
    file = Path(os.path.realpath(file))
    with storage.replacing(file) as partial:
        partial.touch(0o600)
        partial.write_bytes(content)
        partial.chmod(file.stat().st_mode if file.exists() else os.stat(photo).st_mode & 0o666)


def _read(file: Path) -> Document:
    if file.is_symlink() and not os.path.realpath(file).lower().endswith(".xmp"):
        raise InputError(f"{file.name} is a link to another kind of file")
    try:
        return Document(file.read_bytes() if file.exists() else None)
    except InputError as error:
        raise InputError(f"{file.name} was left alone, since {error}") from None
