"""Finds how far each "no" and each "or" of a typed text reaches."""

from typing import NamedTuple

from rcdh_keras.library.wording.tokens import Kind, Token

CONTENT = (Kind.LABEL, Kind.OTHER, Kind.QUOTED, Kind.FILE)
_NEGATIONS = (Kind.MINUS, Kind.NO, Kind.WITHOUT)
_BREAKS = (Kind.COMMA, Kind.STOP)
# After these, a sentence no longer names what is to be absent.
_RESUMING = {"is", "are", "that", "which", "who", "while", "near", "under", "behind", "during"}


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
