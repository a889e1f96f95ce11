"""Reads a `.safetensors` file one array at a time."""

import ml_dtypes  # noqa: F401  It teaches NumPy bfloat16.
import numpy as np
import safetensors

from rcdh_keras.backbones.hub_files import WEIGHTS_FILE, WeightsSource
from rcdh_keras.errors import InputError

_ROWS_AT_ONCE = 2**14


class Tensors:
    """The arrays of a source's weights. One that is missing, unfit or left over is an error.

    Args:
        prefix: Taken off the names that have it.
    """

    def __init__(self, source: WeightsSource, prefix: str = "") -> None:
        self._file, self._kind = source.checked(WEIGHTS_FILE), source.repository or "its config"
        try:
            with safetensors.safe_open(self._file, "numpy") as arrays:
                self._left = {name.removeprefix(prefix): name for name in arrays.offset_keys()}
        except safetensors.SafetensorError as error:
            raise InputError(
                f"{self._file.resolve()} is cut short, damaged or only a Git LFS pointer "
                f"({error}). Delete it. {source.mend}"
            ) from None

    def take(self, name: str, *shape: int | None) -> np.ndarray:
        """In float32. Each can be taken once. A size of None may be any."""
        return self.take_as(np.float32, name, *shape)

    def take_as(self, dtype: type, name: str, *shape: int | None) -> np.ndarray:
        if name not in self._left:
            raise self._misfit(f"it lacks {name}")
        with safetensors.safe_open(self._file, "numpy") as arrays:
            found = tuple(arrays.get_slice(key := self._left.pop(name)).get_shape())
        sizes = zip(shape, found, strict=False)
        if len(found) != len(shape) or any(size not in (None, own) for size, own in sizes):
            raise self._misfit(f"{name} has the shape {found}")
        array: np.ndarray = np.empty(found, dtype)
        for start in range(0, len(array), _ROWS_AT_ONCE):
            rows = slice(start, min(start + _ROWS_AT_ONCE, len(array)))
            # Opened anew, since what was read stays in memory for as long as the file is mapped.
            with safetensors.safe_open(self._file, "numpy") as arrays:
                array[rows] = part = arrays.get_slice(key)[rows]
            if part.dtype.kind in "iub":
                raise self._misfit(f"{name} is quantized to {part.dtype}, and must be floats")
            if not np.isfinite(array[rows]).all():
                raise InputError(f"--weights: {name} in {self._file} has NaN or infinite values.")
        return array

    def require_all_taken(self, *unused: str) -> None:
        """A larger relative of a network has all of its arrays too, and would load.

        Args:
            unused: Parts of the names of those that do not change the features.
        """
        if left := [name for name in self._left if not any(part in name for part in unused)]:
            raise self._misfit(f"it also has {min(left)}")

    def _misfit(self, cause: str) -> InputError:
        return InputError(
            f"--weights: {self._file} is not in the layout of {self._kind}: {cause}. "
            "Check --backbone and --weights."
        )
