"""Learning from names and corrections: `learning TRIAL TRAIN QUERIES GALLERY [VECTORS]`.

TRIAL is `corrections`, `untagged`, `missing`, `examples`, `questions` or `rare`. The lists are
MIRFLICKR's. An owner's answers are taken from TRAIN's labels. Without VECTORS the backbone is
SigLIP 2, without scores for each patch.
"""

import contextlib
import dataclasses
import io
import itertools
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score

import rcdh_keras as rk
from rcdh_keras.encoding.opening import open_with_cache
from rcdh_keras.library.retraining import Retraining
from rcdh_keras.models.features import features_of
from rcdh_keras.training.run import new_model, train
from rcdh_keras.training.settings import TrainSettings
from rcdh_keras.training.split import Split

SEEDS, POOL = (0, 1, 2), 4000


class Trial:
    def __init__(self, folder, lists, vectors, plain):
        self.folder, self.vectors, self._runs = folder, vectors, itertools.count()
        parts = [rk.data.load(file, vectors=vectors) for file in lists]
        self.names = [n for n in parts[0].label_names if not (plain and n.endswith("_r1"))]
        self.train, self.queries, self.gallery = (part.with_labels(self.names) for part in parts)

    def pool(self, seed, count=POOL):
        return self.train.subset(np.random.default_rng(seed).permutation(len(self.train))[:count])

    def settings(self, seed, **overrides):
        if self.vectors:
            return TrainSettings("label-first", overrides=overrides, seed=seed)
        overrides["patch_grid"] = 0
        return TrainSettings("label-first", 64, overrides, "siglip2_base", seed=seed)

    def trained(self, photos, seed, takes_unknown=True, **overrides):
        """As `rcdh train --queries 0`."""
        cut = Split.of
        if photos.carried:
            photos = photos.with_vectors(self.vectors) if self.vectors else photos
            photos, cut = (retraining := Retraining(photos)).photos, retraining.split
        run = self.folder / f"run{next(self._runs)}"
        with contextlib.redirect_stderr(io.StringIO()):
            split = cut(photos, 0, None, None, seed, takes_unknown=takes_unknown)
            train(split, run, self.settings(seed, **overrides))
        return run

    def scores(self, run, ndcg=False):
        """Of each label, for the queries; or NDCG@100 and the F1 of their suggested tags."""
        encoder = open_with_cache(run)
        asked = encoder.encode(self.queries)
        scores = asked.label_scores[:, [encoder.label_names.index(name) for name in self.names]]
        if not ndcg:
            return scores
        labels, stored = (self.queries.labels, self.gallery.labels), encoder.encode(self.gallery)
        return rk.evaluate(asked.query_code, stored.code, *labels)["ndcg"], self.f1(scores)

    def f1(self, scores):
        tags, labels = scores > 0.4, self.queries.labels
        return 2 * (tags * labels).sum() / (tags.sum() + labels.sum())

    def mean_ap(self, scores, columns=slice(None)):
        return average_precision_score(self.queries.labels[:, columns], scores[:, columns])

    def edited(self, index, edits):
        """The photos of a copy of the library, after these edits."""
        library = rk.Library(shutil.copytree(index, self.folder / f"copy{next(self._runs)}"))
        library.edit(edits)
        return library.photos()


def marked(photos, known):
    return dataclasses.replace(photos, labels=np.where(known, photos.labels.astype(int), -1))


def answer(photos, row, name):
    id, is_shown = photos.ids[row], name in photos.labels_of(row)
    return rk.Edit(id, add=[name]) if is_shown else rk.Edit(id, remove=[name])


def corrections(trial, seed):
    """NDCG@100 and F1, from 1,000 tagged photos in a library of 4,000."""
    pool, random = trial.pool(seed), np.random.default_rng(seed)
    photos = marked(pool, np.arange(POOL)[:, None] < 1000)
    first = trial.trained(photos, seed)
    rk.Library(index := trial.folder / f"index{seed}", first).add(photos)
    yield "1,000 tagged", trial.scores(first, ndcg=True)
    scores, labels = open_with_cache(first).encode(pool).label_scores, pool.labels
    rows = 1000 + np.flatnonzero(labels[1000:].any(axis=1))[:1000]
    wrong = np.argwhere((scores > 0.4) & (labels == 0) & (np.arange(POOL)[:, None] >= 1000))
    for name, pairs in {
        "the likeliest true tag accepted": zip(
            rows, (scores * labels)[rows].argmax(1), strict=True
        ),
        "any true tag accepted": [(row, random.choice(labels[row].nonzero()[0])) for row in rows],
        "wrong suggestions rejected": random.permutation(wrong)[:1000],
    }.items():
        edited = trial.edited(index, [answer(pool, row, trial.names[at]) for row, at in pairs])
        yield name, trial.scores(trial.trained(edited, seed), ndcg=True)


