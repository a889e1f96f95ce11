"""Packed codes: uint8 `[n, ceil(bits / 8)]` in `numpy.packbits` order, 1 where `u > 0`."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from rcdh_keras import storage
from rcdh_keras.errors import InputError
from rcdh_keras.outputs import require_suffix

MAX_BITS = 1024
# `label-first` hashes only what a score has above this, so an index need keep no lower ones.
SCORE_FLOOR = 0.005
_ARRAYS = "code", "query_code", "look_code", "label_scores"


def as_array(values: Any) -> Any:
    """Of any library's tensor, wherever it lies."""
    if hasattr(values, "detach"):  # PyTorch's.
        values = values.detach().cpu()
        return (values.float() if values.is_floating_point() else values).numpy()
    return None if values is None else np.asarray(values)


def pack(u: Any) -> np.ndarray:
    """Relaxed codes `[n, bits]` -> packed codes."""
    if np.isnan(u := as_array(u)).any():
        raise InputError(
            "The model's outputs are NaN, which would give codes of zeros. Its inputs hold a NaN, "
            "or its training has failed."
        )
    return np.packbits(u > 0, axis=-1)


def packed(relaxed: Mapping[str, Any], pack: Callable[[Any], Any] = pack) -> dict[str, Any]:
    """A model's relaxed outputs as an encoder gives them."""
    outputs = {name: pack(u) if name.endswith("code") else u for name, u in relaxed.items()}
    return outputs | {"embedding": relaxed["query_code"]}


def code_bytes(bits: int) -> int:
    return (bits + 7) // 8


def require_npz_name(path: Path) -> None:
    require_suffix(path, "NumPy arrays in a zip archive", (".npz",))


@dataclasses.dataclass(frozen=True, eq=False)
class Encoded:
    """Photos with their codes. The last two are None unless the encoder gives them."""

    photos: Any  # A `Collection` of those that could be read, one for each row of the codes.
    code: np.ndarray
    query_code: np.ndarray
    look_code: np.ndarray | None = None
    label_scores: np.ndarray | None = None

    @classmethod
    def of(cls, photos: Any, outputs: dict[str, np.ndarray]) -> Self:
        return cls(photos, **{name: outputs[name] for name in _ARRAYS if name in outputs})

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in _ARRAYS if getattr(self, name) is not None}

    def save(self, path: str | os.PathLike[str], label_names: list[str] | None = None) -> None:
        """Write an .npz file of `ids` and the arrays; `label_names` names the scores' columns."""
        require_npz_name(Path(path))
        arrays: dict[str, Any] = self.arrays()
        if hasattr(scores := arrays.get("label_scores"), "toarray"):
            arrays["label_scores"] = scores.toarray()  # type: ignore[union-attr]
        if label_names and self.label_scores is not None:
            arrays["label_names"] = label_names
        with storage.replacing(Path(path)) as partial, partial.open("wb") as file:
            np.savez(file, ids=self.photos.ids, **arrays)
