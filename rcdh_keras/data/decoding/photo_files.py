"""Gets photo files ready for the decoder: limits, damage, and formats that TensorFlow lacks."""

import contextlib
import functools
import glob
import importlib.util
import io
import os
import re
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from rcdh_keras.data.decoding import raw, turns, unusual_files
from rcdh_keras.data.decoding.conventions import MAX_FILE_BYTES, MAX_JPEG_PIXELS, MAX_PIXELS
from rcdh_keras.errors import InputError, PhotoError, some

SUFFIXES = (
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".webp", ".gif", ".bmp"),
    *(".tif", ".tiff", ".avif", ".heic", ".heif"),
    *raw.SUFFIXES,
)
_BESIDE_PHOTOS = (".txt", ".json", ".xml", ".xmp", ".csv")
_JPEG = ("JPEG", "MPO")
_FORMATS = ["JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "AVIF"]
_HEIC_BRANDS = (b"heic", b"heix", b"hevc", b"mif1", b"msf1")
_NAMED_IN_A_MESSAGE = 25
_ORIENTATION_IN_TEXT = (b"Raw profile type exif\0", b"Xtexif\0", b"zTXtXML:", b"adobe.xmp\0\x01")
_PNG_HEADER_BYTES, _LONGEST_PNG = 33, 1_000_000  # TensorFlow refuses a longer side.
_TURN = ExifTags.Base.Orientation
_ORIENTATION = re.compile(rb"""tiff:Orientation(?:\s*=\s*["']|(?:\s[^<>]{0,200})?>\s*)([1-8])\D""")
_MOST_BYTES = 2**22


if importlib.util.find_spec("pillow_heif"):
    import pillow_heif

    pillow_heif.register_heif_opener()
    _FORMATS.append("HEIF")

if Image.MAX_IMAGE_PIXELS is not None:
    # Pillow's own limit is below what phones take; ours is checked in `opened`.
    Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MAX_JPEG_PIXELS)


class TooManyPixelsError(PhotoError):
    """The header promises more pixels than the limit."""


def read_photo(path: str) -> bytes:
    """The file's bytes; or if its sidecar turns it otherwise, those of a file that is turned so."""
    data = read_file(path)
    return _turned(data, turn) if (turn := stated_turn(path)) else data


def _turned(data: bytes, turn: int) -> bytes:
    with _as_photo_errors():
        own = raw.turn_of(data) if raw.is_raw(data) else 0
    if own == turn:
        return data
    with opened(data) as image:
        # A HEIC is upright when it is opened, and its EXIF is changed to say so.
        own = own or image.info.get("original_orientation") or image.getexif().get(_TURN, 1)
        if own == turn:
            return data
        if image.format in _JPEG:  # The first EXIF counts.
            (exif := Image.Exif())[_TURN] = turn
            block = exif.tobytes()
            return data[:2] + b"\xff\xe1" + struct.pack(">H", len(block) + 2) + block + data[2:]
        return _as_png(turns.upright(turns.as_stored(_upright_rgba(image), own), turn))


