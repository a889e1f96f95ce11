"""Verifies the files of a very large segment block by block, as they are first read."""

from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from rcdh_keras.errors import InputError

BLOCK_BYTES = 2**16


class DamagedIndexError(InputError):
    def __init__(self, file: Path, cause: str) -> None:
        super().__init__(
            f"{file} is damaged ({cause}). Restore the index from a copy, or build it in a new "
            "folder with `rcdh index`."
        )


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
    """By part. One that has no guard is in memory, or was verified when it was opened."""

    def verify(self, *parts: str) -> None:
        """These, or else all."""
        for part in parts or self:
            if part in self:
                self[part].verify()

    def verify_rows(self, part: str, starts: Any, ends: Any = None, row_bytes: int = 0) -> None:
        if part in self:
            self[part].verify_rows(starts, ends, row_bytes)
