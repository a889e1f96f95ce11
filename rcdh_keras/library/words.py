"""Reads what people type: plurals, slips, phrases, "no people" and the names of files."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence

from rcdh_keras.data.labelling.vocabulary import nearest_names
from rcdh_keras.errors import InputError, some
from rcdh_keras.search.interface import Id

_FILLERS = frozenset(
    [
        "a",
        "an",
        "the",
        "of",
        "with",
        "and",
        "in",
        "on",
        "at",
        "by",
        "or",
        "nor",
        "&",
        "+",
        "photo",
        "photos",
        "picture",
        "pictures",
        "image",
        "images",
    ]
)
_NEGATIONS = frozenset(("no", "not", "without", "except", "-"))
_IRREGULAR = {"people": "person", "children": "child", "men": "man", "women": "woman"}
_IRREGULAR |= {"mice": "mouse", "geese": "goose", "feet": "foot", "teeth": "tooth"}
_ENDINGS = (("s", ""), ("es", ""), ("ies", "y"), ("ves", "f"), ("ves", "fe"))
_LONGEST_NAME, _LONGEST_TEXT = 6, 500  # In words; in letters.
# Short words are too often one letter from another word: cat and car, horse and house.
_SHORTEST_FOR_A_SLIP, _SHORTEST_FOR_A_WRONG_LETTER = 5, 7


@dataclasses.dataclass
class Understood:
    """How the words of a search were read. `str` of it says so in a sentence.

    Attributes:
        words: The labels to search for.
        without: The labels to keep out.
        photos: The ids of the photos whose files were named.
        guesses: From what was typed to the label that was taken, where the two differ.
        unknown: What is no label. It has no effect.
    """

    words: list[str] = dataclasses.field(default_factory=list)
    without: list[str] = dataclasses.field(default_factory=list)
    photos: list[Id] = dataclasses.field(default_factory=list)
    guesses: dict[str, str] = dataclasses.field(default_factory=dict)
    unknown: list[str] = dataclasses.field(default_factory=list)

    def __str__(self) -> str:
        parts = [*(f"the file {id}" for id in self.photos[:3]), *self.words]
        parts += [f"no {name}" for name in self.without]
        return " ".join([f"Understood as: {', '.join(parts)}.", *self.doubts()])

    def doubts(self) -> list[str]:
        lines = [f"Took {typed!r} for {name}." for typed, name in self.guesses.items()]
        if unknown := some(map(repr, self.unknown)):
            lines.append(f"Left out, since no label is called so: {unknown}.")
        return lines


class Reader:
    """Reads texts with one library's labels.

    Args:
        names: From each name that may be typed to its label.
        files: Gives the ids of the photos with a file name.
    """

    def __init__(self, names: Mapping[str, str], files: Callable[[str], list[Id]]) -> None:
        self._names, self._files = names, files
        self._by_key: dict[str, list[str]] = {}
        for name, label in names.items():
            if label not in (alike := self._by_key.setdefault(_key(name), [])):
                alike.append(label)

    def read(self, words: Sequence[str], without: Sequence[str]) -> Understood:
        """Each text is a label or a phrase. One that means nothing at all is refused."""
        found = Understood()
        for texts, negated in ((words, False), (without, True)):
            for text in [texts] if isinstance(texts, str) else texts:
                if not self._read(text[:_LONGEST_TEXT], negated, found):
                    advice = nearest_names(text, list(dict.fromkeys(self._names.values())))
                    raise InputError(f"The encoder has no label {text[:200]!r}. {advice}")
        if both := [name for name in found.words if name in found.without]:
            raise InputError(f"{some(both)} is both asked for and ruled out.")
        return found

    def _read(self, text: str, all_negated: bool, found: Understood) -> bool:
        if text not in self._names and not all_negated and (ids := self._files(text.strip())):
            found.photos += ids
            return True
        tokens = [text] if self._exactly(text) else _tokens(text)
        at, negated, was_negated, meant = 0, False, False, False
        while at < len(tokens):
            token = tokens[at]
            length, label = self._label_at(tokens, at)
            if label is not None:
                side = found.without if negated or all_negated else found.words
                side += [] if label in side else [label]
                if _key(typed := " ".join(tokens[at : at + length])) != _key(label):
                    found.guesses[typed] = label
                was_negated, negated, meant = negated, False, True
            elif token.casefold() in _NEGATIONS or (token in ("or", "nor") and was_negated):
                negated = True
            elif token == ",":
                negated = was_negated = False
            elif not (negated or all_negated) and (ids := self._files(token)):
                found.photos, meant = found.photos + ids, True
            elif token.casefold() not in _FILLERS:
                # In "no black cats", the cats are still meant.
                found.unknown.append(token)
                was_negated, negated = (
                    negated,
                    negated and self._label_at(tokens, at + 1)[1] is not None,
                )
            at += length
        return meant

    def _label_at(self, tokens: list[str], at: int) -> tuple[int, str | None]:
        """The longest run of tokens that is a label; a slip only if nothing is spelled right."""
        lengths = range(min(_LONGEST_NAME, len(tokens) - at), 0, -1)
        runs = [(length, " ".join(tokens[at : at + length])) for length in lengths]
        runs = [(n, text) for n, text in runs if not {",", "-"} & {*tokens[at : at + n]}]
        for length, text in runs:
            if label := self._exactly(text) or self._one(
                _singulars(_key(text)) & self._by_key.keys()
            ):
                return length, label
            if label := self._one(key for key in self._by_key if _key(text) in _singulars(key)):
                return length, label
        for length, text in runs:
            typed = _key(text)
            if typed not in _FILLERS | _NEGATIONS and (
                label := self._one(key for key in self._by_key if _is_slip(typed, key))
            ):
                return length, label
        return 1, None

    def _exactly(self, text: str) -> str | None:
        """Case and accents count only where two labels differ by them."""
        return self._names.get(text) or self._one({_key(text)} & self._by_key.keys())

    def _one(self, keys: Iterable[str]) -> str | None:
        labels = {label for key in keys for label in self._by_key[key]}
        return labels.pop() if len(labels) == 1 else None


def _tokens(text: str) -> list[str]:
    """A minus before a word, and a comma, are tokens of their own."""
    spaced = re.sub(r"(?:^|(?<=[\s,;]))[-\u2212\u2013](?=\S)", "- ", text)
    return [token.strip("\"'!?()") or "," for token in re.sub("[,;]", " , ", spaced).split()]


def _key(text: str) -> str:
    plain = "".join(c for c in unicodedata.normalize("NFD", text) if not "\u0300" <= c <= "\u036f")
    return " ".join(re.sub(r"_|(?<=\w)-(?=\w)", " ", plain).casefold().split())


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
    if abs(len(typed) - len(name)) > 1 or longest < 4 or typed[:1] != name[:1]:
        return False
    if re.sub(r"\D", "", typed) != re.sub(r"\D", "", name):
        return False
    at = next(
        (at for at, (a, b) in enumerate(zip(typed, name, strict=False)) if a != b), longest - 1
    )
    a, b = typed[at:], name[at:]
    if len(a) != len(b):
        return longest >= _SHORTEST_FOR_A_SLIP and (a[1:] == b or a == b[1:])
    swapped = a[:2] == b[:2][::-1] and a[2:] == b[2:]
    return swapped or (longest >= _SHORTEST_FOR_A_WRONG_LETTER and a[1:] == b[1:])
