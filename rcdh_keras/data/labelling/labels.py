"""Labels in arrays: multi-hot, sparse, or one class number a photo."""

import collections
import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from rcdh_keras.errors import InputError

Sparse: TypeAlias = sparse.csr_array
# Up to here a dense row takes little more room than a sparse one.
FEW_LABELS = 256
UNKNOWN = -1
SHARE_OF_A_QUICK_TAGGER = 0.3  # Of a photo's true labels, from somebody who names only some.
_PHOTOS_COUNTED = 20_000


def from_pairs(rows: Any, columns: Any, shape: tuple[int, int]) -> Sparse:
    """uint8, with a one for each pair however often it is given."""
    places = np.asarray(rows, np.int32), np.asarray(columns, np.int32)
    return Sparse((np.ones(len(places[0]), bool), places), shape).astype(np.uint8)


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def multi_hot(*parts: Any, width: int | None = None) -> list[np.ndarray]:
    """The parts over the same columns, if all hold class numbers; else as they are.

    One column of zeros and ones is one label, unless `width` says that there are more.
    """
    if any(map(sparse.issparse, parts)):
        return list(parts)
    arrays = [np.asarray(part) for part in parts]
    if not all(array.size and array.ndim and array.shape[1:] in ((), (1,)) for array in arrays):
        return arrays
    numbers = np.concatenate([array.ravel() for array in arrays])
    if numbers.dtype.kind not in "biuf":
        raise InputError(f"Labels must be numbers, and these are {numbers.dtype}.")
    if width == 1 or (width is None and arrays[0].ndim == 2 and numbers.max() <= 1):
        return [array.reshape(-1, 1) for array in arrays]
    classes = np.unique(numbers) if width is None else np.arange(width)
    if len(wrong := numbers[~np.isin(numbers, classes) | (numbers < 0) | (numbers % 1 != 0)]):
        raise InputError(class_fault(wrong[0], width))
    return [(array.reshape(-1, 1) == classes).view(np.uint8) for array in arrays]


def classes_of(*parts: Any) -> list[int]:
    """The class number of each column that `multi_hot` makes of them; none if it makes none."""
    if any(sparse.issparse(part) or np.shape(part)[1:] not in ((), (1,)) for part in parts):
        return []
    numbers = np.unique(np.concatenate(parts, axis=None))
    return [] if np.ndim(parts[0]) == 2 and numbers.max() <= 1 else numbers.astype(int).tolist()


def class_fault(number: float, width: int | None) -> str:
    bounds = "at least 0" if width is None else f"from 0 to {width - 1}, as `num_labels` says"
    return (
        f"Class numbers must be whole and {bounds}. Received: {number:g}. For several labels a "
        "photo, or none, give multi-hot labels."
    )


# Whether each photo shows each label: yes, no or unknown.


class Tagger(NamedTuple):
    """A source of tags. The more complete it is, the more a missing tag means."""

    name: str = ""
    completeness: float | None = None  # The share of the true labels that it tags, if it says.
    labels: frozenset[str] | None = None  # Those that it ever uses, if it does not use all.


NOBODY = Tagger("nobody", 0)  # Only what was said outright is known.
THOROUGH = Tagger("stated", 1)  # It marks each label that it leaves open.
Shares = Mapping[Tagger, np.ndarray]  # How much of each label they were found to tag.


class Said(NamedTuple):
    """What is known of the labels that a photo has no tag for."""

    tagger: Tagger = Tagger()
    absent: frozenset[str] = frozenset()  # Somebody said that it does not show them.
    unknown: frozenset[str] = frozenset()  # Its tagger left them open.

    def renamed(self, names: Mapping[str, str]) -> "Said":
        def new(labels: frozenset[str]) -> frozenset[str]:
            return frozenset(names.get(name, name) for name in labels)

        tagger = self.tagger
        tagger = tagger if tagger.labels is None else tagger._replace(labels=new(tagger.labels))
        return Said(tagger, new(self.absent), new(self.unknown))


def said_in(labels: np.ndarray, names: Sequence[str]) -> dict[int, Said]:
    """By row, for those of an array that hold any -1. Each keeps the shorter of its two lists."""
    said = {}
    for row in np.flatnonzero((labels == UNKNOWN).any(axis=1)).tolist():
        absent, unknown = (np.flatnonzero(labels[row] == state).tolist() for state in (0, UNKNOWN))
        if len(absent) <= len(unknown):
            said[row] = Said(NOBODY, absent=frozenset(names[at] for at in absent))
        else:
            said[row] = Said(THOROUGH, unknown=frozenset(names[at] for at in unknown))
    return said


