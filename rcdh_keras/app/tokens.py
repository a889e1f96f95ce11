"""The token that a service makes for itself. Each library has its own, and keeps it."""

import os
import secrets
from pathlib import Path

import platformdirs
import xxhash

from rcdh_keras import storage
from rcdh_keras.errors import InputError


def token_file(libraries: list[str]) -> Path:
    """Not in the index's folder, which may be read-only, shared or copied."""
    name = xxhash.xxh3_128_hexdigest(os.fsencode("\0".join(libraries)))
    return platformdirs.user_state_path("rcdh-keras") / "tokens" / name


def kept_token(file: Path) -> str:
    """A new one if there is none, or if other accounts could have read it."""
    try:
        if not (file.is_file() and _is_private(file) and file.read_text().strip()):
            with storage.replacing(file) as partial:
                partial.touch(0o600)
                partial.write_text(secrets.token_urlsafe(24))
        return file.read_text().strip()
    except OSError as error:
        raise InputError(
            f"Cannot keep the service's token in {file.parent} ({error.strerror}). Set RCDH_TOKEN "
            "to a secret of your own."
        ) from None


def _is_private(file: Path) -> bool:
    """Windows has no such modes, and keeps a user's folders private."""
    status = file.stat()
    return os.name == "nt" or (status.st_uid == os.geteuid() and not status.st_mode & 0o077)
