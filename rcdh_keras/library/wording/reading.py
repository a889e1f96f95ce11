"""Reads what people type: labels, sentences, "no people", "cat or dog" and the names of files."""

import functools
import itertools
import re
from collections.abc import Callable, Mapping, Sequence

from rcdh_keras.data.labelling.vocabulary import nearest, nearest_names
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.errors import InputError, some
from rcdh_keras.library.lookup import find_entry
from rcdh_keras.library.wording.clauses import CONTENT, Clause, clauses
from rcdh_keras.library.wording.spelling import Spellings, bare, key
from rcdh_keras.library.wording.tokens import Cutter, Kind, Token
from rcdh_keras.library.wording.understood import Understood
from rcdh_keras.search import notes
from rcdh_keras.search.interface import Id, Index

MOST_CHARACTERS, MOST_TEXTS, _MOST_FILES = 500, 8, 100
_FOR_SENTENCES = "To search by any sentence, index the photos with `rcdh index siglip2_base`."
Texts = Sequence[str] | str


def understand(index: Index, encoder: Encoder, words: Texts, without: Texts) -> Understood:
    renames = notes.renames(index.notes)
    known = [*encoder.predicted_labels, *index.label_names, *notes.parents(index.notes)]
    names = {name: renames.get(name, name) for name in [*known, *renames.values()]}
    takes_text = bool(encoder.text_width and (index.text_width or not len(index)))
    try:
        return Reader(names, functools.partial(_files, index), takes_text).read(words, without)
    except UnknownWordsError:
        if names:
            raise
        cause = encoder.lacks_labels("A search by words")
        raise InputError(f"{cause} {_FOR_SENTENCES}") from None


class UnknownWordsError(InputError):
    """Nothing in a text was understood. `nearest` are the labels that are spelled most like it."""

    nearest: Sequence[str] = ()


class Reader:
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
