"""Pascal VOC: one XML file a photo, whose labels are the names of its objects."""

import re
from pathlib import Path

from defusedxml import DefusedXmlException, ElementTree

from rcdh_keras.data.paths import looks_like_photo, photo_id, visible_files
from rcdh_keras.data.readers.source import Source, Tagging, first_folder


def recognises(source: Source) -> bool:
    if source.path.is_file():
        with source.path.open("rb") as file:
            start = file.read(2000).replace(b"\x00", b"")
        return b"<annotation" in start
    return any(recognises(Source(file)) for file in _files(source.path)[:1])


def read(source: Source) -> Tagging:
    files = _files(source.path)
    if not files:
        raise source.error("holds no XML files.")
    top = source.path.absolute() if source.path.is_dir() else source.path.absolute().parent
    root = first_folder(
        top / "JPEGImages", top.parent / "JPEGImages", top / "images", top.parent / "images", top
    )
    if any(looks_like_photo(file.name) for file in files[0].parent.iterdir()):
        root = top
    photos = []
    for file in files:
        name, labels = _annotation(Source(file, encoding=source.encoding))
        folder = file.absolute().parent.relative_to(top) if root == top else Path()
        photos.append((str(folder / name), labels))
    return Tagging.from_lists(root, photos)


def _files(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    folder = first_folder(path / "Annotations", path)
    return [file for file in visible_files(folder) if file.suffix.lower() == ".xml"]


def _annotation(source: Source) -> tuple[str, list[str]]:
    declared = re.match(rb"<\?xml[^>]*encoding=.([\w-]+)", source.path.read_bytes())
    if declared and not declared[1].lower().startswith(b"utf"):
        source.encoding = source.encoding or declared[1].decode()
    try:
        root = ElementTree.fromstring(source.text.lstrip())
    except (ElementTree.ParseError, DefusedXmlException) as error:
        raise source.error(f"not valid XML ({error}).") from None
    name = photo_id(root.findtext("{*}filename") or "").rpartition("/")[2] or source.path.stem
    # An object's parts (head, hand) have names too, and are not labels.
    labels = [item.findtext("{*}name") or "" for item in root.findall("{*}object")]
    if not all(map(str.strip, labels)):
        raise source.error("an <object> has no <name>.")
    return name, labels
