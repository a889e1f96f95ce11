"""Decodes text files as editors and spreadsheets save them."""

import gzip
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import charset_normalizer

from rcdh_keras.errors import InputError

_UNICODE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949"]
# What each of a code page's languages adds to English.
_ALPHABETS = {
    "cp1252": ("àâæçéèêëîïôœùûüÿ", "äöüßé", "áéíñóúü¿¡", "àáâãçéêíóôõú", "àèéìòù", "åäöæøé"),
    "cp1250": ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "čćđšž", "ăâîşţ"),
}
_PUNCTUATION = "\xa0«»‘’„“”–—…€°"  # noqa: RUF001
_NO_TEXT = "is not a text file. Save it as CSV or xlsx, or unpack it."


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with every line ending as a line feed."""
    return text_and_encoding(path, encoding)[0]


def text_and_encoding(path: Path, encoding: str | None) -> tuple[str, str]:
    """`encoding` counts only for a file that is not in Unicode."""
    data = _unpacked(path)
    encoding = _encoding_of(data, path, encoding)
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
        raise InputError(f"{path} {_NO_TEXT}")
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding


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


def _encoding_of(data: bytes, path: Path, given: str | None) -> str:
    is_wide = data.startswith((b"\xff\xfe", b"\xfe\xff")) or data.count(0) > len(data) / 8
    if not is_wide and _is_utf8(data, perhaps_damaged=not given):
        return "utf-8"
    if given and not is_wide:
        return given
    candidates = _UNICODE if is_wide else _CODE_PAGES
    # It looks at only a few kilobytes, which must not be all file names.
    sample = data if is_wide else b"\n".join(x for x in data.split(b"\n") if not x.isascii())
    matches = charset_normalizer.from_bytes(sample, cp_isolation=candidates, threshold=1.0)
    if not matches:
        raise InputError(f"{path} {_NO_TEXT}")
    best = min(matches, key=_misfit)
    if not is_wide:
        example = " ".join(re.findall(r"\w*[^\x00-\x7f]\w*", str(best)[:100_000])[:3])
        warnings.warn(
            f"{path} is not Unicode; read as {best.encoding} ({example!r}). If that is wrong, give "
            "--encoding.",
            stacklevel=2,
        )
    return best.encoding


def _misfit(match: charset_normalizer.CharsetMatch) -> tuple[float, bool]:
    """The detector cannot tell the two Latin code pages apart by a few words, but alphabets can."""
    text, pages = str(match).lower(), match.could_be_from_charset
    letters = {letter for letter in set(text) if not letter.isascii()} - set(_PUNCTUATION)
    is_spelt = any(letters <= set(one) for page in pages for one in _ALPHABETS.get(page, ()))
    is_latin = re.search(r"[a-z][^\x00-\x7f]|[^\x00-\x7f][a-z]", text)
    return -1 if is_spelt and is_latin else match.chaos, "cp1252" not in pages


def _is_utf8(data: bytes, perhaps_damaged: bool) -> bool:
    """A file with a few stray bytes is then refused, since a code page would garble all of it."""
    if data.isascii():
        return True
    text = data.decode("utf-8", "ignore")
    stray, letters = len(data) - len(text.encode()), len(text) - len(text.encode("ascii", "ignore"))
    return not stray or (perhaps_damaged and letters >= 2 * stray)
