"""Pretrained weights from the Hugging Face hub, through its own cache, or from a user's folder."""

import os
from pathlib import Path

import numpy as np

from rcdh_keras.errors import InputError
from rcdh_keras.progress import announce

WEIGHTS_FILE, _ANY_FILE = "model.safetensors", "*.safetensors"


class UnreachableHubError(InputError):
    """The hub does not answer or does not hand out the file, and it is not in the cache."""


def is_hub_copy(weights: str | None) -> bool:
    """Whether `weights` names a model's folder as the hub has it, or the weights in one."""
    if weights is None:
        return False
    return Path(weights).is_dir() or weights.lower().endswith(".safetensors")


def read_tensors(repository: str, weights: str) -> "Tensors":
    """`weights` is `"imagenet"` for the hub's copy, or a folder or file like it."""
    import safetensors.numpy

    file = download(repository) if weights == "imagenet" else Path(weights)
    file = file / WEIGHTS_FILE if file.is_dir() else file
    mend = f"Get it with: hf download {repository} --local-dir FOLDER"
    if not file.is_file():
        # A download under another name, or the hub's own cache with its snapshots.
        others = (one for depth in range(3) for one in file.parent.glob("*/" * depth + _ANY_FILE))
        hint = f"If you mean {other}, give that." if (other := next(others, None)) else mend
        raise InputError(f"--weights: {file.parent} has no {WEIGHTS_FILE}. {hint}")
    try:
        return Tensors(safetensors.numpy.load_file(file), file, repository)
    except (safetensors.SafetensorError, TypeError) as error:
        raise InputError(
            f"{file} is cut short, damaged or only a Git LFS pointer ({error}). Delete it. {mend}"
        ) from None


class Tensors:
    """The arrays of a weights file. One that is missing, unfit or left over is an error."""

    def __init__(self, arrays: dict[str, np.ndarray], file: Path, repository: str) -> None:
        self._arrays, self._file, self._repository = arrays, file, repository

    def without_prefix(self, prefix: str) -> "Tensors":
        arrays = {name.removeprefix(prefix): array for name, array in self._arrays.items()}
        return Tensors(arrays, self._file, self._repository)

    def take(self, name: str, *shape: int | None) -> np.ndarray:
        """Each can be taken once. A size of None may be any."""
        if name not in self._arrays:
            raise self._misfit(f"it lacks {name}")
        array = self._arrays.pop(name)
        sizes = zip(shape, array.shape, strict=False)
        if array.ndim != len(shape) or any(size not in (None, own) for size, own in sizes):
            raise self._misfit(f"{name} has the shape {array.shape}")
        if array.dtype.kind in "iub":
            raise self._misfit(f"{name} is quantized to {array.dtype}, and must be floats")
        if not np.isfinite(array := array.astype(np.float32)).all():
            raise InputError(f"--weights: {name} in {self._file} has NaN or infinite values.")
        return array

    def require_all_taken(self, *unused: str) -> None:
        """A larger relative of a network has all of its arrays too, and would load.

        Args:
            unused: Parts of the names of those that do not change the features.
        """
        if left := [name for name in self._arrays if not any(part in name for part in unused)]:
            raise self._misfit(f"it also has {min(left)}")

    def _misfit(self, cause: str) -> InputError:
        return InputError(
            f"--weights: {self._file} is not in the layout of {self._repository}: {cause}. "
            "Check --backbone and --weights."
        )


def download(repository: str) -> Path:
    """A cached copy is taken without asking the hub, so that a run needs no network twice."""
    import huggingface_hub as client

    if isinstance(cached := client.try_to_load_from_cache(repository, WEIGHTS_FILE), str):
        return Path(cached)
    if not is_offline():
        announce(f"Downloading {repository} into {client.constants.HF_HUB_CACHE}")
    try:
        return Path(client.hf_hub_download(repository, WEIGHTS_FILE))
    except Exception as error:  # The client lets those of its HTTP library through.
        if isinstance(error, OSError) and error.filename:
            raise InputError(
                f"Could not store {repository} ({error}). Set HF_HOME to a folder with room that "
                "you may write to."
            ) from None
        raise UnreachableHubError(
            f"Could not download {repository}: {why_unreachable(error)}. On a machine with a "
            f"network, run `hf download {repository} --local-dir FOLDER`; then give --weights "
            "FOLDER here."
        ) from None


def is_offline() -> bool:
    return os.environ.get("HF_HUB_OFFLINE", "").upper() in ("1", "ON", "YES", "TRUE")


def why_unreachable(error: BaseException) -> str:
    if is_offline():
        return "HF_HUB_OFFLINE is set, and it is not in the cache"
    cause = " ".join(str(error.__cause__ or error).split())[:200]
    return f"the hub did not hand it out ({cause}), and HF_HUB_OFFLINE is not set"
