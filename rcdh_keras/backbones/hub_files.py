"""A pretrained model's files, from the Hugging Face hub through its own cache, or from a folder."""

import dataclasses
import errno
import hashlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from rcdh_keras.errors import InputError
from rcdh_keras.progress import announce

WEIGHTS_FILE, _ANY_WEIGHTS = "model.safetensors", "*.safetensors"
_CANNOT_STORE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)
# The client's downloader is written in Rust, and gives only text.
_NO_ROOM = re.compile("no space left|disk quota|not enough (free )?(disk )?space", re.IGNORECASE)


class UnreachableHubError(InputError):
    """The hub does not answer or does not hand out the file, and it is not in the cache."""


@dataclasses.dataclass(frozen=True)
class WeightsSource:
    """Where a model's files come from."""

    repository: str
    revision: str | None = None
    sha256: dict[str, str] = dataclasses.field(default_factory=dict)  # By file name.
    copy: str = ""  # A user's folder or weights file, which takes the hub's place.

    def from_copy(self, weights: str) -> Self:
        """It may have been tuned, so the hub's checksums do not apply."""
        return dataclasses.replace(self, revision=None, sha256={}, copy=os.path.abspath(weights))

    def pinned(self) -> Self:
        """With the checksum of the weights as they are now."""
        if WEIGHTS_FILE in self.sha256:
            return self
        checksum = self._published_checksum(file := self.path(WEIGHTS_FILE)) or _sha256(file)
        return dataclasses.replace(self, sha256=self.sha256 | {WEIGHTS_FILE: checksum})

    def checked(self, name: str) -> Path:
        file = self.path(name)
        expected = self.sha256.get(name) or self._published_checksum(file)
        if not expected or _sha256(file) == expected:
            return file
        if self.copy:
            raise InputError(f"{file} has changed since this model was made from it. Restore it.")
        raise InputError(
            f"{file.resolve()} is damaged: it is not the {name} that {self.repository} published. "
            "Delete it, and it will be downloaded again."
        )

    def path(self, name: str) -> Path:
        if not self.copy:
            return self._downloaded(name)
        if (file := self.in_copy(name)).is_file():
            return file
        # A download under another name, or the hub's own cache with its snapshots.
        depths = range(3) if name == WEIGHTS_FILE else ()
        others = (one for depth in depths for one in file.parent.glob("*/" * depth + _ANY_WEIGHTS))
        hint = f"If you mean {other}, give that." if (other := next(others, None)) else self.mend
        raise InputError(f"{file.parent} has no {file.name}. {hint}")

    def in_copy(self, name: str) -> Path:
        if not (copy := Path(self.copy)).name.lower().endswith(".safetensors"):
            return copy / name
        return copy if name == WEIGHTS_FILE else copy.with_name(name)

    @property
    def mend(self) -> str:
        return f"Get it with: {self._command}" if self.repository else "Copy the whole folder."

    @property
    def _command(self) -> str:
        revision = f" --revision {self.revision}" if self.revision else ""
        return f"hf download {self.repository}{revision} --local-dir FOLDER"

    def _published_checksum(self, file: Path) -> str:
        """The hub's cache links a large file to a blob of that name.

        The blob may be a link in turn, into a store whose names are another kind of hash.
        """
        name = file.readlink().name if file.is_symlink() else ""
        return name if not self.copy and re.fullmatch("[0-9a-f]{64}", name) else ""

    def _downloaded(self, name: str) -> Path:
        """A cached copy is taken without asking the hub, so that a run needs no network twice."""
        import huggingface_hub as client

        cached = client.try_to_load_from_cache(self.repository, name, revision=self.revision)
        if isinstance(cached, str):
            return Path(cached)
        if name == WEIGHTS_FILE and not offline_variable():
            announce(f"Downloading {self.repository} into {client.constants.HF_HUB_CACHE}")
        try:
            return Path(client.hf_hub_download(self.repository, name, revision=self.revision))
        except Exception as error:  # The client lets those of its HTTP library through.
            if cause := why_not_stored(error):
                raise InputError(f"Could not store {self.repository} {cause}") from None
            raise UnreachableHubError(
                f"Could not download {name} of {self.repository}: {_why_unreachable(error)}. On a "
                f"machine with a network, run `{self._command}`; then give --weights FOLDER here."
            ) from None


def is_hub_copy(weights: str | None) -> bool:
    """Whether `weights` names a model's folder as the hub has it, or the weights in one."""
    if weights in (None, "imagenet"):
        return False
    return Path(str(weights)).is_dir() or str(weights).lower().endswith(".safetensors")


def offline_variable() -> str:
    """The one that keeps the hub's client offline, if any. The first that has a value decides."""
    name = "HF_HUB_OFFLINE" if os.environ.get("HF_HUB_OFFLINE") else "TRANSFORMERS_OFFLINE"
    return name if os.environ.get(name, "").upper() in ("1", "ON", "YES", "TRUE") else ""


def why_not_stored(error: BaseException) -> str:
    """The cause and the mend, if a download failed on this machine's side."""
    for cause in _with_causes(error):
        local = isinstance(cause, OSError) and (cause.filename or cause.errno in _CANNOT_STORE)
        if local or _NO_ROOM.search(str(cause)):
            return f"({_short(cause)}). Set HF_HOME to a folder with room that you may write to."
    return ""


def _why_unreachable(error: BaseException) -> str:
    if variable := offline_variable():
        return f"{variable} is set, and it is not in the cache"
    return f"the hub did not hand it out ({_short(error.__cause__ or error)})"


def _with_causes(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__cause__


def _short(error: BaseException) -> str:
    return " ".join(str(error).split())[:200]


def _sha256(file: Path) -> str:
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()
