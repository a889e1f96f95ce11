"""One text over a million photos, beside FAISS: `text_speed VECTORS.npy`, from `text_quality`.

The photos are simulated: each mixes three real image vectors, and noise. The texts are real.
"""

import functools
import sys

import faiss
import numpy as np

import rcdh_keras as rk
from benchmarks.measuring import side_by_side
from benchmarks.text_quality import ENCODER, first_axes, lines
from rcdh_keras.search.text_codes.coder import SAMPLE

COUNT, STEP, K = 1_000_000, 50_000, 10
FLOATS = "`IndexFlatIP`"
PEERS = ("PQ200x4fs", 400), ("RaBitQfs", 736), ("IVF256,PQ200x4fsr", 400)


def simulated(real, count, seed):
    random, mean = np.random.default_rng(seed), real.mean(axis=0)
    rows = random.integers(len(real), size=(3, count))
    x = sum(share * (real[own] - mean) for share, own in zip((0.8, 0.5, 0.3), rows, strict=True))
    x += mean + 0.005 * random.standard_normal(x.shape, np.float32)
    return x / np.linalg.norm(x, axis=1, keepdims=True)


class Peer:
    def __init__(self, kind, width, sample):
        self.index = faiss.index_factory(width, kind, faiss.METRIC_INNER_PRODUCT)
        self._mean, self._turn = sample.mean(axis=0), first_axes(sample, width)
        self.index.train((sample - self._mean) @ self._turn)

    def add(self, vectors):
        self.index.add((vectors - self._mean) @ self._turn)

    def search(self, probes, query):
        options = probes and faiss.SearchParametersIVF(nprobe=probes)
        return self.index.search(np.einsum("i,ij", query, self._turn)[None], K, params=options)[1][
            0
        ]


def searches_of(real):
    sample, floats = simulated(real, 4 * SAMPLE, COUNT), faiss.IndexFlatIP(real.shape[1])
    peers = {f"`{kind}`, {width} axes": Peer(kind, width, sample) for kind, width in PEERS}
    ours = {size: rk.HammingIndex(8) for size in (100, 36)}
    for start in range(0, COUNT, STEP):
        vectors = simulated(real, STEP, start)
        for peer in (floats, *peers.values()):
            peer.add(vectors)
        for size, index in ours.items():
            index.add(np.zeros((STEP, 1), np.uint8), range(start, start + STEP), text_codes=vectors)
            index.fit_text_coder(ENCODER.usual_texts(), size)
    yield FLOATS, lambda query: floats.search(query[None], K)[1][0]
    for size, index in ours.items():
        yield f"Text codes, {size} bytes", lambda query, own=index: own.search_text(query, K)[1]
    for title, peer in peers.items():
        for probes in (16, 64, 256) if "IVF" in title else (None,):
            name = f"{title}, `nprobe` {probes}" if probes else title
            yield name, functools.partial(peer.search, probes)


def main(file):
    queries, searches = (
        ENCODER.encode_text(lines("sentences.txt")[::5]),
        dict(searches_of(np.load(file))),
    )
    best = np.array([*map(searches[FLOATS], queries)])
    few = queries[:8]
    each = {name: lambda search=search: [*map(search, few)] for name, search in searches.items()}
    print("| Index | Milliseconds a query | Of float's top 10 |")
    for name, seconds in side_by_side(5, **each).items():
        shared = (np.array([*map(searches[name], queries)])[..., None] == best[:, None]).any(axis=2)
        print(f"| {name} | {1000 * seconds / len(few):.1f} | {shared.mean():.0%} |")


if __name__ == "__main__":
    main(sys.argv[1])
