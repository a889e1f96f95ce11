"""Millions of codes from a trained encoder: `RUN COUNT OUT.npz`, for a run on vectors.

Each made-up vector is the mean of a real photo's 30 neighbours, plus a random mix, of unit length,
of two of those neighbours' residuals. The queries are the run's own, which are real.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit
from threadpoolctl import threadpool_limits

from rcdh_keras.codes import SCORE_FLOOR, pack
from rcdh_keras.encoding.saved import load_model
from rcdh_keras.layers.preprocessing import signed_root
from rcdh_keras.search.threads import run_all
from rcdh_keras.training.run_folder import RunFolder

NEIGHBOURS = 30
Step = Callable[[np.ndarray], np.ndarray]


def dense(layer: Any) -> Step:
    kernel, bias = layer.kernel.numpy(), layer.bias.numpy()
    return lambda x: x @ kernel + bias


def signs(head: Any) -> Step:
    kernel = head.code.kernel.numpy()
    limit = np.asarray(head.code_norm.mean - head.bias * np.sqrt(head.code_norm.variance + 1e-3))
    return lambda hidden: pack(hidden @ kernel - limit)


def halves(model: Any, vectors: np.ndarray) -> tuple[np.ndarray, Step]:
    """The first layer is linear, so its outputs are mixed instead; and the rest, in NumPy."""
    first = model.heads[0]
    inputs = signed_root(vectors) if model.scheme.predicts_labels else vectors
    hidden = dense(first.hidden)(first.feature_norm(inputs).numpy())
    if not model.scheme.predicts_labels:
        return hidden, signs(first)
    stored = model.heads[-1]
    logits, one, two, last = *map(dense, (first.logits, stored.first, stored.second)), signs(stored)

    def rest(hidden: np.ndarray) -> np.ndarray:
        scores = np.maximum(expit(logits(hidden)) - SCORE_FLOOR, 0)
        return last(np.maximum(two(np.maximum(one(scores), 0)), 0))

    return hidden, rest


def simulate(run: RunFolder, count: int) -> tuple[np.ndarray, np.ndarray]:
    model, source = load_model(run.path), run.vectors()
    queries, *parts = (run.part(name, source).vectors for name in ("queries", "train", "gallery"))
    vectors = np.concatenate([part(np.arange(len(part))) for part in parts])
    hidden, rest = halves(model, vectors)
    assert (rest(np.maximum(hidden, 0)) == model.encode(vectors)["code"]).mean() > 0.999
    unit = vectors - vectors.mean(axis=0)
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    near = np.concatenate(
        [
            np.argpartition(-part @ unit.T, NEIGHBOURS)[:, :NEIGHBOURS].copy()
            for part in np.array_split(unit, 20)
        ]
    )
    means = np.stack([hidden[rows].mean(axis=0) for rows in near])
    residuals, each = hidden - means, -(-count // len(vectors))
    codes = np.empty((len(vectors), each, -(-model.bits // 8)), np.uint8)

    def around(photo: int) -> None:
        random, mix = np.random.default_rng(photo), np.zeros((each, NEIGHBOURS + 1), np.float32)
        first, angle = random.integers(NEIGHBOURS, size=each), random.random(each) * np.pi / 2
        second = (first + random.integers(1, NEIGHBOURS, each)) % NEIGHBOURS
        mix[range(each), first], mix[range(each), second] = np.cos(angle), np.sin(angle)
        mix[:, -1] = 1
        basis = np.vstack([residuals[near[photo]], means[photo]])
        for at in range(0, each, 256):
            codes[photo, at : at + 256] = rest(np.maximum(mix[at : at + 256] @ basis, 0))

    with threadpool_limits(1):
        run_all(around, range(len(vectors)))
    rows = codes.view(f"V{codes.shape[2]}").ravel()
    np.random.default_rng(0).shuffle(rows)
    asked = model.encode(queries(np.arange(len(queries))))["query_code"]
    return codes.reshape(len(rows), -1)[:count], asked


if __name__ == "__main__":
    codes, queries = simulate(RunFolder(Path(sys.argv[1])), int(sys.argv[2]))
    np.savez(sys.argv[3], codes=codes, queries=queries)