def read_file(path: str) -> bytes:
    """The file's bytes, within the size limit."""
    try:
        if os.stat(path).st_size > MAX_FILE_BYTES:
            raise PhotoError(f"larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
        with open(path, "rb") as file:
            return file.read()
    except FileNotFoundError:
        raise PhotoError("no such file") from None
    except OSError as error:
        raise PhotoError(str(error.strerror).lower()) from None


def prepare(data: bytes) -> bytes:
    """Bytes that the decoder takes: the file itself, or a lossless PNG of it."""
    with opened(data) as image:
        still = not getattr(image, "is_animated", False)
        if max(image.size) > _LONGEST_PNG:
            size = min(image.width, _LONGEST_PNG), min(image.height, _LONGEST_PNG)
            return _as_png(_upright_rgba(image.resize(size, Image.Resampling.BOX)))
        if image.format == "PNG" and still:
            return _with_plain_orientation(data, image)
        if image.format in _JPEG:
            return unusual_files.with_end(data)
        if image.format == "WEBP" and still:
            return data
        if unusual_files.is_deep(image) and image.mode != "F":  # The decoder scales it.
            return _as_png(Image.fromarray(unusual_files.as_words(ImageOps.exif_transpose(image))))
        return _as_png(_upright_rgba(image))


def _as_png(picture: Image.Image) -> bytes:
    picture.save(file := io.BytesIO(), "PNG", compress_level=1, exif=b"", icc_profile=None)
    return file.getvalue()


def blank_cause(data: bytes) -> str | None:
    """Why a readable photo would decode nearly blank."""
    if not data.startswith((b"II", b"MM")) or raw.is_raw(data):
        return None
    with opened(data) as image:
        return unusual_files.fault(image)


def report_blank(causes: Mapping[str, str]) -> None:
    if lines := [f"  {path}: {cause}" for path, cause in sorted(causes.items())]:
        heading = (
            f"{len(lines):,} photos decode nearly blank or clipped. Scale them to the range that "
            "matters, and save them with 8 or 16 bits:"
        )
        warnings.warn("\n".join([heading, *lines[:_NAMED_IN_A_MESSAGE]]), stacklevel=3)


def check(data: bytes, max_pixels: int = MAX_JPEG_PIXELS) -> None:
    """Raise `PhotoError` unless the whole photo decodes."""
    with opened(data, max_pixels) as image:
        image.draft("RGB", (1, 1))
        image.load()
    if image.format == "PNG":
        with opened(data) as image:
            image.verify()  # Checksums, which `load` ignores and TensorFlow does not.


def thumbnail(data: bytes, size: int) -> Image.Image:
    """An upright RGB picture for people to look at, at most `size` pixels on its longer side."""
    with opened(data) as image:
        image.draft("RGB", (size, size))
        small = _upright_rgba(image)
    small.thumbnail((size, size))
    return Image.alpha_composite(Image.new("RGBA", small.size, "white"), small).convert("RGB")


def blank_photo() -> bytes:
    """A tiny PNG, to see whether an encoder answers."""
    file = io.BytesIO()
    Image.new("RGB", (8, 8)).save(file, "PNG")
    return file.getvalue()


def probe_photos(count: int) -> list[bytes]:
    """Blurred noise, as JPEG and as PNG, to see whether two networks agree."""
    random, photos = np.random.default_rng(0), []
    for number in range(count):
        noise = Image.fromarray(random.integers(0, 256, (2 + number, 4, 3), np.uint8))
        file = io.BytesIO()
        noise.resize((160, 120)).save(file, "PNG" if number % 2 else "JPEG")
        photos.append(file.getvalue())
    return photos


def is_photo(path: str) -> bool:
    """True for a photo's extension, and for a photo under any other."""
    if path.lower().endswith(SUFFIXES):
        return True
    if path.lower().endswith(_BESIDE_PHOTOS):
        return False
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=_FORMATS):
            return True
    except Exception:
        return False


def report_skipped(problems: Mapping[str, str], total: int, strict: bool = False) -> None:
    """Warn of the photos in `problems` (path -> cause); raise if `strict` or if none is left."""
    if not problems:
        return
    lines = [f"  {path}: {cause}" for path, cause in problems.items()]
    if len(problems) == total:
        raise InputError(
            f"None of the {total:,} photos can be read, for example {lines[0].strip()}. "
            + _advice(next(iter(problems)))
        )
    if len(lines) > _NAMED_IN_A_MESSAGE:
        lines[_NAMED_IN_A_MESSAGE:] = ["  ... `rcdh inspect` lists them all."]
    count = f"{len(problems):,} of {total:,} photos"
    if strict:
        raise InputError(
            "\n".join([f"{count} cannot be read; mend them or drop --strict:", *lines])
        )
    warnings.warn("\n".join([f"Skipped {count}:", *lines]), stacklevel=3)


def _advice(path: str) -> str:
    folder, name = map(glob.escape, os.path.split(path))
    patterns = (os.path.join(folder, *level, f"{name}[-_.]*") for level in ((), ("*",)))
    parts = sorted(f for pattern in patterns for f in glob.glob(pattern) if f.endswith(SUFFIXES))
    if os.path.exists(path):
        return "Mend or replace them."
    if len(parts) > 1:
        return (
            f"Each photo seems to be stored as one file for each channel ({some(parts, 4)}). Merge "
            f"them into one RGB file, such as {os.path.basename(path)}.png, or give embeddings "
            "with --vectors."
        )
    return "If the paths start somewhere else, give that folder with --images (`images=`)."


