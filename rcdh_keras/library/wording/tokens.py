"""Cuts a typed text into labels, names of files, the words that join them, and all others."""

import enum
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from rcdh_keras.library.wording.spelling import Spellings, key
from rcdh_keras.search.interface import Id

Kind = enum.Enum(
    "Kind", "LABEL FILE OTHER QUOTED MINUS NO WITHOUT AND OR COMMA STOP ARTICLE LINK FILLER"
)
_WORDS = {
    Kind.NO: "no, not, neither",
    Kind.WITHOUT: "without, w/o, except, except for, excluding, exclude, minus, other than, "
    "apart from, anything but, everything but, all but",
    Kind.AND: "and, &, +, 和, 与, 與",
    Kind.OR: "or, nor, and/or, |, /, 或, 或者",
    Kind.ARTICLE: "a, an, the",
    Kind.LINK: "with, w/, in, on, at, by, but",
    Kind.FILLER: "of, any, photo, photos, picture, pictures, image, images",
}
_KINDS = {word: kind for kind, words in _WORDS.items() for word in words.split(", ")}
_COMMAS, _STOPS, _MINUS = ",\uff0c\u3001\u060c", ";\uff1b\u3002", "-!\u2212\u2013\uff01"
_MARKS = _COMMAS + _STOPS
_WORD = rf"(?<![^\s{_MARKS}(])[{_MINUS}](?=[^{_MINUS}\s{_MARKS}])|[{_MARKS}]|[^\s{_MARKS}]+"
_QUOTED = r'["\u201c\u201e][^"\u201c\u201d]*\w[^"\u201c\u201d]*["\u201c\u201d]'
_JOINERS = r"(或者|[或和与與/|+&])"
_LONGEST_NAME = 6  # In words.


class Token(NamedTuple):
    kind: Kind
    start: int
    end: int
    label: str = ""
    photos: tuple[Id, ...] = ()


class Cutter:
    """For one library.

    Args:
        files: Gives the ids of the photos with a file name.
        takes_text: Whether a text tower reads what is no label. No slip is then guessed.
    """

    def __init__(
        self, spellings: Spellings, files: Callable[[str], list[Id]], takes_text: bool
    ) -> None:
        self._spellings, self._files, self._takes_text = spellings, files, takes_text

    def tokens(self, text: str) -> list[Token]:
        has_signs = re.search(rf"(?<!\S)[{_MINUS}]|{_QUOTED}", text)
        if label := (self._spellings.as_stored if has_signs else self._spellings.exactly)(text):
            return [Token(Kind.LABEL, 0, len(text), label)]
        spans, tokens, at = list(self._spans(text)), [], 0
        while at < len(spans):
            tokens.append(token := self._token(text, spans[at : at + _LONGEST_NAME]))
            at += sum(start < token.end for start, _ in spans[at : at + _LONGEST_NAME])
        return tokens

    def _spans(self, text: str) -> Iterator[tuple[int, int]]:
        for match in re.finditer(f"{_QUOTED}|{_WORD}" if self._takes_text else _WORD, text):
            parts, start = re.split(_JOINERS, match[0]), match.start()
            if self._spellings.exactly(match[0]) or not all(
                map(self._spellings.in_any_number, parts[::2])
            ):
                parts = [match[0]]
            for part in parts:  # Such as `cat/dog`.
                yield start, (start := start + len(part))

    def _token(self, text: str, spans: list[tuple[int, int]]) -> Token:
        """What the first spans are. The longest label counts, and a slip only if there is none."""
        (start, end), words = spans[0], [text[start:end] for start, end in spans]
        if words[0] in _MARKS:
            return Token(Kind.COMMA if words[0] in _COMMAS else Kind.STOP, start, end)
        if words[0] in _MINUS and len(spans) > 1:
            # Set apart by spaces, it is a dash, unless a label follows.
            is_dash = words[0] == "!" or not self._spellings.in_any_number(words[1])
            return Token(Kind.STOP if spans[1][0] > end and is_dash else Kind.MINUS, start, end)
        if self._takes_text and re.fullmatch(_QUOTED, words[0]):
            return Token(Kind.QUOTED, start, end)
        runs: list[tuple[str, int]] = []
        for word, (_, stop) in zip(words, spans, strict=True):
            if runs and (word in _MARKS + _MINUS or not (key(word) or word in _KINDS)):
                break
            if not runs or (key(word) and key(words[0])):  # No name begins or ends with a mark.
                runs.insert(0, (text[start:stop], stop))
        for run, stop in runs:
            if label := self._spellings.in_any_number(run):
                return Token(Kind.LABEL, start, stop, label)
            if kind := _KINDS.get(run.casefold()) or _KINDS.get(key(run)):
                return Token(kind, start, stop)
        for run, stop in () if self._takes_text else runs:
            if label := self._spellings.by_a_slip(run):
                return Token(Kind.LABEL, start, stop, label)
        # In a sentence, a bare number counts something.
        if not (self._takes_text and key(words[0]).isdecimal()) and (ids := self._files(words[0])):
            return Token(Kind.FILE, start, end, photos=tuple(ids))
        return Token(Kind.OTHER if self._takes_text or key(words[0]) else Kind.FILLER, start, end)
