"""Which features of a TFDS set are its labels, and which of them an example has."""

from typing import Any

import numpy as np

from rcdh_keras.data.labelling import names
from rcdh_keras.data.readers.flags import is_confident
from rcdh_keras.data.readers.source import Source
from rcdh_keras.errors import some

_PREFERRED_LABELS = ("labels", "label", "objects/label")


class TfdsLabels:
    """Class labels, with their confidence if they have one, and boolean attributes.

    Args:
        features: The set's leaves, by their paths.
        wanted: Paths, or the groups that hold them. By default the one likeliest.
    """

    def __init__(self, features: dict[str, Any], wanted: tuple[str, ...], source: Source) -> None:
        self._features, self._source = features, source
        classes = [key for key, leaf in features.items() if hasattr(leaf, "num_classes")]
        ticks = [key for key, leaf in features.items() if _is_attribute(key, leaf)]
        self.chosen = [key for key in (*_PREFERRED_LABELS, *classes) if key in classes][:1] or ticks
        if wanted:
            groups = [
                [k for k in classes + ticks if name in (k, k.rpartition("/")[0])] for name in wanted
            ]
            if not all(groups):
                raise source.error(f"--label-column must be among {some(classes + ticks, 20)}.")
            self.chosen = list(dict.fromkeys(key for group in groups for key in group))
        self.names: list[str] = []
        self._first = {}
        for key in self.chosen:
            self._first[key] = len(self.names)
            self.names += self._names_of(key) if key in classes else [key.rpartition("/")[2]]
        self.used = [*self.chosen, *filter(None, map(self._confidence_key, self.chosen))]
        source.follows("label_columns")
        self.key = " ".join(self.chosen)  # What the unpacked labels depend on.
        if len(self.used) > len(self.chosen):
            source.follows("min_confidence")
            self.key += f" from {source.min_confidence}"

    def of(self, example: Any) -> list[int]:
        """Numbers into `names`."""
        found = []
        for key, first in self._first.items():
            values = np.ravel(field(example, key))
            if values.dtype == bool:
                found += [first] if values.any() else []
                continue
            if scores := self._confidence_key(key):
                confidences = np.ravel(field(example, scores))
                # Open Images keeps tenths as whole numbers.
                confidences = confidences / (10 if confidences.dtype.kind == "i" else 1)
                values = values[[is_confident(self._source, c) for c in confidences.tolist()]]
            found += [first + at for at in values.tolist() if at >= 0]  # Test photos have -1.
        return found

    def _names_of(self, key: str) -> list[str]:
        """Two features may each have a class "0" or "other", which are not one label."""
        own = list(self._features[key].names)
        others = [getattr(self._features[k], "names", ()) for k in self.chosen if k != key]
        clash = any(set(own) & set(other) and list(other) != own for other in others)
        numbered = bool(others) and all(map(str.isdecimal, own))
        return [f"{key}={name}" for name in own] if clash or numbered else own

    def _confidence_key(self, key: str) -> str | None:
        beside = f"{key.rpartition('/')[0]}/confidence".lstrip("/")
        return beside if beside in self._features else None


def field(example: Any, path: str) -> Any:
    if path in example:  # A key may itself hold a slash.
        return example[path]
    outer, _, inner = path.partition("/")
    return field(example[outer], inner)


def _is_attribute(key: str, leaf: Any) -> bool:
    is_flag = getattr(leaf, "np_dtype", None) in (bool, np.bool_)
    return is_flag and not names.is_bookkeeping(key.rpartition("/")[2], of_flags=True)
