"""What a finished run measures."""

from typing import Any

import numpy as np

from rcdh_keras.codes import Encoded
from rcdh_keras.data.decoding.alterations import ALTERATIONS
from rcdh_keras.encoding.runtimes import live_model
from rcdh_keras.evaluation import self_matches
from rcdh_keras.evaluation.reports.grid import examples
from rcdh_keras.evaluation.reports.report import write_report
from rcdh_keras.evaluation.scores.label_scores import found_first
from rcdh_keras.evaluation.scoring import Scored, score, trained_on
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.training.run_folder import RunFolder
from rcdh_keras.training.split import Split

_MOST_SELF_QUERIES, _MOST_COPIES = 25_000, 900


def score_run(
    model: HashingModel, split: Split, run: RunFolder, history: list[dict[str, Any]]
) -> dict[str, Any]:
    """The scores without the gallery's tags; `"with_tags"` has the others. Writes the report."""
    if not len(split.queries):
        return {}
    encoder = live_model.of_model(model)
    queries, gallery = encoder.encode(split.queries), encoder.encode(split.gallery)
    order = np.random.default_rng(0).permutation(len(gallery.photos))
    rows = order[:_MOST_SELF_QUERIES]
    own = Encoded.of(gallery.photos.subset(rows), {n: a[rows] for n, a in gallery.arrays().items()})
    copied = order[: min(_MOST_COPIES, max(len(order) // 10, 90))]
    copies = [
        live_model.of_edited_copies(encoder, change).encode(
            gallery.photos.subset(copied[number :: len(ALTERATIONS)])
        )
        for number, change in enumerate(ALTERATIONS[: len(copied)] if model.image_size else ())
    ]

    own_rows = self_matches.of_collections(queries.photos, gallery.photos)

    def scored(tags: str) -> Scored:
        found = score(
            encoder,
            queries,
            gallery,
            tags=tags,
            trained_on=trained_on(split.train.without_unknown()),
            own_rows=own_rows,
        )
        found.scores["finds_itself"] = found_first([own], found.gallery, model.bits)
        if copies:
            found.scores["copy_finds_it"] = found_first(copies, found.gallery, model.bits)
        return found

    scores, ranking, _ = scored("ignore")
    if encoder.predicted_labels:
        scores["with_tags"] = scored(encoder.usual_tags).scores
    title = f"{model.method}, {model.bits} bits"
    write_report(run.report, title, scores, history, ranking, queries.photos, gallery.photos)
    return scores | {"examples": examples(ranking, queries.photos, gallery.photos)}
