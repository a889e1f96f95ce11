"""What label weights do for rare labels: `rare_labels TRAIN QUERIES GALLERY VECTORS`.

The first three are MIRFLICKR's lists. Five labels are thinned to 20 training photos each.
"""

import math
import sys

import keras
import numpy as np

import rcdh_keras as rk

RARE, PHOTOS_LEFT, WEIGHT, SEEDS = ("baby", "bird", "food", "lake", "sunset"), 20, 10, 3


def thinned(labels, rare, random):
    """The rows without a rare label, and for each rare one a few rows that have no other."""
    count = labels[:, rare].sum(axis=1)
    having = (np.flatnonzero((labels[:, column] == 1) & (count == 1)) for column in rare)
    few = (random.choice(rows, PHOTOS_LEFT, replace=False) for rows in having)
    return np.concatenate([np.flatnonzero(count == 0), *few])


def trained(method, x, y, names, class_weight=None, loss=None):
    """With the schedule of `rcdh train`."""
    model = rk.HashingModel(None, 64, len(names), method, names)
    settings = model.settings.in_use() | model.settings.for_data(*y.shape)
    steps = settings["epochs"] * math.ceil(len(x) / settings["batch_size"])
    rate, warm_up = settings["learning_rate"], int(0.15 * steps)
    schedule = keras.optimizers.schedules.CosineDecay(
        rate / 25, steps - warm_up, warmup_target=rate, warmup_steps=warm_up
    )
    model.compile(keras.optimizers.AdamW(schedule, weight_decay=settings["weight_decay"]), loss)
    model.fit(x, y, settings["batch_size"], settings["epochs"], 0, class_weight=class_weight)
    return model


def scores(model, queries, gallery):
    """NDCG, precision and any F1 of the suggested tags: `[3, labels]`."""
    asked, stored = (model.encode(side.vectors(slice(None))) for side in (queries, gallery))
    labels = queries.labels, gallery.labels
    found = rk.evaluate(asked["query_code"], stored["code"], *labels, by_label=True)["by_label"]
    f1 = np.full(queries.num_labels, np.nan)
    if "label_scores" in stored:
        tags = stored["label_scores"] > 0.4
        f1 = 2 * (tags * gallery.labels).sum(axis=0) / (tags.sum(axis=0) + gallery.labels.sum(0))
    return [*([one[name] for one in found.values()] for name in ("ndcg", "precision")), f1]


def main(*lists, vectors):
    train, queries, gallery = (rk.data.load(file, vectors=vectors) for file in lists)
    names = train.label_names
    rare = [names.index(name) for name in RARE]
    # `bird_r1` is a part of `bird`, so it is thinned too, and counts on neither side.
    others = [column for column, name in enumerate(names) if not name.startswith(RARE)]
    print("method, weight: NDCG@100, precision@100 and F1, each of the five and of the others")
    for method in ("c-rcdh", "label-first"):
        for weight in (1, WEIGHT):
            runs = []
            for seed in range(SEEDS):
                keras.utils.set_random_seed(seed)
                rows = thinned(train.labels, rare, np.random.default_rng(seed))
                weights = dict.fromkeys(RARE, weight)
                model = trained(method, train.vectors(rows), train.labels[rows], names, weights)
                found = scores(model, queries, gallery)
                runs.append([np.take(one, part).mean() for one in found for part in (rare, others)])
            cells = zip(np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1), strict=True)
            shown = (f"{mean:.3f} ± {spread:.3f}" for mean, spread in cells if mean >= 0)
            print(f"{method}, {weight}:", *shown, f"{len(rows):,} photos", sep="  ", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:4], vectors=sys.argv[4])
