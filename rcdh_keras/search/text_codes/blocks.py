"""How a segment holds its text codes: in blocks of 32, byte by byte, as the kernel reads them.

Until an index has a coder, its segments hold float32 `[n, width]` in their place.
"""

from collections.abc import Sequence

import numpy as np

from rcdh_keras.search.text_codes.coder import TAIL

LANES = 32


def laid_out(rows: np.ndarray) -> np.ndarray:
    """Codes `[n, bytes]` -> `[ceil(n / LANES), bytes, LANES]`. Vectors are only copied."""
    if rows.dtype == np.uint8:
        padded = np.pad(rows, ((0, -len(rows) % LANES), (0, 0)))
        rows = padded.reshape(-1, LANES, rows.shape[1]).transpose(0, 2, 1)
    held = rows.copy(order="C")
    held.flags.writeable = False
    return held


def rows_at(held: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return held[positions] if held.ndim == 2 else held[positions // LANES, :, positions % LANES]


def as_rows(held: np.ndarray, count: int) -> np.ndarray:
    return held if held.ndim == 2 else held.transpose(0, 2, 1).reshape(-1, held.shape[1])[:count]


def tails(held: np.ndarray, count: int) -> np.ndarray:
    return as_rows(held[:, -TAIL.itemsize :], count)


def filled(held: np.ndarray, count: int) -> np.ndarray:
    """Which entries have a code."""
    if held.ndim == 2:
        return np.asarray(held.any(axis=1))
    return held[:, -TAIL.itemsize].ravel()[:count] > 0


def joined(parts: Sequence[tuple[np.ndarray | None, np.ndarray]]) -> np.ndarray | None:
    """The entries of each part that its flags keep."""
    if (like := next((held for held, _ in parts if held is not None), None)) is None:
        return None
    rows = [
        np.zeros((kept.sum(), like.shape[1]), like.dtype)
        if held is None
        else as_rows(held, len(kept))[kept]
        for held, kept in parts
    ]
    return laid_out(np.concatenate(rows))
