"""Watches the files that stay on disk while an index is open, and verifies large ones by block."""

import mmap
import os
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from rcdh_keras import storage
from rcdh_keras.errors import InputError

BLOCK_BYTES = 2**16
_MANY_FILES = 100
_MOST_BYTES_IN_MEMORY, _BYTES_A_MAP = 2**21, 2**22


class DamagedIndexError(InputError):
    def __init__(self, file: Path, cause: str) -> None:
        super().__init__(
            f"{file} is damaged ({cause}). Run `rcdh update` on the index to repair it."
        )
        self.fault = f"{file} is damaged ({cause})."


def is_mapped(file: Path) -> bool:
    """Smaller files are read into memory, where no damage reaches them."""
    return file.stat().st_size > _MOST_BYTES_IN_MEMORY


def loaded(file: Path) -> np.ndarray:
    array = np.asarray(np.load(file, "r" if is_mapped(file) else None, allow_pickle=False))
    array.flags.writeable = False
    return array


def let_go(array: np.ndarray) -> None:
    """After reading a mapped array from end to end. Its pages leave this process's memory."""
    base: Any = array
    while isinstance(base, np.ndarray):
        base = base.base
    if isinstance(base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):  # Windows lacks it.
        base.madvise(mmap.MADV_DONTNEED)


class Watch:
    """Of a mapped file. Reading past the end of one that was cut would kill the process."""

    def __init__(self, file: Path, checksum: str) -> None:
        self._file, self._checksum, self._fault = file, checksum, ""
        self._descriptor = os.open(file, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)
        if self._descriptor > _MANY_FILES:  # A large segment keeps about fifty open.
            storage.allow_many_open_files()
        status = os.fstat(self._descriptor)
        self._size, self._changed = status.st_size, status.st_mtime_ns

    def require_readable(self) -> None:
        if self._fault or os.lseek(self._descriptor, 0, os.SEEK_END) != self._size:
            raise DamagedIndexError(self._file, self._fault or "wrong size")

    def verify(self, only_if_touched: bool = False) -> None:
        self.require_readable()
        changed = os.fstat(self._descriptor).st_mtime_ns
        if changed != self._changed or not only_if_touched:
            if self._present_checksum() != self._checksum:
                self._fault = "wrong checksum"
            self.require_readable()
            self._changed = changed

    def _present_checksum(self) -> str:
        """Through small maps, so that the file does not stay in the process's memory."""
        digest = xxhash.xxh3_64()
        for start in range(0, self._size, _BYTES_A_MAP):
            length = min(_BYTES_A_MAP, self._size - start)
            with mmap.mmap(self._descriptor, length, access=mmap.ACCESS_READ, offset=start) as part:
                digest.update(part)
        return digest.hexdigest()


def block_sums(file: Path) -> np.ndarray:
    """The file's size, and then the hash of each block."""
    with file.open("rb") as stream:
        blocks = iter(lambda: stream.read(BLOCK_BYTES), b"")
        return np.array([file.stat().st_size, *map(xxhash.xxh3_64_intdigest, blocks)], np.uint64)


class Guard:
    """Of one .npy file. Its size and header are verified at once."""

    def __init__(self, file: Path, sums: np.ndarray) -> None:
        if file.stat().st_size != sums[0]:
            raise DamagedIndexError(file, "wrong size")
        self._file, self._sums = file, sums[1:]
        self._bytes = np.asarray(np.memmap(file, np.uint8, "r"))
        self._open, self._left = np.ones(len(self._sums), bool), True
        self._verify_blocks([0])
        array = np.load(file, mmap_mode="r", allow_pickle=False)
        self._offset, self._row_bytes = array.offset, array.strides[0]

    def verify(self) -> None:
        if self._left:
            self._verify_blocks(np.flatnonzero(self._open).tolist())

    def verify_rows(self, starts: Any, ends: Any = None, row_bytes: int = 0) -> None:
        """Each row of `starts`, or the rows from there up to each of `ends`."""
        if not self._left:
            return
        starts, size = np.ravel(starts).astype(np.int64), row_bytes or self._row_bytes
        ends = starts + 1 if ends is None else np.ravel(ends).astype(np.int64)
        first = (starts * size + self._offset) // BLOCK_BYTES
        last = (ends * size + (self._offset - 1)) // BLOCK_BYTES
        due = self._open.take(first, mode="clip") | (last > first)
        if due.any():
            spans = zip(first[due].clip(0).tolist(), last[due].tolist(), strict=True)
            blocks = {at for a, b in spans for at in range(a, min(b + 1, len(self._open)))}
            self._verify_blocks([at for at in blocks if self._open[at]])

    def _verify_blocks(self, blocks: list[int]) -> None:
        for at in blocks:
            block = self._bytes[at * BLOCK_BYTES : (at + 1) * BLOCK_BYTES]
            if xxhash.xxh3_64_intdigest(block.data) != int(self._sums[at]):
                raise DamagedIndexError(self._file, "wrong checksum")
            self._open[at] = False
        if blocks:
            self._left = bool(self._open.any())


class Guards(dict[str, Guard]):
    """By part. One that has no guard is in memory, or was verified when it was opened.

    Attributes:
        watches: Of the segment's mapped files.
        stamps: By name, what each of its files was like when it was last known to be whole.
    """

    def __init__(self, guards: Mapping[str, Guard] = {}) -> None:
        super().__init__(guards)
        self.watches: list[Watch] = []
        self.stamps: dict[str, str] = {}

    def verify_anew(self) -> None:
        """Before its data is copied, or damage since it was opened would become the truth."""
        for watch in self.watches:
            watch.verify()

    def verify(self, *parts: str) -> None:
        for part in parts:
            if part in self:
                self[part].verify()

    def verify_rows(self, part: str, starts: Any, ends: Any = None, row_bytes: int = 0) -> None:
        if part in self:
            self[part].verify_rows(starts, ends, row_bytes)
