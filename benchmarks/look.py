"""What look codes cost: a million 64-bit codes with 128-bit look codes, beside the plain search."""

import numpy as np

import rcdh_keras as rk
from benchmarks.measuring import side_by_side, trained_like_codes
from rcdh_keras.search.scans import cells

COUNT, K, BATCH, SINGLES = 10**6, 100, 256, 32


def compare(title: str, codes: np.ndarray, queries: np.ndarray) -> None:
    random = np.random.default_rng(0)
    looks, query_looks = (random.integers(0, 256, (n, 16), np.uint8) for n in (COUNT, BATCH))
    index = rk.HammingIndex(64)
    index.add(codes, range(COUNT), look_codes=looks)
    for name, parts in (("Batch", [slice(BATCH)]), ("Single", [[row] for row in range(SINGLES)])):

        def searching(look: float | None, parts: list = parts) -> None:
            for rows in parts:
                asked = None if look is None else query_looks[rows]
                index.search(queries[rows], K, look_codes=asked, look=look or 0)

        seconds = side_by_side(
            15,
            plain=lambda: searching(None),
            ties=lambda: searching(0),
            blended=lambda: searching(0.33),
            look=lambda: searching(1),
        )
        plain, asked = seconds.pop("plain"), BATCH if name == "Batch" else SINGLES
        ratios = " | ".join(f"{taken / plain:.2f}x" for taken in seconds.values())
        print(f"| {title} | {name} | {asked / plain:,.0f} | {ratios} |", flush=True)


if __name__ == "__main__":
    cells.FEWEST_ROWS = 2**62  # This is about the scan.
    print("| Codes | Queries | Plain, a second | Ties ordered | `look=0.33` | `look=1` |")
    clustered = trained_like_codes(COUNT, 64, 0)
    compare("Clustered", clustered, trained_like_codes(BATCH, 64, 1))
    for distinct in (1000, 100):
        tied = clustered[np.random.default_rng(1).integers(distinct, size=COUNT)]
        compare(f"{COUNT // distinct:,} photos a code", tied, tied[:BATCH])
