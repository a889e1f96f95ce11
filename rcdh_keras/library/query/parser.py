"""The query parser: from tokens to clauses, and from those to what is asked for."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from rcdh_keras.data.labelling.vocabulary import nearest, nearest_names
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.errors import InputError, some
from rcdh_keras.library.query.lookup import find_entry
from rcdh_keras.library.query.tokens import Cutter, Kind, Spellings, Token, bare, key
from rcdh_keras.search import notes
from rcdh_keras.search.entry import Id
from rcdh_keras.search.interface import Index

CONTENT = (Kind.LABEL, Kind.OTHER, Kind.QUOTED, Kind.FILE)
_NEGATIONS = (Kind.MINUS, Kind.NO, Kind.WITHOUT)
_BREAKS = (Kind.COMMA, Kind.STOP)
# After these, a sentence no longer names what is to be absent.
_RESUMING = {"is", "are", "that", "which", "who", "while", "near", "under", "behind", "during"}
MOST_CHARACTERS, MOST_TEXTS, _MOST_FILES = 500, 8, 100
_FOR_SENTENCES = "To search by any sentence, index the photos with `rcdh index siglip2_base`."
Texts = Sequence[str] | str


# Finds how far each "no" and each "or" of a typed text reaches.


class Clause(NamedTuple):
    tokens: list[Token]
    is_negated: bool = False

    def content(self) -> list[Token]:
        return [token for token in self.tokens if token.kind in CONTENT]

    def sides(self) -> list["Clause"]:
        """What its "or"s stand between."""
        sides = [Clause([])]
        for token in self.tokens:
            if token.kind in (Kind.OR, Kind.COMMA):
                sides.append(Clause([]))
            else:
                sides[-1].tokens.append(token)
        return [side for side in sides if side.content()]

    def is_a_list(self) -> bool:
        """As "cats, dogs" is, before "or birds"."""
        return all(len(side.content()) == 1 for side in self.sides())

    def has(self, *kinds: Kind) -> bool:
        return any(token.kind in kinds for token in self.tokens)


def clauses(text: str, tokens: list[Token]) -> list[Clause]:
    """The parts between commas and negations. Each thing that is negated is one of its own."""
    found, at = [Clause([])], 0
    while at < len(tokens):
        token = tokens[at]
        if token.kind in _NEGATIONS and _negates(tokens, at):
            is_first = not any(one.content() for one in found if not one.is_negated)
            negated, at = _negated(text, tokens, at, is_first)
            found += [*negated, Clause([])]
            continue
        if token.kind is Kind.STOP or (
            token.kind is Kind.COMMA and not (found[-1].is_a_list() and _ends_in(tokens, at))
        ):
            found.append(Clause([]))
        else:
            found[-1].tokens.append(token)
        at += 1
    return [clause for clause in found if clause.tokens]


def _negates(tokens: list[Token], at: int) -> bool:
    """It does not in "a no parking sign", nor with nothing after it."""
    after = (one.kind for one in tokens[at + 1 :] if one.kind in CONTENT + _BREAKS)
    is_a_name = tokens[at].kind is Kind.NO and at and tokens[at - 1].kind is Kind.ARTICLE
    return not is_a_name and next(after, None) in CONTENT


def _negated(text: str, tokens: list[Token], at: int, is_first: bool) -> tuple[list[Clause], int]:
    """What the negation at this place reaches, and the place after that."""
    how, found = tokens[at].kind, [Clause([], is_negated=True)]
    while (at := at + 1) < len(tokens):
        token, after = tokens[at], tokens[at + 1].kind if at + 1 < len(tokens) else None
        named = found[-1].content()
        if not named:
            if token.kind in CONTENT:
                found[-1].tokens.append(token)
            elif token.kind in (Kind.MINUS, Kind.STOP):
                break
            continue
        if token.kind is Kind.OR:
            goes_on = True
        elif token.kind is Kind.AND:  # Not in "no cats and a dog".
            has_article = tokens[tokens.index(named[0]) - 1].kind is Kind.ARTICLE
            goes_on = how is not Kind.MINUS and (after is not Kind.ARTICLE or has_article)
        elif token.kind is Kind.COMMA:
            ends = (Kind.OR, Kind.AND) if how is Kind.WITHOUT else (Kind.OR,)
            goes_on = how is not Kind.MINUS and _ends_in(tokens, at, ends)
        elif text.count('"', named[0].start, token.start) % 2 or (
            how is not Kind.MINUS and _belongs(text, token, after, named[-1], is_first)
        ):
            found[-1].tokens.append(token)
            continue
        else:
            goes_on = False
        if not goes_on:
            break
        found.append(Clause([], is_negated=True))
    return found, at


def _belongs(text: str, token: Token, after: Kind | None, last: Token, is_first: bool) -> bool:
    """Whether a token goes on naming the thing that is negated."""
    word = text[token.start : token.end].casefold()
    if token.kind is Kind.OTHER:  # Not in "no shirt riding a bike".
        is_verb = word.endswith("ing") and after in (Kind.ARTICLE, Kind.LINK)
        return not is_verb and word not in _RESUMING
    if token.kind is Kind.LABEL:  # In "no people sunset", something has to be asked for.
        return not (is_first and last.kind is Kind.LABEL)
    return token.kind is Kind.FILLER


def _ends_in(tokens: list[Token], at: int, ends: tuple[Kind, ...] = (Kind.OR,)) -> bool:
    """Whether the comma at this place is in a list of single things, closed by one of `ends`."""
    count = 0
    for token in tokens[at + 1 :]:
        count = 0 if token.kind is Kind.COMMA else count + (token.kind in CONTENT)
        if token.kind in ends:
            return True
        if count > 1 or token.kind not in (*CONTENT, Kind.COMMA, Kind.ARTICLE):
            break
    return False


# What a search's words were taken to mean.


@dataclasses.dataclass
class Understood:
    """How the words of a search were read. `str` of it says so in a sentence.

    Attributes:
        words: The labels and texts to search for.
        without: Those to keep out.
        photos: The ids of the photos whose files were named.
        guesses: From what was typed to the label that was taken, where the two differ.
        unknown: What is no label, if there is no text tower. It has no effect.
        either: Groups of `words` of which one is enough.
        texts: Those of `words` and `without` that the text tower reads. The others are labels.
    """

    words: list[str] = dataclasses.field(default_factory=list)
    without: list[str] = dataclasses.field(default_factory=list)
    photos: list[Id] = dataclasses.field(default_factory=list)
    guesses: dict[str, str] = dataclasses.field(default_factory=dict)
    unknown: list[str] = dataclasses.field(default_factory=list)
    either: list[list[str]] = dataclasses.field(default_factory=list)
    texts: list[str] = dataclasses.field(default_factory=list)

    def __str__(self) -> str:
        parts = [f"the file {id}" for id in self.photos[:3]]
        parts += [" or ".join(map(self._shown, group)) for group in self.groups()]
        parts += [f"no {self._shown(word)}" for word in self.without]
        return " ".join([f"Understood as: {', '.join(parts)}.", *self.doubts()])

    def groups(self) -> list[list[str]]:
        """A result is to show something of each."""
        grouped = {word for group in self.either for word in group}
        return [[word] for word in self.words if word not in grouped] + self.either

    def doubts(self) -> list[str]:
        lines = [f"Took {typed!r} for {name}." for typed, name in self.guesses.items()]
        if unknown := some(map(repr, self.unknown)):
            lines.append(f"Left out, since no label is called so: {unknown}.")
        return lines

    def _shown(self, word: str) -> str:
        return f'"{word}"' if word in self.texts else word


# Reads what people type: labels, sentences, "no people", "cat or dog" and the names of files.


def understand(index: Index, encoder: Encoder, words: Texts, without: Texts) -> Understood:
    renames = notes.renames(index.notes)
    known = [*encoder.predicted_labels, *notes.labels_in_use(index), *notes.parents(index.notes)]
    names = {name: renames.get(name, name) for name in known}
    names |= {name: name for name in names.values()}
    takes_text = bool(encoder.text_width and (index.text_width or not len(index)))
    try:
        return QueryParser(names, functools.partial(_files, index), takes_text).read(words, without)
    except UnknownWordsError:
        if names:
            raise
        cause = encoder.lacks_labels("A search by words")
        raise InputError(f"{cause} {_FOR_SENTENCES}") from None


class UnknownWordsError(InputError):
    """Nothing in a text was understood. `nearest` are the labels that are spelled most like it."""

    nearest: Sequence[str] = ()


class QueryParser:
    """Reads texts with one library's labels.

    Args:
        names: From each name that may be typed to its label.
        files, takes_text: As for a `Cutter`.
    """

    def __init__(
        self, names: Mapping[str, str], files: Callable[[str], list[Id]], takes_text: bool = False
    ) -> None:
        self._names, self._files, self._takes_text = names, files, takes_text
        self._cutter = Cutter(_spellings(tuple(names.items())), files, takes_text)

    def read(self, words: Texts, without: Texts) -> Understood:
        """Each text is a label or a phrase. One that means nothing at all is refused."""
        found, lists = Understood(), [_listed(words), _listed(without)]
        length = sum(len(text) for text in itertools.chain(*lists) if text not in self._names)
        if length > MOST_CHARACTERS:
            raise InputError(
                f"A search takes up to {MOST_CHARACTERS} characters, and this one has {length:,}. "
                "Shorten it."
            )
        for texts, is_negated in zip(lists, (False, True), strict=True):
            for text in texts:
                if not self._read(text, is_negated, found):
                    raise self._refusal(text)
        if both := [word for word in found.words if word in found.without]:
            raise InputError(f"{some(both)} is both asked for and ruled out.")
        if len(found.texts) > MOST_TEXTS:
            raise InputError(f"A search takes up to {MOST_TEXTS} separate texts. Drop some.")
        return found

    def _refusal(self, text: str) -> InputError:
        if self._takes_text:
            return InputError(f"{text!r} has no words to search for.")
        names = nearest(text, list(dict.fromkeys(self._names.values())))
        error = UnknownWordsError(
            f"The encoder has no label {text[:200]!r}. {nearest_names(text, names)}"
        )
        error.nearest = names
        return error

    def _read(self, text: str, all_negated: bool, found: Understood) -> bool:
        """Whether it meant anything."""
        if text not in self._names and not all_negated and (ids := self._files(text.strip())):
            found.photos += ids
            return True
        parts = clauses(text, tokens := self._cutter.tokens(text))
        if all_negated:
            parts = [Clause(side.tokens, True) for part in parts for side in part.sides()]
        reading = _Reading(text, found)
        for clause in parts:
            if self._takes_text:
                reading.take(clause)
            else:
                reading.take_labels(clause)
        reading.take_sentence(tokens)
        return reading.has_meaning


class _Reading:
    """Adds what the clauses of one text mean to `found`."""

    def __init__(self, text: str, found: Understood) -> None:
        self._text, self._found = text, found
        self._sentence: list[Token] = []
        self.has_meaning = False

    def take(self, clause: Clause) -> None:
        """With a text tower."""
        if clause.content() and not clause.has(Kind.OTHER, Kind.QUOTED, Kind.NO):
            self.take_labels(clause)
        elif clause.is_negated:
            if clause.tokens:
                self._add(self._found.without, [self._as_text(clause.tokens)])
        elif len(sides := clause.sides()) > 1 and len({len(s.content()) for s in sides}) == 1:
            self._add_group([self._as_word(side) for side in sides])
        else:
            self._take_files(clause)
            self._sentence += [token for token in clause.tokens if token.kind is not Kind.FILE]
            # The tower cannot know who Rex is, but his tag does.
            for is_content, run in itertools.groupby(clause.tokens, lambda t: t.kind in CONTENT):
                first, *others = run
                if is_content and not others and first.label[:1].isupper():
                    self._add_group([self._as_label(first)])

    def take_labels(self, clause: Clause) -> None:
        groups: list[list[str]] = []
        is_joined = False
        for token in clause.tokens:
            if token.kind is Kind.LABEL:
                groups += [] if is_joined and groups else [[]]
                groups[-1].append(self._as_label(token))
                is_joined = False
            elif token.kind in (Kind.OR, Kind.COMMA, Kind.AND, Kind.LINK):
                is_joined = token.kind in (Kind.OR, Kind.COMMA)
            elif token.kind is Kind.OTHER or (token.kind is Kind.FILE and clause.is_negated):
                self._found.unknown.append(bare(self._typed([token])))
        if clause.is_negated:
            self._add(self._found.without, [label for group in groups for label in group])
            return
        self._take_files(clause)
        for group in groups:
            self._add_group(group)

    def take_sentence(self, tokens: list[Token]) -> None:
        """All that is left is one text. If nothing was taken out of it, it stays as typed."""
        kept = self._sentence
        is_whole = all(token in kept or token.kind in (Kind.COMMA, Kind.STOP) for token in tokens)
        if not any(key(self._typed([token])) for token in kept):
            return
        if is_whole and not (len(kept) == 1 and kept[0].kind is Kind.QUOTED):
            self._add_group([self._noted(self._text.strip())])
            return
        joiners = (Kind.LINK, Kind.AND, Kind.OR)
        after = dict(itertools.pairwise(tokens))
        kept = [one for one in kept if one.kind not in joiners or after.get(one) in kept]
        if Clause(kept).content():
            self._add_group([self._as_text(kept)])

    def _take_files(self, clause: Clause) -> None:
        self._found.photos += [id for token in clause.tokens for id in token.photos]
        self.has_meaning |= clause.has(Kind.FILE)

    def _as_word(self, clause: Clause) -> str:
        first, *others = clause.content()
        return self._as_text(clause.tokens) if others or not first.label else self._as_label(first)

    def _as_label(self, token: Token) -> str:
        if key(typed := self._typed([token])) != key(token.label):
            self._found.guesses[bare(typed)] = token.label
        return token.label

    def _as_text(self, tokens: list[Token]) -> str:
        text = self._typed(tokens)
        return self._noted(text[1:-1] if [t.kind for t in tokens] == [Kind.QUOTED] else text)

    def _noted(self, text: str) -> str:
        self._add(self._found.texts, [text])
        return text

    def _typed(self, tokens: list[Token]) -> str:
        return " ".join(self._text[token.start : token.end] for token in tokens)

    def _add_group(self, words: list[str]) -> None:
        self._add(self._found.words, words := list(dict.fromkeys(words)))
        if len(words) > 1 and words not in self._found.either:
            self._found.either.append(words)

    def _add(self, known: list[str], words: list[str]) -> None:
        known += [word for word in dict.fromkeys(words) if word not in known]
        self.has_meaning |= bool(words)


def _listed(texts: Texts) -> list[str]:
    listed = [texts] if isinstance(texts, str) else list(texts)
    if odd := [text for text in listed if not isinstance(text, str)]:
        raise InputError(f"Words must be text. Received: {odd[0]!r:.60}")
    return listed


@functools.lru_cache(maxsize=4)
def _spellings(names: tuple[tuple[str, str], ...]) -> Spellings:
    return Spellings(dict(names))


def _files(index: Index, text: str) -> list[Id]:
    """Photos with this id, or whose file is called so, with or without its extension."""
    if not re.search(r"\d|\w\.\w", text):  # Or `beach` would only find beach.jpg.
        return []
    if entry := find_entry(index, text):
        return [entry.id]
    return [entry.id for entry in index.named(text) or index.named(bare(text))][:_MOST_FILES]
