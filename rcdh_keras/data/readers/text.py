"""Decodes text files as editors and spreadsheets save them."""

import codecs
import gzip
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import charset_normalizer

from rcdh_keras.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949"]


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with every line ending as a line feed."""
    return text_and_encoding(path, encoding)[0]


def text_and_encoding(path: Path, encoding: str | None) -> tuple[str, str]:
    """`encoding` counts only for a file that is not in Unicode."""
    data = _unpacked(path)
    encoding = _unicode_encoding(data, encoding) or encoding or _guessed_code_page(data, path)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"--encoding: {encoding!r} is not known. Try cp1252.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: not valid {encoding}. Save it as UTF-8, or give --encoding."
        ) from None
    if "\x00" in text:
        raise InputError(f"{path} is not a text file. Save it as CSV or xlsx, or unpack it.")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a"), encoding


def without_fences(text: str) -> str:
    """Of Markdown with fenced blocks, as a chat gives it, only those. Lines keep their numbers."""
    if "```" not in text[:5000] or len(parts := re.split(r"(?m)^ *```[\w ]*$", text)) < 3:
        return text
    return "".join(part if at % 2 else "\n" * part.count("\n") for at, part in enumerate(parts))


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, trimmed, with their numbers."""
    for number, line in enumerate(text.split("\n"), 1):
        if line := line.strip():
            yield number, line


def read_names(path: Path, encoding: str | None = None) -> list[str]:
    return [line for _, line in numbered_lines(read_text(path, encoding))]


def _unpacked(path: Path) -> bytes:
    data = path.read_bytes()
    try:
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Get it again.") from None


def _unicode_encoding(data: bytes, given: str | None) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > max(4 * min(even, odd), min(len(data), 2000) // 8):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        # UTF-8 with a few stray bytes is damaged; reading it as a code page would garble it all.
        text = data.decode("utf-8", "replace")
        stray = text.count("\ufffd")
        if given or len(text) - len(text.encode("ascii", "ignore")) - stray < 2 * stray:
            return None
    return "utf-8"


def _guessed_code_page(data: bytes, path: Path) -> str:
    if b"\x00" in data:
        return "latin-1"  # Binary, which the caller refuses.
    words = re.findall(rb"[A-Za-z\x80-\xff]+", data[:2_000_000])
    sample = b" ".join(word for word in dict.fromkeys(words) if not word.isascii())
    matches = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=1.0)
    best = matches.best()
    # A few words fit several code pages equally well, and the Western one is the most used.
    western = re.fullmatch(rb"[A-Za-z \x8c\x9c\xc0-\xff]*", sample) and not re.search(
        rb"[\x80-\xff]{3}", sample
    )
    guess = "cp1252" if western or best is None else best.encoding
    example = b" ".join(sample.split()[:3]).decode(guess, "replace")
    warnings.warn(
        f"{path} is not Unicode; read as {guess} ({example!r}). If that is wrong, give --encoding.",
        stacklevel=2,
    )
    return guess
