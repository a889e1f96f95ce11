"""rk.evaluate beside the usual NumPy loop that sorts the gallery for each query."""

import time

import numpy as np

import rcdh_keras as rk
from benchmarks.measuring import peak_megabytes, random_labels, side_by_side, trained_like_codes


def problem(queries: int, gallery: int, labels: int) -> tuple[np.ndarray, ...]:
    codes = trained_like_codes(queries, 64, 0), trained_like_codes(gallery, 64, 1)
    return *codes, random_labels(queries, labels, 2), random_labels(gallery, labels, 3)


def by_sorting(*arrays: np.ndarray) -> np.ndarray:
    queries, gallery = (
        2 * np.unpackbits(codes, axis=1).astype(np.float32) - 1 for codes in arrays[:2]
    )
    query_labels, gallery_labels = (labels.astype(np.float32) for labels in arrays[2:])
    ranks, scores = np.arange(1, 101), []
    for code, labels in zip(queries, query_labels, strict=True):
        common = gallery_labels @ labels
        if common.any():
            # Small integers get NumPy's radix sort, which is its fastest stable one.
            distances = ((64 - gallery @ code) / 2).astype(np.uint8)
            found, best = (
                common[np.argsort(distances, kind="stable")[:100]],
                np.sort(common)[:-101:-1],
            )
            gain, ideal = (((2**part - 1) / np.log2(ranks + 1)).sum() for part in (found, best))
            hits = found > 0
            scores.append(
                [gain / ideal, found.mean(), (hits.cumsum() / ranks) @ hits / max(hits.sum(), 1)]
            )
    return np.mean(scores, axis=0)


if __name__ == "__main__":
    small = problem(2000, 23_000, 38)
    scores = rk.evaluate(*small)
    assert np.allclose([scores[name] for name in ("ndcg", "acg", "map")], by_sorting(*small))
    seconds = side_by_side(5, ours=lambda: rk.evaluate(*small), numpy=lambda: by_sorting(*small))
    print(
        f"2,000 x 23,000: {seconds['ours']:.3f} s, NumPy {seconds['numpy']:.2f} s: "
        f"{seconds['numpy'] / seconds['ours']:.0f}x"
    )
    large, began = problem(5000, 217_000, 81), time.perf_counter()
    rk.evaluate(*large)
    print(f"5,000 x 217,000: {time.perf_counter() - began:.2f} s, peak {peak_megabytes():.0f} MB")