class LabelStates:
    """`states[rows]` is float32 `[rows, labels]`: 1 for yes, 0 for no and -1 for unknown.

    With `shares`, a missing tag lies in between: -0.6 if its tagger leaves out 60%.

    Attributes:
        tags, absent: Multi-hot.
        taggers: Each different one.
        tagger_of: Each photo's place among those.
        shares: `[taggers, labels]`.
        assumed: For each label, whether it counts as absent where it is unknown.
    """

    def __init__(
        self, tags: Sparse, said: Sequence[Said], names: Sequence[str], shares: Shares | None = None
    ) -> None:
        self.tags, self.shape, shares = tags, tags.shape, shares or {}
        numbers: dict[Tagger, int] = collections.defaultdict(lambda: len(numbers))
        self.tagger_of = np.array([numbers[one.tagger] for one in said], np.int32)
        self.taggers = list(numbers)
        self.shares = np.empty((len(numbers), len(names)), np.float32)
        for own, tagger in zip(self.shares, self.taggers, strict=True):
            own[:] = shares.get(tagger, 1 if tagger.completeness is None else tagger.completeness)
            if tagger.labels is not None:
                own *= [name in tagger.labels for name in names]
        columns = {name: column for column, name in enumerate(names)}
        self.absent = self._matrix([one.absent for one in said], columns)
        self._unknown = self._matrix([one.unknown for one in said], columns)
        self.assumed = np.zeros(len(names), bool)

    @classmethod
    def of_array(cls, labels: np.ndarray) -> "LabelStates":
        names = list(map(str, range(labels.shape[1])))
        said, plain = said_in(labels, names), Said()
        each = [said.get(row, plain) for row in range(len(labels))]
        return cls(Sparse(labels > 0.5, dtype=np.uint8), each, names)

    def __getitem__(self, rows: Any) -> np.ndarray:
        states = self.shares[self.tagger_of[rows]] - 1
        for matrix, state in ((self._unknown, UNKNOWN), (self.absent, 0), (self.tags, 1)):
            if matrix.nnz:
                states[matrix[rows].nonzero()] = state
        if self.assumed.any():
            states[(states < 0) & self.assumed] = 0
        return np.asarray(states)

    def for_masking(self) -> "LabelStates":
        """For a method that leaves out what is unknown.

        People mostly say yes. A label that then has too few noes to learn from is `assumed`.
        """
        counts = np.zeros((3, self.shape[1]))
        if self.any_unknown().any():
            rows = np.random.default_rng(0).permutation(self.shape[0])[:_PHOTOS_COUNTED]
            for states in map(self.__getitem__, np.array_split(rows, len(rows) // 512 + 1)):
                counts += [(np.sign(states) == state).sum(axis=0) for state in (1, 0, UNKNOWN)]
        masking, (yeses, noes, unknown) = copy.copy(self), counts
        masking.assumed = noes < np.minimum(yeses, unknown)
        return masking

    def has_unknown(self) -> bool:
        """Whether any label that is not `assumed` is unknown for some photo."""
        gaps = (self.shares == 0).any(axis=0) | (self._unknown.sum(axis=0) > 0)
        return bool((gaps & ~self.assumed).any())

    def has_tagger(self) -> np.ndarray:
        """For each photo, whether a missing tag says anything."""
        return np.array([tagger != NOBODY for tagger in self.taggers], bool)[self.tagger_of]

    def any_known(self) -> np.ndarray:
        outright = np.diff(self.tags.indptr) + np.diff(self.absent.indptr)
        return np.asarray((outright > 0) | self.has_tagger())

    def any_unknown(self) -> np.ndarray:
        gaps = (self.shares == 0).any(axis=1)[self.tagger_of]
        return np.asarray(gaps | (np.diff(self._unknown.indptr) > 0))

    def _matrix(self, lists: list[frozenset[str]], columns: dict[str, int]) -> Sparse:
        pairs = [(row, columns[n]) for row, own in enumerate(lists) for n in own if n in columns]
        rows, places = np.reshape(pairs, (-1, 2)).T
        return from_pairs(rows, places, self.shape)
