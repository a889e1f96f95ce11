import os
import warnings
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras.data.collection import Collection, match_labels
from rcdh_keras.data.label_check import warn_if_all_alike
from rcdh_keras.errors import require_integer
from rcdh_keras.evaluation.encoded import Encoded, rank
from rcdh_keras.evaluation.grid import has_pictures, result_grid
from rcdh_keras.evaluation.metrics import Ranking
from rcdh_keras.evaluation.projector import write_projector
from rcdh_keras.evaluation.sides import Side, SideEncoder, checked
from rcdh_keras.models import replicas
from rcdh_keras.models.hashing_model import HashingModel

_METRICS = ("ndcg", "acg", "map", "jaccard", "coverage")
_QUERIES_SHOWN = 6
_STUCK = 0.99  # A bit is stuck if this share of photos agrees on it.


class RetrievalCallback(keras.callbacks.Callback):
    """Searches a gallery after each epoch, and puts the scores into `logs`.

    The keys are `val_ndcg@100`, `val_acg@100`, `val_map@100`, `val_jaccard@100` and
    `val_coverage@100` (for `k=100`). Higher is better, which Keras cannot tell from these names.
    So list this callback first, and then `EarlyStopping("val_ndcg@100", mode="max")` or
    `ModelCheckpoint(path, "val_ndcg@100", mode="max", save_best_only=True)`.

    It warns if the codes collapse. With a frozen backbone the photos' features are cached, so only
    the first epoch pays for them.

    Args:
        queries: What the model does not train on: a `Collection`, a pair `(inputs, labels)` of
            arrays, or a `tf.data.Dataset` of such batches. Labels are multi-hot or class numbers.
        gallery: What they search, likewise. Larger takes longer. The labels of two collections
            are matched by name, and others by position.
        k: How many results of each query are scored.
        log_dir: Where to write for TensorBoard: the scores, each loss term, the balance of the
            bits, a picture of results (of photo files), and codes for the Projector.
        encoder: For your own model, the part of it from inputs to relaxed codes `[batch, bits]`.
            By default that ends at its one head, its output `"code"`, or its only output.
    """

    prefix = "val"

    def __init__(
        self,
        queries: Side,
        gallery: Side,
        k: int = 100,
        log_dir: str | os.PathLike[str] | None = None,
        encoder: keras.Model | None = None,
    ) -> None:
        super().__init__()
        self.queries, self.gallery = checked(queries, "queries"), checked(gallery, "gallery")
        apart = queries is not gallery
        if apart and isinstance(queries, Collection) and isinstance(gallery, Collection):
            self.queries, self.gallery = match_labels(queries, gallery)
        self._network = encoder
        self.k = require_integer("k", k, 1)
        self.log_dir = None if log_dir is None else Path(log_dir)
        self._label_names = gallery.label_names if isinstance(gallery, Collection) else []

    def on_train_begin(self, logs: Any = None) -> None:
        self._encoder = SideEncoder(self.model, self._network)
        self._encoded: Encoded | None = None
        self._warned = False
        self._writer = None
        if self.log_dir and replicas.is_chief(self.model.distribute_strategy):
            self._writer = tf.summary.create_file_writer(str(self.log_dir))

    def on_epoch_end(self, epoch: int, logs: dict[str, Any]) -> None:
        unnamed = isinstance(self.model, HashingModel) and not self.model.label_names
        if unnamed and len(self._label_names) == self.model.num_labels:
            self.model.label_names = list(self._label_names)
        queries, gallery = self._encoder(self.queries, self.gallery)
        if self._encoded is None:
            warn_if_all_alike(gallery.photos.sparse_labels)
        scores, shown = self._scores(queries, gallery)
        logs.update(scores)
        ones = np.unpackbits(gallery.code, axis=1, count=self._encoder.bits).mean(axis=0)
        stuck = int((np.maximum(ones, 1 - ones) >= _STUCK).sum())
        if stuck > 0.75 * len(ones) and len(gallery.code) > 1 and not self._warned:
            self._warned = True
            warnings.warn(
                f"The codes have collapsed after epoch {epoch + 1}: {stuck} of {len(ones)} "
                "bits are "
                "the same for nearly all photos. Lower the learning rate or the clustering and "
                "quantization weights, and check that the backbone has pretrained weights.",
                stacklevel=2,
            )
        if self._writer:
            with self._writer.as_default(step=epoch + 1):
                self._write(logs, ones, *shown)
            self._writer.flush()
        self._encoded = gallery

    def on_train_end(self, logs: Any = None) -> None:
        if self._writer and self.log_dir:
            self._writer.close()
            if self._encoded:
                write_projector(self.log_dir, self._encoded, self._encoder.bits)

    def _scores(self, queries: Encoded, gallery: Encoded) -> tuple[dict[str, float], Any]:
        """The logs; and the ranking to draw, with its queries and gallery."""
        ranking = rank(queries, gallery, self.k)
        return self._logs(ranking), (ranking, queries, gallery)

    def _logs(self, ranking: Ranking) -> dict[str, float]:
        scores = ranking.scores()
        return {f"{self.prefix}_{name}@{self.k}": scores[name] for name in _METRICS}

    def _write(
        self,
        logs: dict[str, Any],
        ones: np.ndarray,
        ranking: Ranking,
        queries: Encoded,
        gallery: Encoded,
    ) -> None:
        for name, value in logs.items():
            if name.endswith("loss") or "@" in name:
                tf.summary.scalar(f"{'retrieval' if '@' in name else 'loss'}/{name}", value)
        tf.summary.scalar("bits/balance", 1 - np.abs(2 * ones - 1).mean())
        tf.summary.scalar("bits/distinct_codes", len(np.unique(gallery.code, axis=0)))
        tf.summary.histogram("bits/share_of_ones", ones)
        if not (has_pictures(queries.photos) and has_pictures(gallery.photos)):
            return
        scored = np.flatnonzero(ranking.scored)
        shown = scored[:: max(len(scored) // _QUERIES_SHOWN, 1)][:_QUERIES_SHOWN].tolist()
        grid = result_grid(ranking, queries.photos, gallery.photos, shown)
        tf.summary.image("results", np.asarray(grid)[None])
