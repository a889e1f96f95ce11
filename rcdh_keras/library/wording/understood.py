"""What a search's words were taken to mean."""

import dataclasses

from rcdh_keras.errors import some
from rcdh_keras.search.interface import Id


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
