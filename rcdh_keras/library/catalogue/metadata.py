"""When a photo was taken, how it is rated, and how it is turned."""

import contextlib
import datetime
import json
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from PIL import ExifTags, Image

from rcdh_keras.data.decoding import photo_files, raw
from rcdh_keras.data.readers import keyword_fields, keywords, xml_files
from rcdh_keras.data.readers.embedded import packets_in
from rcdh_keras.data.readers.source import Source
from rcdh_keras.errors import InputError

_RATING = "{http://ns.adobe.com/xap/1.0/}Rating"
_TAKEN = (
    "{http://ns.adobe.com/exif/1.0/}DateTimeOriginal",
    "{http://ns.adobe.com/photoshop/1.0/}DateCreated",
    "{http://ns.adobe.com/xap/1.0/}CreateDate",
)
_TIME = re.compile(r"(\d{4})[:-](\d\d)[:-](\d\d)(?:[ T](\d\d):(\d\d)(?::(\d\d))?)?")
_EXIF_RATING, _XP_KEYWORDS, _RAW_HEADER_BYTES = 0x4746, 0x9C9E, 2**18
INSIDE = "inside"


class Metadata(NamedTuple):
    taken: str
    rating: int
    turn: int
    keywords: str


def metadata_of(data: bytes, sidecars: Sequence[str], path: str) -> Metadata:
    """A sidecar counts before the photo's XMP, and that before its EXIF."""
    exif, packet = _embedded(data)
    fields = list(_xmp_fields(sidecars, packet))
    times = [found.get(name) for found in fields for name in _TAKEN[:2]]
    times += [exif.get(ExifTags.Base.DateTimeOriginal), exif.get(ExifTags.Base.DateTimeDigitized)]
    times += [found.get(_TAKEN[2]) for found in fields]
    ratings = [*(found.get(_RATING) for found in fields), exif.get(_EXIF_RATING)]
    turn = exif.get(ExifTags.Base.Orientation, 1)
    return Metadata(
        next(filter(None, map(_time, times)), ""),
        next((stars for stars in map(_stars, ratings) if stars is not None), 0),
        int(turn) if turn in range(2, 9) else 1,
        keywords_of(path, sidecars, bool(packet or _XP_KEYWORDS in exif or b"8BIM" in data)),
    )


def keywords_of(photo: str, sidecars: Sequence[str], may_have_some: bool = True) -> str:
    """As a `FileRecord` has them: by the end of each sidecar's name, or "inside", its fields."""
    found, start = {}, len(os.path.splitext(photo)[0])
    for path in sidecars:
        with contextlib.suppress(InputError, OSError):
            found[path[start:]] = keyword_fields.fields_of(xml_files.parse(Source(Path(path))))
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        if photo and may_have_some and (inside := keywords.inside(Path(photo))):
            found[INSIDE] = {INSIDE: inside}
    return json.dumps(found, sort_keys=True) if found else "{}"


def _embedded(data: bytes) -> tuple[dict[int, Any], bytes | str]:
    tags: dict[int, Any] = {}
    packet = next(packets_in(data), b"") if b"<rdf:RDF" in data else b""
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        exif = Image.Exif()
        if not raw.is_raw(data):
            with photo_files.opened(data) as image:
                packet = image.info.get("xmp") or packet
                if image.format != "PNG" or b"eXIf" in data or b"type exif" in data:
                    exif = image.getexif()  # For a PNG, this decodes it all.
                tags = dict(exif) | exif.get_ifd(ExifTags.IFD.Exif)
        else:
            # Not all are TIFF files, but each has its EXIF near its start.
            times = re.findall(rb"\d{4}(?::\d\d){2} \d\d(?::\d\d){2}\0", data[:_RAW_HEADER_BYTES])
            tags = {ExifTags.Base.DateTimeOriginal: min(times).decode()} if times else {}
            exif.load(data)
            tags |= dict(exif) | exif.get_ifd(ExifTags.IFD.Exif)
    return tags, packet


def _xmp_fields(sidecars: Sequence[str], packet: bytes | str) -> Iterator[dict[str, str]]:
    text = packet if isinstance(packet, str) else packet.decode("utf-8", "replace")
    for path in [*sidecars, *([""] if text else [])]:
        with contextlib.suppress(InputError, OSError):
            file = Source(Path(path))
            root = xml_files.parse(file) if path else xml_files.parse_text(file, text.strip("\0"))
            fields: dict[str, str] = {}
            for one in next(root.iterfind(".//{*}RDF"), root):
                fields |= one.attrib | {child.tag: child.text or "" for child in one}
            yield fields


def _time(text: Any) -> str:
    with contextlib.suppress(ValueError):
        if match := _TIME.match(str(text).strip()):
            return datetime.datetime(*(int(part or 0) for part in match.groups())).isoformat()  # type: ignore[arg-type]
    return ""


def _stars(text: Any) -> int | None:
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        return max(min(round(float(text)), 5), -1)
    return None
