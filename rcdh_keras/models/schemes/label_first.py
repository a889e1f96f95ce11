import warnings
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras.layers import LabelClassifier, LabelHash, RankMemory
from rcdh_keras.models.methods import LabelFirst
from rcdh_keras.models.schemes.code_training import CodeTraining
from rcdh_keras.models.schemes.scheme import Scheme, Tensors

# The memory is copied at each step, so with many labels it holds fewer photos.
_MEMORY_VALUES, _MEMORY_ROWS = 2**22, (2048, 16384)


class LabelFirstScheme(Scheme):
    """A classifier gives label scores, and two small networks hash them.

    The steps of `fit` train the classifier and remember its scores. `CodeTraining` trains the two
    networks on those after each epoch, since they need many more steps than the classifier bears.
    """

    def __init__(self, settings: LabelFirst, bits: int, num_labels: int, dtype: Any) -> None:
        self._settings, self._num_labels = settings, num_labels
        self._classifier = LabelClassifier(
            num_labels,
            settings.hidden_units,
            settings.dropout,
            settings.hidden_dropout,
            dtype=dtype,
        )
        self._query, self._stored = (LabelHash(bits, settings.code_units) for _ in range(2))
        self.heads = [self._classifier, self._query, self._stored]
        self.term_weights = {"label": 1.0}
        self.relevance = settings.relevance
        # Emptied for each epoch, so it is neither saved nor part of the model.
        self._memory = RankMemory(int(np.clip(_MEMORY_VALUES // (2 * num_labels), *_MEMORY_ROWS)))

    def build(self, width: int) -> None:
        scores = (None, self._num_labels)
        self._classifier.build((None, width))
        self._query.build(scores)
        self._stored.build(scores)
        self._memory.build(scores, scores)

    def outputs(self, features: tf.Tensor, training: bool = False) -> Tensors:
        scores = tf.sigmoid(self._classifier(features, training=training))
        return self.hash_labels(scores) | {"label_scores": scores}

    def hash_labels(self, scores: tf.Tensor) -> Tensors:
        return {
            "code": self._stored(scores, training=False),
            "query_code": self._query(scores, training=False),
        }

    def terms(
        self, features: tf.Tensor, labels: tf.Tensor, training: bool
    ) -> tuple[Tensors, tf.Tensor]:
        logits = self._classifier(features, training=training)
        scores = tf.stop_gradient(tf.sigmoid(logits))
        self._memory(scores, labels, training=training)
        errors = tf.nn.sigmoid_cross_entropy_with_logits(labels, logits)
        return {"label": tf.reduce_sum(errors, 1)}, self._stored(scores, training=False)

    def check_trained(self) -> None:
        if not self._query.code_norm.weight.numpy():
            warnings.warn(
                "The networks that hash the label scores are untrained, so the codes are chance. "
                "They train at the end of each epoch of fit(), not in train_on_batch.",
                stacklevel=3,
            )

    def callback(self) -> keras.callbacks.Callback:
        return CodeTraining(self._settings, self._query, self._stored, self._memory)