def _with_plain_orientation(png: bytes, image: Image.Image) -> bytes:
    """An orientation in compressed or hexadecimal text, said again as the decoder reads it."""
    if not any(marker in png for marker in _ORIENTATION_IN_TEXT):
        return png
    orientation = image.getexif().get(_TURN, 1)
    if orientation not in range(2, 9):
        return png
    chunk = b'tEXtComment\0tiff:Orientation="%d"' % orientation
    added = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    return png[:_PNG_HEADER_BYTES] + added + png[_PNG_HEADER_BYTES:]


@contextlib.contextmanager
def opened(data: bytes, max_pixels: int = MAX_JPEG_PIXELS) -> Iterator[Image.Image]:
    """Whatever Pillow raises in the block becomes a `PhotoError`."""
    if not data:
        raise PhotoError("the file is empty")
    with _as_photo_errors(), _image(data, max_pixels) as image:
        yield image


def _image(data: bytes, max_pixels: int) -> Image.Image:
    require_size = functools.partial(_require_size, min(max_pixels, MAX_PIXELS))
    if raw.is_raw(data):
        return raw.developed(data, require_size)
    try:
        image = Image.open(io.BytesIO(data), formats=_FORMATS)
    except UnidentifiedImageError:
        if floats := unusual_files.read(data, require_size):
            return floats
        if data[8:12] in _HEIC_BRANDS and "HEIF" not in _FORMATS:
            raise PhotoError('HEIC needs the `heic` extra: pip install ".[heic]"') from None
        raise PhotoError("not a photo in a known format") from None
    if image.format not in _JPEG:
        require_size(*image.size)
        return image
    _require_size(min(max_pixels, MAX_JPEG_PIXELS), *image.size)
    if max(image.size) > unusual_files.LONGEST_SIDE:
        return unusual_files.refolded(data, image)
    if (whole := unusual_files.with_end(data)) is not data:
        image = Image.open(io.BytesIO(whole), formats=_FORMATS)
    image.decodermaxblock = len(whole)  # Arithmetic coding cannot be decoded in parts.
    return image


@contextlib.contextmanager
def _as_photo_errors() -> Iterator[None]:
    try:
        yield
    except PhotoError:
        raise
    except Image.DecompressionBombError:
        raise TooManyPixelsError("far past the limit on pixels; scale it down") from None
    except Exception as error:  # Pillow's decoders raise many types for a damaged file.
        raise PhotoError(f"the file is damaged ({error})") from None


def _require_size(limit: int, width: int, height: int) -> None:
    if width * height > limit:
        raise TooManyPixelsError(
            f"{width} x {height} pixels is past the limit of {limit / 10**6:g} megapixels; scale "
            "it down"
        )


def _upright_rgba(image: Image.Image) -> Image.Image:
    image = ImageOps.exif_transpose(image)
    if unusual_files.is_deep(image):  # Pillow would clip it to 255.
        image = Image.fromarray(unusual_files.as_bytes(image))
    return image.convert("RGBA")


# The orientation in a photo's XMP sidecar, which tools write so as not to touch the photo.


def stated_turn(photo: str) -> int:
    """From 1 to 8 as in EXIF, or 0."""
    stem = os.path.splitext(photo)[0]
    for start, end in ((start, end) for start in (photo, stem) for end in (".xmp", ".XMP")):
        with contextlib.suppress(OSError, ValueError):
            if not os.path.isfile(start + end):
                continue
            with open(start + end, "rb") as file:
                found = _ORIENTATION.search(file.read(_MOST_BYTES).replace(b"\0", b""))
            if found and (start == photo or not _has_a_raw_twin(photo, stem)):
                return int(found[1])
    return 0


def _has_a_raw_twin(photo: str, stem: str) -> bool:
    """a.xmp is then the RAW file's, and a JPEG that was made from that is upright already."""
    twins = (stem + case(end) for end in raw.SUFFIXES for case in (str.lower, str.upper))
    return not photo.lower().endswith(raw.SUFFIXES) and any(map(os.path.isfile, twins))
