"""Gives each metric of `HashingModel.compile` the output that it can score."""

from typing import Any

import keras
import tensorflow as tf

from rcdh_keras.errors import InputError
from rcdh_keras.methods.parts.method import Method
from rcdh_keras.metrics.batch_metric import BatchMetric

_BASES = (keras.Metric, keras.metrics.Mean, keras.metrics.Sum, keras.metrics.MeanMetricWrapper)


def fed(metrics: Any, scheme: Method) -> list[keras.Metric] | None:
    """`metrics` as stock `compile` takes them, each reading its part of `all_outputs`."""
    return [_Fed(one, scheme) for one in keras.tree.flatten(metrics)] if metrics else None


def as_given(configs: list[dict[str, Any]]) -> list[Any]:
    """From the saved form of `fed`, that of the metrics which it was given."""
    return [one["config"]["given"] for one in configs]


def all_outputs(scheme: Method, features: tf.Tensor, u: tf.Tensor) -> tf.Tensor:
    """Side by side, since Keras gives every metric one tensor. `u` is what the losses saw."""
    if not (scheme.asymmetric or scheme.predicts_labels):
        return tf.concat([u] * 3, 1)
    found = scheme.outputs(features)
    scores = [found["label_scores"]] if scheme.predicts_labels else []
    return tf.concat([u, found["query_code"], found["code"], *scores], 1)


class _Fed(keras.Metric):
    """Ours get the query and stored codes, Keras's the label scores, and a user's own `u`."""

    def __init__(self, given: Any, scheme: Method) -> None:
        is_accuracy = given in ("accuracy", "acc")  # Keras would take that for one label a photo.
        metric = keras.metrics.BinaryAccuracy(given) if is_accuracy else keras.metrics.get(given)
        compares_labels = _is_stock(metric)
        if not isinstance(metric, keras.Metric):
            name = given if isinstance(given, str) else getattr(metric, "__name__", None)
            metric = keras.metrics.MeanMetricWrapper(metric, name or getattr(metric, "name", None))
        super().__init__(name=metric.name)
        self._metric, self._scheme, self._compares_labels = metric, scheme, compares_labels
        self._given = None if given is metric else given
        if hasattr(metric, "_direction"):  # See BatchMetric.
            self._direction = metric._direction
        if isinstance(metric, keras.metrics.AUC) and scheme.predicts_labels:
            # It makes its variables on first use, which fails inside a step of several replicas.
            with keras.StatelessScope():
                metric.update_state(*[tf.zeros((1, scheme.num_labels))] * 2)

    def update_state(
        self, labels: tf.Tensor, outputs: tf.Tensor, sample_weight: Any = None
    ) -> None:
        bits = self._scheme.bits
        u, query, stored, scores = tf.split(outputs, [bits, bits, bits, -1], 1)
        if self._compares_labels:
            self._require_scores()
        codes = tf.stack([query, stored], 1) if isinstance(self._metric, BatchMetric) else u
        predictions = scores if self._compares_labels else codes
        if self._compares_labels and hasattr(self._metric, "thresholds"):  # It counts each label.
            of_photos = 1 if sample_weight is None else tf.reshape(sample_weight, [-1, 1])
            sample_weight = tf.cast(labels > -1, tf.float32) * of_photos
        labels = labels if isinstance(self._metric, BatchMetric) else tf.maximum(labels, 0)
        self._metric.update_state(labels, predictions, sample_weight=sample_weight)

    def _require_scores(self) -> None:
        if not self._scheme.predicts_labels:
            raise InputError(
                f"The metric {self.name} compares labels with their scores, and "
                f"{self._scheme.name} gives only codes. Take rk.metrics.NDCG or rk.metrics.ACG, or "
                'method="label-first".'
            )
        if type(self._metric).__name__.startswith("Sparse"):
            raise InputError(
                f"The metric {self.name} takes class numbers, and metrics get multi-hot labels. "
                "Take the one without `Sparse`."
            )

    def result(self) -> Any:
        return self._metric.result()

    def reset_state(self) -> None:
        self._metric.reset_state()

    def get_config(self) -> dict[str, Any]:
        return {"given": keras.saving.serialize_keras_object(self._given or self._metric)}


def _is_stock(metric: Any) -> bool:
    origins = type(metric).__mro__ if isinstance(metric, keras.Metric) else [metric]
    return any(
        getattr(origin, "__module__", "").startswith("keras.src.metrics.") and origin not in _BASES
        for origin in origins
    ) or (metric.__module__ or "").startswith("keras.src.losses.")