def untagged(trial, seed):
    """NDCG@100 and F1."""
    half = marked(pool := trial.pool(seed), np.arange(POOL)[:, None] < POOL // 2)
    yield "all tagged", trial.scores(trial.trained(pool, seed), ndcg=True)
    yield "half untagged", trial.scores(trial.trained(half, seed), ndcg=True)
    if seed == 0:
        yield "the tagged half alone", trial.scores(trial.trained(half, seed, False), ndcg=True)


def missing(trial, seed):
    """NDCG@100 and F1, the true share of tags among tagged photos, and its estimate."""
    labels, random = trial.train.labels, np.random.default_rng(seed)
    draws = random.random(labels.shape) * labels
    for name, kept in {
        "complete": labels > 0,
        "a chance of 0.4": draws > 0.6,
        "0.15 to 0.9 by label": draws > random.uniform(0.1, 0.85, labels.shape[1]),
        "one tag a photo": (draws == draws.max(axis=1, keepdims=True)) & (draws > 0),
    }.items():
        photos = dataclasses.replace(trial.train, labels=np.where(kept.any(1)[:, None], kept, -1))
        run, share = trial.trained(photos, seed), kept.sum() / labels[kept.any(axis=1)].sum()
        yield name, (*trial.scores(run, ndcg=True), share, open_with_cache(run).tag_completeness)


def examples(trial, seed):
    """Mean average precision: ours, and that of a logistic probe at its best of three ridges."""
    pool, random = trial.pool(seed), np.random.default_rng(seed)
    model = new_model(trial.settings(seed), Split(pool, pool, pool, pool))
    x, asked = (features_of(model, one)[1](np.arange(len(one))) for one in (pool, trial.queries))
    encoder, vectors = rk.open_encoder("siglip2_base"), unit(asked[:, : asked.shape[1] // 2])
    bare = vectors @ encoder.encode_text([name.replace("_", " ") for name in trial.names]).T
    by_name = expit(encoder.name_scores(trial.names).odds(vectors))
    yield "0, and the bare name", (trial.mean_ap(by_name), trial.mean_ap(bare))
    x, asked = ((one - x.mean(axis=0)) / x.std(axis=0) for one in (x, asked))
    orders = [
        [random.permutation(np.flatnonzero(own == s)) for s in (1, 0)] for own in pool.labels.T
    ]
    for count in (1, 4, 16, 64):
        known = np.zeros(pool.labels.shape, bool)
        for column, (having, lacking) in enumerate(orders):
            known[[*having[:count], *lacking[: 4 * count]], column] = True
        probes = [
            [
                LogisticRegression(C=c).fit(x[rows], own[rows]).decision_function(asked)
                for rows, own in zip(known.T, pool.labels.T, strict=True)
            ]
            for c in (1e-3, 1e-2, 1)
        ]
        ours = trial.scores(trial.trained(marked(pool, known), seed, code_steps=1))
        yield count, (trial.mean_ap(ours), max(trial.mean_ap(np.transpose(p)) for p in probes))


def questions(trial, seed):
    """F1, from an untagged library of 4,000 photos. An answer is a yes or a no for one label."""
    pool, random, index = trial.pool(0), np.random.default_rng(seed), trial.folder / "index"
    library, rows = rk.Library(index, "siglip2_base"), {id: at for at, id in enumerate(pool.ids)}
    library.add(pool.with_columns([]))
    chosen = [(rows[one["id"]], one["label"]) for one in library.questions(500, trial.names)]
    at_random = list(zip(random.permutation(POOL), random.choice(trial.names, 1000), strict=False))
    for name, pairs in {"500 chosen": chosen, "1,000 at random": at_random}.items():
        edited = trial.edited(index, [answer(pool, *pair) for pair in pairs])
        run = trial.trained(edited.with_columns(trial.names), seed, code_steps=1)
        yield name, [trial.f1(trial.scores(run))]


def rare(trial, seed):
    """Mean average precision and F1, from few fully tagged photos or from many."""
    for count, use_names in itertools.product((40, 400, 10_000), (True, False)):
        run = trial.trained(trial.pool(seed, count), seed, use_names=use_names, code_steps=1)
        scores = trial.scores(run)
        yield f"{count:,}, names {use_names}", (trial.mean_ap(scores), trial.f1(scores))


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def main(name, train, queries, gallery, vectors=None):
    trials = {
        one.__name__: one for one in (corrections, untagged, missing, examples, questions, rare)
    }
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        is_plain = name in ("examples", "questions", "rare")
        trial, found = Trial(Path(folder), (train, queries, gallery), vectors, is_plain), {}
        print(trials[name].__doc__)
        for seed in SEEDS:
            for row, values in trials[name](trial, seed):
                found.setdefault(row, []).append(values)
                print(f"seed {seed}, {row}:", *np.round(values, 4), flush=True)
    for row, values in found.items():
        cells = zip(np.mean(values, axis=0), np.std(values, axis=0), strict=True)
        print(f"{row}:", *(f"{mean:.3f} ± {spread:.3f}" for mean, spread in cells), sep="  ")


if __name__ == "__main__":
    main(*sys.argv[1:])
