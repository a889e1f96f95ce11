import copy
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import keras
import numpy as np

from rcdh_keras.codes import Encoded
from rcdh_keras.data.collection import Collection, is_positional, match_labels
from rcdh_keras.data.labelling.label_check import warn_if_all_alike
from rcdh_keras.errors import InputError, require_integer
from rcdh_keras.evaluation.encoded import rank
from rcdh_keras.evaluation.scores import label_scores
from rcdh_keras.evaluation.scores.ranking import Ranking
from rcdh_keras.evaluation.watching.board import Board, settings_of, write_projector
from rcdh_keras.evaluation.watching.evaluation_sets import (
    EvaluationSet,
    SetEncoder,
    Thumbnails,
    checked,
    names_of,
)
from rcdh_keras.losses import running_fit
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.models.input_watch import checked_range
from rcdh_keras.replicas import is_chief

_METRICS = ("ndcg", "acg", "map", "jaccard", "coverage")
_STUCK = 0.99  # A bit is stuck if this share of photos agrees on it.


class RetrievalCallback(keras.callbacks.Callback):
    """Searches a gallery after each epoch, and puts the scores into `logs`.

    The keys are `val_ndcg@100`, `val_acg@100`, `val_map@100`, `val_jaccard@100` and
    `val_coverage@100` (for `k=100`). A method that predicts labels also gets `val_label_auc` (the
    mean over the labels) and `val_label_f1` (micro-F1), of the queries.

    Higher is better, which Keras cannot tell from these names. So list this callback first, and
    then `EarlyStopping("val_ndcg@100", mode="max")` or
    `ModelCheckpoint(path, "val_ndcg@100", mode="max", save_best_only=True)`.

    It warns if the codes collapse. With a frozen backbone the photos' features are cached, so only
    the first epoch pays for them.

    Args:
        queries: What the model does not train on: a `Collection`, a pair `(inputs, labels)` of
            arrays, or a `tf.data.Dataset`, `PyDataset` or `DataLoader` of such batches. Labels are
            multi-hot or class numbers.
        gallery: What they search, likewise. Larger takes longer. The labels of two collections
            are matched by name, and others by position.
        k: How many results of each query are scored; or several such numbers.
        log_dir: Where to write for TensorBoard: the scores, each loss term, the settings, the
            balance of the bits, a picture of results, and codes for the Projector.
        encoder: For your own model, the part of it from inputs to relaxed codes `[batch, bits]`.
            By default the code is its output `"code"`, that of its one head, or its only output.
        every: Search only after every so many epochs, and after the last. The other epochs' logs
            lack the scores, as with `validation_freq`.
        exclude_self: A query that is also in the gallery does not search its own row. False
            counts it, as some papers do.
        label_names: One for each label, where arrays or datasets bring none.
        pixel_range: As for `rk.export`, if your own model is to get a collection's photos.

    Attributes:
        settings: What TensorBoard's HParams shows beside the model's own settings. Add your own.
    """

    prefix = "val"

    def __init__(
        self,
        queries: EvaluationSet,
        gallery: EvaluationSet,
        k: int | Sequence[int] = 100,
        log_dir: str | os.PathLike[str] | None = None,
        encoder: keras.Model | None = None,
        *,
        every: int = 1,
        exclude_self: bool = True,
        label_names: Sequence[str] | None = None,
        pixel_range: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        self.queries, self.gallery = checked(queries, "queries"), checked(gallery, "gallery")
        apart = queries is not gallery
        if not apart:
            self.gallery = self.queries
        elif isinstance(queries, Collection) and isinstance(gallery, Collection):
            self.queries, self.gallery = match_labels(queries, gallery)
        self._network, self._exclude_self = encoder, exclude_self is not False
        self._pixel_range = None if pixel_range is None else checked_range(pixel_range)
        depths = list(np.ravel(np.array(k, object))) or [k]
        self._depths = sorted({require_integer("k", one, 1) for one in depths})
        self.k, self.every = k, require_integer("every", every, 1)
        self.log_dir = None if log_dir is None else Path(log_dir)
        self.settings: dict[str, Any] = {}
        self._given_names = [] if label_names is None else list(map(str, label_names))
        self._found_names = [names_of(gallery), names_of(queries)]

    def __deepcopy__(self, memo: Any) -> Self:
        """KerasTuner copies it for each trial. The copy shares the data, which is only read."""
        twin = copy.copy(self)
        twin.settings = dict(self.settings)
        return twin

    def on_train_begin(self, logs: Any = None) -> None:
        writes = self.log_dir and is_chief(getattr(self.model, "distribute_strategy", None))
        self._board = Board(self.log_dir) if self.log_dir and writes else None
        self._thumbnails = Thumbnails() if writes else None
        self._encoder = SetEncoder(
            self.model, self._network, self._names(), self._thumbnails, self._pixel_range
        )
        self._encoder.check(self.gallery)
        self._has_class_weight = running_fit.has_class_weight()
        self._encoded: Encoded | None = None
        self._warned = False

    def on_epoch_end(self, epoch: int, logs: dict[str, Any]) -> None:
        self._name_the_models_labels()
        if (epoch + 1) % self.every == 0 or epoch + 1 == self.params.get("epochs"):
            self._search(epoch, logs)
        if self._board:
            self._board.write_logs(epoch, logs)

    def on_train_end(self, logs: Any = None) -> None:
        if self._board and self._thumbnails and self.log_dir:
            self._board.close()
            if self._encoded:
                write_projector(self.log_dir, self._encoded, self._encoder.bits)
            self._thumbnails.close()

    def _search(self, epoch: int, logs: dict[str, Any]) -> None:
        queries, gallery = self._encoder(self.queries, self.gallery)
        if is_first := self._encoded is None:
            self._check_labels(gallery.photos)
        scores, shown = self._scores(queries, gallery)
        logs.update(scores | self._label_logs(queries))
        ones = np.unpackbits(gallery.code, axis=1, count=self._encoder.bits).mean(axis=0)
        if len(gallery.code) > 1:
            self._warn_if_collapsed(epoch, ones)
        if self._board and is_first:
            settings = settings_of(self.model, self._encoder.bits, self.params)
            self._board.write_settings(settings | self.settings)
        if self._board:
            self._board.write_codes(epoch, gallery, ones)
            self._board.write_results(epoch, *shown)
        self._encoded = gallery

    def _scores(self, queries: Encoded, gallery: Encoded) -> tuple[dict[str, float], Any]:
        """The logs; and the ranking to draw, with its queries and gallery."""
        own_rows = self._encoder.own_rows() if self._exclude_self else None
        ranking = rank(queries, gallery, self._depths[-1], own_rows)
        return self._logs(ranking), (ranking, queries, gallery)

    def _logs(self, ranking: Ranking) -> dict[str, float]:
        scores = {k: ranking.top(k).scores() for k in self._depths}
        return {f"{self.prefix}_{name}@{k}": scores[k][name] for k in scores for name in _METRICS}

    def _label_logs(self, queries: Encoded) -> dict[str, float]:
        if (scores := queries.label_scores) is None:
            return {}
        photos, names = queries.photos, (self._network or self.model).label_names or []
        if set(names) & set(photos.label_names):
            photos = photos.with_columns(list(names))
        if photos.num_labels < scores.shape[1]:
            return {}
        labels = photos.sparse_labels[:, : scores.shape[1]]
        found = {"auc": label_scores.mean_auc(scores, labels)}
        found["f1"] = label_scores.tag_f1(scores, labels)
        return {
            f"{self.prefix}_label_{n}": value for n, value in found.items() if value is not None
        }

    def _names(self) -> list[str]:
        """The first that are real ones."""
        of_the_model = getattr(self._network or self.model, "label_names", None) or []
        sources = [self._given_names, *self._found_names, list(of_the_model)]
        return next((names for names in sources if names and not is_positional(names)), [])

    def _name_the_models_labels(self) -> None:
        names = self._names() or self._found_names[0]
        unnamed = isinstance(self.model, HashingModel) and not self.model.label_names
        if unnamed and len(names) == self.model.num_labels:
            self.model.label_names = list(names)

    def _check_labels(self, gallery: Collection) -> None:
        warn_if_all_alike(gallery.sparse_labels)
        if self._has_class_weight and gallery.sparse_labels.sum(axis=1).max() > 1:
            raise InputError(running_fit.WRONG_WEIGHTS)
        if self._given_names and len(self._given_names) != gallery.num_labels:
            raise InputError(
                f"`label_names` must hold {gallery.num_labels} names, one for each label. "
                f"Received: {len(self._given_names)}"
            )

    def _warn_if_collapsed(self, epoch: int, ones: np.ndarray) -> None:
        stuck = int((np.maximum(ones, 1 - ones) >= _STUCK).sum())
        if stuck > 0.75 * len(ones) and not self._warned:
            self._warned = True
            warnings.warn(
                f"The codes have collapsed after epoch {epoch + 1}: {stuck} of {len(ones)} bits "
                "are the same for nearly all photos. Lower the learning rate or the clustering and "
                "quantization weights, and check that the backbone has pretrained weights.",
                stacklevel=2,
            )
