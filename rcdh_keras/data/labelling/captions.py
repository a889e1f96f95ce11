"""Tells sentences about a photo from labels."""

import re
from collections.abc import Set

_ARTICLES = {"a", "an", "the"}
_SMALL_WORDS = _ARTICLES | {"of", "in", "on", "at", "by", "with", "and", "is", "are", "to", "from"}
_MOST_WORDS = 4
_CJK_SENTENCE = re.compile(r"[\u3040-\u9fff]{6}.*\u3002")


def is_caption(text: str) -> bool:
    if text.startswith(("[", "{", "(")):
        return False
    return bool(_CJK_SENTENCE.search(text)) or any(map(_is_phrase, re.split("[,;|\n]", text)))


def are_captions(distinct: Set[str], count: int) -> bool:
    """Of the `distinct` texts among `count`. A long label recurs, and a caption hardly does."""
    return 2 * sum(map(is_caption, distinct)) > max(len(distinct), count / 2)


def _is_phrase(text: str) -> bool:
    words = text.lower().split()
    if len(words) < 3 or "_" in text or not any(word.isalpha() for word in words):
        return False
    if len(words) > _MOST_WORDS or words[0] in _ARTICLES or words[-1].endswith("."):
        return True
    return len(words) > 3 and not _SMALL_WORDS.isdisjoint(words)
