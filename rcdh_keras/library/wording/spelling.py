"""Finds the label that some typed words stand for, despite case, accents, plurals and slips."""

import collections
import functools
import re
import unicodedata
from collections.abc import Iterable, Mapping

_IRREGULAR = {"people": "person", "children": "child", "men": "man", "women": "woman"}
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
