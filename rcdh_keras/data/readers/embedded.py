"""Finds the XMP, the IPTC keywords and Windows's keywords inside a photo, without decoding it."""

import contextlib
import itertools
import mmap
import os
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from PIL import Image, IptcImagePlugin

from rcdh_keras.data.decoding import raw

_IPTC_VERSION, _IPTC_KEYWORDS, _XP_KEYWORDS = (2, 0), (2, 25), 0x9C9E
_PACKET = re.compile(rb"<(x:xmpmeta|x:xapmeta|rdf:RDF)[\s>]")
_IPTC_RESOURCE = re.compile(rb"8BIM\x04\x04\0\0....", re.DOTALL)
_IPTC_RECORD = re.compile(rb"\x1c\x02[\x00\x19]\x00")
_EXIF_START = re.compile(rb"(?:Exif\0\0|CMT1|\0TTW....)(?=II\*\0|MM\0\*)", re.DOTALL)
_EXTENDED_XMP = re.compile(rb"http://ns\.adobe\.com/xmp/extension/\0(.{32}).{4}(.{4})", re.DOTALL)
_MOST_BYTES, _EXIF_BYTES, _MOST_BLOCKS, _MOST_TRIED = 2**24, 2**20, 8, 64


class Embedded(NamedTuple):
    packets: list[bytes]  # Of XMP.
    iptc: list[bytes]
    windows: list[str]


def embedded_in(photo: Path) -> Embedded:
    found = Embedded([], [], [])
    # A photo that cannot be opened is named when it is decoded.
    with (
        contextlib.suppress(OSError, ValueError),
        warnings.catch_warnings(action="ignore"),
        photo.open("rb") as file,
    ):
        start, is_raw = file.read(8), photo.name.lower().endswith(raw.SUFFIXES)
        if start.startswith(b"\x89PNG"):
            _in_png(file, found)
        elif is_raw or start.startswith(b"GIF8") or not _by_pillow(file, found):
            _anywhere(file, found)
    return found


def packets_in(data: bytes | mmap.mmap) -> Iterator[bytes]:
    """The XMP that lies uncompressed anywhere in a file."""
    at = 0
    while match := _PACKET.search(data, at):
        closing = b"</%s>" % match[1]
        if (end := data.find(closing, match.start(), match.start() + _MOST_BYTES)) < 0:
            return
        yield data[match.start() : (at := end + len(closing))]


def _by_pillow(file: IO[bytes], found: Embedded) -> bool:
    try:
        image = Image.open(file)
        iptc = (IptcImagePlugin.getiptcinfo(image) or {}).get(_IPTC_KEYWORDS) or []
        found.windows.extend(_windows(image.getexif()))
    except Exception:  # Pillow raises many types.
        return False
    found.iptc.extend([iptc] if isinstance(iptc, bytes) else iptc)
    if not iptc:
        found.iptc.extend(_iptc_in(_afcp_trailer(file)))
    for packet in filter(None, (image.info.get("xmp"), *_extended_packets(image))):
        found.packets.append(packet.encode() if isinstance(packet, str) else bytes(packet))
    return True


def _extended_packets(image: Image.Image) -> Iterator[bytes]:
    """What does not fit into one segment of a JPEG goes on in others, which come in any order."""
    matches = (_EXTENDED_XMP.match(content) for _, content in getattr(image, "applist", ()))
    pieces = {(one[1], one[2]): one.string[one.end() :] for one in matches if one}
    for _, places in itertools.groupby(sorted(pieces), lambda place: place[0]):
        yield b"".join(pieces[place] for place in places)


def _afcp_trailer(file: IO[bytes]) -> bytes:
    """Some picture agencies' tools keep IPTC after the pixels. The last bytes say where."""
    file.seek(-12, os.SEEK_END)
    mark, start = file.read(4), file.read(4)
    if mark not in (b"AXS!", b"AXS*"):
        return b""
    file.seek(int.from_bytes(start, "big" if mark == b"AXS!" else "little"))
    return file.read(_EXIF_BYTES)


