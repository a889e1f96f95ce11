"""From a typed text to tokens, with labels found however they are spelled."""

import collections
import enum
import functools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from rcdh_keras.search.entry import Id

_IRREGULAR = {"people": "person", "children": "child", "men": "man", "women": "woman"}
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


# Finds the label that some typed words stand for, despite case, accents, plurals and slips.


_IRREGULAR |= {"mice": "mouse", "geese": "goose", "feet": "foot", "teeth": "tooth"}
_ENDINGS = (("s", ""), ("es", ""), ("ies", "y"), ("ves", "f"), ("ves", "fe"))
# Letters that Unicode does not take apart into a plain one and an accent.
_PLAIN = str.maketrans("ıøłđ’", "iold'")  # noqa: RUF001
# Short words are too often one letter from a name or a word of another language.
_SHORTEST_FOR_A_SLIP, _SHORTEST_FOR_A_WRONG_LETTER = 5, 7


class Spellings:
    """`names` leads from each name that may be typed to its label."""

    def __init__(self, names: Mapping[str, str]) -> None:
        self._names = names
        self._by_key: dict[str, set[str]] = collections.defaultdict(set)
        for name, label in names.items():
            self._by_key[key(name)].add(label)
        self._by_key.pop("", None)
        self._plurals: dict[str, list[str]] = collections.defaultdict(list)
        self._by_start: dict[tuple[str, int], list[str]] = collections.defaultdict(list)
        for known in self._by_key:
            self._by_start[known[0], len(known)].append(known)
            for singular in _singulars(known):
                self._plurals[singular].append(known)

    def as_stored(self, text: str) -> str | None:
        return self._names.get(text)

    def exactly(self, text: str) -> str | None:
        """Case and accents count only where two labels differ by them."""
        return self._names.get(text) or self._names.get(bare(text)) or self._one([key(text)])

    def in_any_number(self, text: str) -> str | None:
        plurals = self._plurals.get(key(text), ())
        return self.exactly(text) or self._one(_singulars(key(text))) or self._one(plurals)

    def by_a_slip(self, text: str) -> str | None:
        """A word of the dictionary is never a slip: `three` is not `tree`."""
        typed = key(text)
        lengths = range(len(typed) - 1, len(typed) + 2)
        near = (known for n in lengths for known in self._by_start.get((typed[:1], n), ()))
        label = self._one(known for known in near if _is_slip(typed, known))
        return label if label and not all(word in _english() for word in typed.split()) else None

    def _one(self, keys: Iterable[str]) -> str | None:
        labels = {label for known in keys for label in self._by_key.get(known, ())}
        return labels.pop() if len(labels) == 1 else None


def key(text: str) -> str:
    apart = unicodedata.normalize("NFKD", text.casefold().translate(_PLAIN))
    plain = re.sub(r"_|(?<=\w)-(?=\w)", " ", re.sub("[\u0300-\u036f]", "", apart))
    return " ".join(filter(None, map(bare, plain.split())))


def bare(word: str) -> str:
    """Without punctuation at its ends, but for a minus before it and the sign of `C#`."""
    marks = "".join({letter for letter in word if unicodedata.category(letter)[0] == "P"})
    return word.lstrip(marks.replace("-", "")).rstrip(marks.replace("#", ""))


@functools.cache
def _english() -> Mapping[str, int]:
    from spellchecker import SpellChecker

    return SpellChecker().word_frequency.dictionary


def _singulars(key: str) -> set[str]:
    """What it may be the plural of."""
    start, _, last = key.rpartition(" ")
    stems = {last.removesuffix(end) + to for end, to in _ENDINGS if last.endswith(end)}
    stems -= {last[:-2]} if not re.search("(s|x|z|ch|sh|o)es$", last) else set()
    stems |= {_IRREGULAR[last]} if last in _IRREGULAR else set()
    return {f"{start} {stem}".lstrip() for stem in stems if len(stem) > 2}


def _is_slip(typed: str, name: str) -> bool:
    """Two letters swapped, one too many or too few, or in a long word one wrong."""
    longest = max(len(typed), len(name))
    if longest < 4 or re.sub(r"\D", "", typed) != re.sub(r"\D", "", name):
        return False
    at = next(
        (at for at, (a, b) in enumerate(zip(typed, name, strict=False)) if a != b), longest - 1
    )
    a, b = typed[at:], name[at:]
    if len(a) != len(b):
        return longest >= _SHORTEST_FOR_A_SLIP and (a[1:] == b or a == b[1:])
    swapped = a[:2] == b[:2][::-1] and a[2:] == b[2:]
    return swapped or (longest >= _SHORTEST_FOR_A_WRONG_LETTER and a[1:] == b[1:])


# Cuts a typed text into labels, names of files, the words that join them, and all others.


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
