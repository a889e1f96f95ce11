"""Where caches live, and writes that leave either the old file or the new one."""

import contextlib
import errno
import functools
import hashlib
import os
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import platformdirs
import xxhash

_WINDOWS = os.name == "nt"
_PAUSES = [0.01 * 2**step for step in range(9)]  # Five seconds in all.
_OPEN_FILES = (10_240, 2**20)  # macOS may refuse the second.
# Network and FUSE file systems, such as a mounted Google Drive, may not sync a folder.
_CANNOT_SYNC = (errno.EACCES, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EPERM)


def cache_folder() -> Path:
    return Path(os.environ.get("RCDH_CACHE") or platformdirs.user_cache_dir("rcdh-keras"))


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden path with the same suffix, which becomes `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{uuid.uuid4().hex}{path.suffix}")
    try:
        yield partial
        sync(partial)
        replace(partial, path)
        sync(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def replace(source: Path, target: Path) -> Path:
    """Windows refuses while another process has either open, as readers and virus scanners do."""
    for pause in _PAUSES if _WINDOWS else ():
        with contextlib.suppress(PermissionError):
            os.replace(source, target)
            return target
        time.sleep(pause)
    os.replace(source, target)
    return target


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on disk."""
    folder = path.is_dir()
    if folder and _WINDOWS:  # A folder cannot be opened there.
        return
    try:
        descriptor = os.open(path, os.O_RDWR if _WINDOWS else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if not folder or error.errno not in _CANNOT_SYNC:
            raise


def discard(file: Path) -> None:
    """Delete a file that is no longer needed. Windows refuses while it is open; it then stays."""
    with contextlib.suppress(FileNotFoundError, PermissionError):
        file.unlink()


@functools.cache
def allow_many_open_files() -> None:
    """The usual limit is as low as 256, and a process may raise its own."""
    with contextlib.suppress(ImportError, ValueError, OSError):  # Windows has none.
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        for wanted in _OPEN_FILES:
            if 0 <= soft < (wanted := wanted if hard < 0 else min(wanted, hard)):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def checksum(file: Path) -> str:
    """Its XXH3-64."""
    with file.open("rb") as content:
        return hashlib.file_digest(content, xxhash.xxh3_64).hexdigest()


def file_stamps(path: str) -> tuple[str, str]:
    """`file_stamp`, and text that also changes when a file takes another's place unseen."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return "", ""
    return f"{status.st_size}:{status.st_mtime_ns}", str(status.st_ctime_ns)


def file_stamp(path: str) -> str:
    """Text that changes when the file does; empty for a missing file."""
    return file_stamps(path)[0]
