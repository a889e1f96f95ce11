"""HammingIndex's scan beside FAISS's IndexBinaryFlat, on the same threads, with k = 100."""

from collections.abc import Callable

import faiss
import numba
import numpy as np

import rcdh_keras as rk
from benchmarks.measuring import side_by_side, trained_like_codes
from rcdh_keras.search.scans import cells as grouping
from rcdh_keras.search.scans.vector_ops import popcount
from rcdh_keras.search.threads import CORES, run_all

CASES = [
    (64, 23_000),
    (64, 10**6),
    (64, 10**7),
    (16, 10**6),
    (32, 10**6),
    (128, 10**6),
    (256, 10**6),
]
K, BATCH, SINGLES = 100, 256, 32


@numba.njit(nogil=True)
def count_ones(words: np.ndarray, passes: int) -> int:
    total = 0
    for number in range(passes):
        for at in range(len(words)):
            total += popcount(words[at] ^ np.uint64(number))
    return total


def machine_limits() -> tuple[float, float]:
    """Bytes a second that all cores can popcount in cache, and can read from memory."""
    small, large = np.arange(2048, dtype=np.uint64), np.arange(50_000_000, dtype=np.uint64)
    seconds = side_by_side(
        7,
        popcount=lambda: run_all(lambda _: count_ones(small, 200_000), range(CORES)),
        memory=lambda: run_all(np.bitwise_or.reduce, np.array_split(large, CORES)),
    )
    return CORES * 200_000 * small.nbytes / seconds["popcount"], large.nbytes / seconds["memory"]


def compare(bits: int, count: int, limits: tuple[float, float]) -> None:
    codes, queries = trained_like_codes(count, bits, 0), trained_like_codes(BATCH, bits, 1)
    ours, peer = rk.HammingIndex(bits), faiss.IndexBinaryFlat(bits)
    ours.add(codes, range(count))
    peer.add(codes)
    assert (ours.search(queries, K)[0] == peer.search(queries, K)[0]).all()
    cells = [f"{count:,}", str(bits)]
    for batches, limit in zip(([queries], list(queries[:SINGLES, None])), limits, strict=True):

        def with_faiss(heap: bool, batches: list[np.ndarray] = batches) -> Callable[[], object]:
            return lambda: (
                setattr(peer, "use_heap", heap),
                [peer.search(part, K) for part in batches],
            )

        seconds = side_by_side(
            3 if count > 10**6 else 7,
            ours=lambda batches=batches: [ours.search(part, K) for part in batches],
            heap=with_faiss(True),
            counting=with_faiss(False),
        )
        asked, best = sum(map(len, batches)), min(seconds["heap"], seconds["counting"])
        share = asked * codes.nbytes / seconds["ours"] / limit
        rates = [f"{asked / taken:,.0f}" for taken in (seconds["ours"], best)]
        cells += [*rates, f"{best / seconds['ours']:.1f}x", f"{share:.0%}"]
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    grouping.FEWEST_ROWS = 2**62
    faiss.omp_set_num_threads(CORES)
    limits = machine_limits()
    print(
        f"{CORES} threads; popcount {limits[0] / 1e9:.0f} GB/s; memory {limits[1] / 1e9:.0f} GB/s"
    )
    print(
        "| Codes | Bits | Batch | FAISS | Ratio | Of popcount | Single | FAISS | Ratio | Of "
        "memory |"
    )
    for case in CASES:
        compare(*case, limits)
