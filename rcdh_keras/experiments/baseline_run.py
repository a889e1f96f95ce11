"""A benchmark's run of a method that has no model: its folder holds only settings and scores."""

import dataclasses
import json
from pathlib import Path

import numpy as np

from rcdh_keras import storage
from rcdh_keras.codes import Encoded, pack
from rcdh_keras.data.collection import Collection
from rcdh_keras.errors import InputError
from rcdh_keras.evaluation.encoded import all_scores, rank
from rcdh_keras.evaluation.reports.grid import examples
from rcdh_keras.evaluation.self_matches import of_collections
from rcdh_keras.experiments.baselines import Baseline
from rcdh_keras.models.features import features_of
from rcdh_keras.training.resolving import spelled_out
from rcdh_keras.training.run import new_model
from rcdh_keras.training.run_folder import RunFolder
from rcdh_keras.training.settings import BACKBONE_SETTINGS, TrainSettings
from rcdh_keras.training.split import Split

_ROWS_AT_ONCE = 4096


def run_baseline(split: Split, out: Path, baseline: Baseline, settings: TrainSettings) -> None:
    """Fit and score, unless that is done. `settings` give the features, the bits and the seed."""
    run, settings = RunFolder(out), spelled_out(settings, split)
    record = {name: getattr(settings, name) for name in BACKBONE_SETTINGS}
    record |= dataclasses.asdict(baseline) | {"stages": settings.resolved.stages}
    record["split_fingerprint"] = split.fingerprint()
    with run.locked():
        if run.metrics.exists():
            earlier = json.loads(run.metrics.read_bytes())["fitted_with"]
            if changed := [name for name in earlier if earlier[name] != record.get(name)]:
                raise InputError(
                    f"{out} was made with other photos or settings ({', '.join(changed)}). Repeat "
                    "the first command, or choose another --out."
                )
            return
        scores = _scores(split, baseline, settings) | {"fitted_with": record}
        storage.write_text(run.metrics, json.dumps(scores, indent=1))


def _scores(split: Split, baseline: Baseline, settings: TrainSettings) -> dict[str, object]:
    model = new_model(settings, split)
    photos, features = features_of(model, split.train)
    rows = np.random.default_rng(settings.seed).permutation(len(photos))[: baseline.photos]
    labels = photos.sparse_labels[rows].astype(np.float32)
    x = features(rows)
    if x.shape[1] < 2 or (x == x[0]).all():
        raise InputError("This method needs two or more features, and photos that differ in them.")
    hasher = baseline.fit(x, labels, settings.bits, settings.seed)

    def encode(part: Collection) -> Encoded:
        usable, vectors = features_of(model, part)
        batches = np.array_split(np.arange(len(usable)), len(usable) // _ROWS_AT_ONCE + 1)
        codes = np.concatenate([pack(hasher(vectors(batch))) for batch in batches])
        return Encoded(usable, codes, codes)

    queries, gallery = encode(split.queries), encode(split.gallery)
    ranking = rank(queries, gallery, own_rows=of_collections(queries.photos, gallery.photos))
    shown = examples(ranking, queries.photos, gallery.photos)
    return all_scores(ranking) | {"tags": "ignore", "examples": shown}
