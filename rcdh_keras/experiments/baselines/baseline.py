import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from rcdh_keras.data.labelling.labels import Sparse
from rcdh_keras.errors import import_extra, require_integer, require_number

# Features `[n, width]` -> `[n, bits]`; a bit is 1 where its value is above zero.
Hasher = Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Baseline(abc.ABC):
    """A method that is fitted to features in memory. Its fields are its settings.

    Attributes:
        photos: The most training photos that it takes.
        written_from: What stood in for its paper.
        requires: A package that it needs, from the extra `baselines`.
    """

    photos: int
    written_from: ClassVar[str]
    requires: ClassVar[str] = ""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if field.type is int:
                require_integer(field.name, getattr(self, field.name), 1)
            else:
                require_number(field.name, getattr(self, field.name), 0)
        if self.requires:
            import_extra(self.requires, "baselines")

    @abc.abstractmethod
    def fit(self, x: np.ndarray, labels: Sparse, bits: int, seed: int) -> Hasher:
        """The rows of `x` and `labels`, both float32, come in random order."""


def signs(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, np.float32(1), np.float32(-1))
