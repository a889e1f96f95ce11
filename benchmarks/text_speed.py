"""One text over a million photos, beside FAISS: `text_speed VECTORS.npy`, from `text_quality`.

The photos are simulated: each mixes three real image vectors, and noise. The texts are real.
"""

import functools
import sys

import faiss
import numpy as np

import rcdh_keras as rk
from benchmarks.measuring import side_by_side
from benchmarks.text_quality import ENCODER, lines
from rcdh_keras.search.text_codes.coder import SAMPLE

COUNT, STEP, K = 1_000_000, 50_000, 10
PEERS = ("PQ192x4fs", "PQ96np", "RR768,RaBitQfs", "IVF256,PQ192x4fsr")


def simulated(real, count, seed):
    random, mean = np.random.default_rng(seed), real.mean(axis=0)
    rows = random.integers(len(real), size=(3, count))
    x = sum(share * (real[own] - mean) for share, own in zip((0.8, 0.5, 0.3), rows, strict=True))
    x += mean + 0.005 * random.standard_normal(x.shape, np.float32)
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def built(real):
    width, ours, sample = real.shape[1], {}, simulated(real, 4 * SAMPLE, COUNT)
    peers = {k: faiss.index_factory(width, k, faiss.METRIC_INNER_PRODUCT) for k in ("Flat", *PEERS)}
    for peer in peers.values():
        peer.train(sample)
    for start in range(0, COUNT, STEP):
        vectors, ids = simulated(real, STEP, start), range(start, start + STEP)
        for peer in peers.values():
            peer.add(vectors)
        for size in (100, 36):
            index = ours.setdefault(size, rk.HammingIndex(8))
            index.add(np.zeros((STEP, 1), np.uint8), ids, text_codes=vectors)
            index.fit_text_coder(ENCODER.usual_texts(), size)
    return ours, peers


def main(file):
    queries, (ours, peers) = ENCODER.encode_text(lines("sentences.txt")[::5]), built(np.load(file))
    best = peers["Flat"].search(queries, K)[1]

    def by_faiss(index, options, query):
        return index.search(query[None], K, params=options)[1][0]

    searches = {
        f"Text codes, {n} bytes": lambda q, i=i: i.search_text(q, K)[1] for n, i in ours.items()
    }
    for kind, index in peers.items():
        for probes in (16, 64, 256) if "IVF" in kind else (None,):
            options = probes and faiss.SearchParametersIVF(nprobe=probes)
            title = f"`{kind}`, `nprobe` {probes}" if probes else f"`{kind}`"
            searches[title] = functools.partial(by_faiss, index, options)
    few = queries[:8]
    each = {name: lambda search=search: [*map(search, few)] for name, search in searches.items()}
    print("| Index | Milliseconds a query | Of float's top 10 |")
    for name, seconds in side_by_side(5, **each).items():
        shared = (np.array([*map(searches[name], queries)])[..., None] == best[:, None]).any(axis=2)
        print(f"| {name} | {1000 * seconds / len(few):.1f} | {shared.mean():.0%} |")


if __name__ == "__main__":
    main(sys.argv[1])
