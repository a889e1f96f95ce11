"""Why DSRH outscores c-rcdh: `dsrh TRAIN VECTORS`. Each loss is tried with the other's weights.

TRAIN is MIRFLICKR's unseen_train.txt. Its last 1,000 photos search the first 6,000, which are
trained on, and the 3,000 between.
"""

import sys

import keras
import numpy as np
import tensorflow as tf

import rcdh_keras as rk
from benchmarks.rare_labels import trained
from rcdh_keras.losses.labels import common_labels
from rcdh_keras.losses.pairs import not_self, products, rivals, weighted_mean

SEEDS = 3


def triplets_alike(labels, u):
    """DSRH, where each triplet in the right order weighs the same."""
    common, others, distances = common_labels(labels), not_self(u), (64 - products(u)) / 2
    weights = (
        tf.cast(common[:, None] > rivals(common), "float32") * others[:, None] * rivals(others)
    )
    hinge = tf.nn.relu(distances[:, None] - rivals(distances) + 0.05 * 64)
    return weighted_mean(hinge, weights) + tf.reduce_sum(tf.reduce_mean(u, 0) ** 2) / 2


def pairs_by_gain(labels, u):
    """The rank loss, where a pair weighs `2^common`."""
    common, distance = common_labels(labels), (1 - products(u) / 64) / 2
    behind = tf.reduce_max(common, 1, keepdims=True) - common
    steps = tf.reduce_max(behind, 1, keepdims=True) + 2
    outside = behind / steps - distance, distance - (behind + 2) / steps
    return weighted_mean(
        sum(tf.nn.softplus(16 * side) for side in outside), 2**-behind * not_self(u)
    )


def main(train, vectors):
    photos = rk.data.load(train, vectors=vectors)
    x, y = photos.vectors(slice(None)), photos.labels
    print("loss: NDCG@100, Jaccard and labels a result, among training photos and among new ones")
    for method, loss in (
        ("c-rcdh", None),
        ("c-rcdh", pairs_by_gain),
        ("dsrh", None),
        ("dsrh", triplets_alike),
    ):
        runs = []
        for seed in range(SEEDS):
            keras.utils.set_random_seed(seed)
            model = trained(method, x[:6000], y[:6000], photos.label_names, loss=loss)
            codes = model.encode(x)["code"]
            for rows in (slice(6000), slice(6000, 9000)):
                scores = rk.evaluate(codes[9000:], codes[rows], y[9000:], y[rows])
                apart = np.bitwise_count(codes[9000:, None] ^ codes[rows]).sum(axis=2)
                found = y[rows].sum(axis=1)[apart.argsort(axis=1, kind="stable")[:, :100]]
                runs.append([scores["ndcg"], scores["jaccard"], found.mean()])
        means = np.reshape(runs, (SEEDS, -1)).mean(axis=0).round(3)
        print(f"{method}{f', {loss.__name__}' if loss else ''}:", *means, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
