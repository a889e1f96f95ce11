"""Search by cells beside the scan and FAISS, with k = 100: `peers|sizes CODES.npz ...`.

`benchmarks.simulated_codes` makes the files.
"""

import functools
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import faiss
import numpy as np

import rcdh_keras as rk
from benchmarks.measuring import in_new_process, peak_megabytes, side_by_side
from rcdh_keras.search.scans import cells
from rcdh_keras.search.threads import CORES

K, COUNT, RECALL = 100, 10**7, 0.99
Search = Callable[[np.ndarray], Any]


def ours(codes: np.ndarray, with_cells: bool = True) -> tuple[rk.HammingIndex, float]:
    index, began = rk.HammingIndex(8 * codes.shape[1]), time.perf_counter()
    with mock.patch.object(cells, "FEWEST_ROWS", cells.FEWEST_ROWS if with_cells else 2**62):
        index.add(codes, range(len(codes)))
    return index, time.perf_counter() - began


def cell_bytes(index: rk.HammingIndex) -> float:
    grouped = (segment.rows.cells for segment in index._segments if segment.rows.cells)
    return sum(array.nbytes for one in grouped for array in one.arrays) / len(index)


def microseconds(searches: dict[str, Search], queries: np.ndarray) -> dict[str, list[float]]:
    """For a query in a batch, and alone. A slow contender gets fewer of the queries."""
    work, counts = {}, {}
    for name, search in searches.items():
        search(queries[:64])
        began = time.perf_counter()
        search(queries[:64])
        count = int(np.clip(0.25 * 64 / (time.perf_counter() - began), 64, len(queries)))
        singles = list(queries[: count if count == len(queries) else count // 4, None])
        work[f"{name} batch"] = functools.partial(search, queries[:count])
        work[f"{name} alone"] = lambda search=search, singles=singles: list(map(search, singles))
        counts |= {f"{name} batch": count, f"{name} alone": len(singles)}
    each = {name: 1e6 * taken / counts[name] for name, taken in side_by_side(5, **work).items()}
    return {name: [each[f"{name} batch"], each[f"{name} alone"]] for name in searches}


def recall(found: tuple[np.ndarray, np.ndarray], exact: np.ndarray) -> float:
    """A result counts if it is no further than the true k-th, so ties cost nothing."""
    return float(((found[0] <= exact[:, -1:]) & (found[1] >= 0)).mean())


def built(peer: Any, codes: np.ndarray) -> float:
    began = time.perf_counter()
    if not peer.is_trained:
        peer.cp.niter = 5
        peer.train(codes[: 40 * peer.nlist])
    peer.add(codes)
    return time.perf_counter() - began


def peers(file: Path) -> None:
    codes, queries = np.load(file)["codes"][:COUNT].copy(), np.load(file)["queries"][:1024]
    bits = 8 * codes.shape[1]
    ours(codes[: cells.FEWEST_ROWS])  # Compiles.
    (index, seconds), (plain, plain_seconds) = ours(codes), ours(codes, with_cells=False)
    exact, ids = plain.search(queries, K)
    assert (index.search(queries, K)[1] == ids).all()
    rows = {"Cells": (index, seconds, cell_bytes(index)), "Scan": (plain, plain_seconds, 0)}
    others = {"IndexBinaryFlat": faiss.IndexBinaryFlat(bits)}
    if bits == 64:
        others["IndexBinaryIVF"] = faiss.IndexBinaryIVF(faiss.IndexBinaryFlat(bits), bits, 4096)
        others["IndexBinaryHNSW"] = faiss.IndexBinaryHNSW(bits, 16)
    for name, peer in others.items():
        taken, setting = built(peer, codes), ""
        for effort in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64) * (name != "IndexBinaryFlat"):
            if name == "IndexBinaryIVF":
                peer.nprobe, setting = effort, f", nprobe {effort}"
            else:
                peer.hnsw.efSearch, setting = 32 * effort, f", efSearch {32 * effort}"
            if recall(peer.search(queries, K), exact) >= RECALL:
                break
        added = len(faiss.serialize_index_binary(peer)) / len(codes) - codes.shape[1]
        rows[name + setting] = peer, taken, added
    searches = {name: functools.partial(row[0].search, k=K) for name, row in rows.items()}
    for name, (batch, alone) in microseconds(searches, queries).items():
        share = recall(searches[name](queries), exact) if "," in name else 1
        figures = f"{batch:,.0f} | {alone:,.0f} | {share:.3f} | {rows[name][1]:.1f} s"
        print(f"| {file.stem} | {name} | {figures} | {rows[name][2]:.1f} |", flush=True)


def sizes(file: Path) -> None:
    codes, queries = np.load(file)["codes"], np.load(file)["queries"][:1024]
    small, _ = ours(codes[: 10**6])
    with tempfile.TemporaryDirectory() as folder:
        began, (index, _) = time.perf_counter(), ours(codes)
        index.save(folder)
        taken, added = time.perf_counter() - began, cell_bytes(index)
        print(
            f"{file.stem}: {len(codes):,} codes are indexed and saved in {taken:.0f} s and "
            f"{peak_megabytes():,.0f} MB; cells add {added:.1f} bytes a photo",
            flush=True,
        )
        began = time.perf_counter()
        (index := rk.HammingIndex.open(folder)).search(queries[0], K)
        print(f"  from opening to the first answer: {time.perf_counter() - began:.3f} s")
        searches = {f"{len(one):,}": functools.partial(one.search, k=K) for one in (small, index)}
        for name, (batch, alone) in microseconds(searches, queries).items():
            print(f"  {name}: {batch:.0f} us in a batch, {alone:.0f} us alone", flush=True)


if __name__ == "__main__":
    faiss.omp_set_num_threads(CORES)
    task, *files = sys.argv[1:]
    if len(files) > 1:
        for name in files:
            in_new_process("cells", task, name)
    else:
        {"peers": peers, "sizes": sizes}[task](Path(files[0]))
