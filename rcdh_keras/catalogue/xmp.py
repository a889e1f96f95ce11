"""Changes the keywords of an XMP document, and nothing else in it."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from lxml import etree

from rcdh_keras.data.labelling.names import label
from rcdh_keras.data.readers import hierarchy, keyword_fields
from rcdh_keras.errors import InputError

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
