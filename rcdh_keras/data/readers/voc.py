"""Pascal VOC: one XML file a photo, whose labels are the names of its objects."""

from pathlib import Path

from rcdh_keras.data.paths import looks_like_photo, photo_id
from rcdh_keras.data.readers import xml_files
from rcdh_keras.data.readers.source import Source, Tagging, first_folder

_TRIED = 10  # Other XML files may come first.


def recognises(source: Source) -> bool:
    return any(xml_files.has_root(Source(file), "annotation") for file in _files(source)[:_TRIED])


def read(source: Source) -> Tagging:
    files = _files(source)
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
        name, labels = _annotation(source.beside(file))
        folder = file.absolute().parent.relative_to(top) if root == top else Path()
        photos.append((str(folder / name), labels))
    return Tagging.from_lists(root, photos).read_as("the names of each photo's objects")


def _files(source: Source) -> list[Path]:
    if source.path.is_file():
        return [source.path]
    own = source.path / "Annotations"
    files = [file for file in source.files if not own.is_dir() or file.is_relative_to(own)]
    return [file for file in files if file.suffix.lower() == ".xml"]


def _annotation(source: Source) -> tuple[str, list[str]]:
    root = xml_files.parse(source)
    if not root.tag.endswith("annotation"):
        raise source.error("is not one of VOC's annotations. Move it, or give --exclude.")
    name = photo_id(root.findtext("{*}filename") or "").rpartition("/")[2] or source.path.stem
    # An object's parts (head, hand) have names too, and are not labels.
    labels = [item.findtext("{*}name") or "" for item in root.findall("{*}object")]
    if not all(map(str.strip, labels)):
        raise source.error("an <object> has no <name>.")
    return name, labels