def _anywhere(file: IO[bytes], found: Embedded) -> None:
    """Each kind of RAW file keeps them in another place, but none compresses them."""
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        found.packets.extend(itertools.islice(packets_in(data), _MOST_BLOCKS))
        found.iptc.extend(_iptc_in(data))
        exifs = [0, *(match.end() for match in _EXIF_START.finditer(data, 0, _EXIF_BYTES))]
        for start in exifs[:_MOST_BLOCKS]:
            _in_exif(data[start : start + _EXIF_BYTES], found)


def _in_png(file: IO[bytes], found: Embedded) -> None:
    for name, content in _png_texts(file):
        if name.startswith(b"Raw profile type "):  # As ImageMagick writes: a length, and then hex.
            digits = b"".join(content.split()[2:])
            content = bytes.fromhex(digits[: len(digits) // 2 * 2].decode())
        kind = name.removeprefix(b"Raw profile type ").lower()
        if kind in (b"xmp", b"xml:com.adobe.xmp") or content.startswith(b"http://ns.adobe"):
            found.packets.append(content.removeprefix(b"http://ns.adobe.com/xap/1.0/\0"))
        elif kind in (b"iptc", b"8bim"):
            found.iptc.extend(_keywords_of(_records(content, 0)) or _iptc_in(content))
        elif kind in (b"exif", b"app1"):
            _in_exif(content.removeprefix(b"Exif\0\0"), found)


def _png_texts(file: IO[bytes]) -> Iterator[tuple[bytes, bytes]]:
    """Also those after the pixels, which Pillow would have to decode first."""
    while len(header := file.read(8)) == 8:
        size, kind = struct.unpack(">I4s", header)
        if kind not in (b"tEXt", b"zTXt", b"iTXt", b"eXIf") or size > _MOST_BYTES:
            file.seek(size + 4, 1)
            continue
        content = file.read(size + 4)[:size]
        name, _, text = (b"exif", b"", content) if kind == b"eXIf" else content.partition(b"\0")
        is_packed = kind == b"zTXt" or (kind == b"iTXt" and text[:1] == b"\1")
        text = text[2:].split(b"\0", 2)[-1] if kind == b"iTXt" else text[kind == b"zTXt" :]
        with contextlib.suppress(zlib.error):
            yield name, zlib.decompressobj().decompress(text, _MOST_BYTES) if is_packed else text


def _in_exif(tiff: bytes, found: Embedded) -> None:
    with contextlib.suppress(Exception):
        exif = Image.Exif()
        exif.load(
            tiff[:2] + (b"*\0" if tiff[:2] == b"II" else b"\0*") + tiff[4:]
        )  # Makers' own too.
        found.windows.extend(_windows(exif))


def _windows(exif: Image.Exif) -> list[str]:
    text = bytes(exif.get(_XP_KEYWORDS, b"")).decode("utf-16-le", "replace")
    return text.partition("\0")[0].split(";")


def _iptc_in(data: Any) -> list[bytes]:
    """In Photoshop's resource for it, or else in a run of records that also states its version."""
    runs = (_records(data, match.end()) for match in _IPTC_RESOURCE.finditer(data))
    others = (_records(data, match.start()) for match in _IPTC_RECORD.finditer(data))
    stating = (run for run in itertools.islice(others, _MOST_TRIED) if _IPTC_VERSION in dict(run))
    tried = itertools.chain(itertools.islice(runs, _MOST_TRIED), stating)
    return next(filter(None, map(_keywords_of, tried)), [])


def _records(data: Any, at: int) -> list[tuple[tuple[int, ...], bytes]]:
    found = []
    while len(header := data[at : at + 5]) == 5 and header[0] == 0x1C:
        at += 5 + (size := int.from_bytes(header[3:]))
        found.append((tuple(header[1:3]), data[at - size : at]))
    return found


def _keywords_of(records: list[tuple[tuple[int, ...], bytes]]) -> list[bytes]:
    return [value for kind, value in records if kind == _IPTC_KEYWORDS]
