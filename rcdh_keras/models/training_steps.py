"""The training and test steps of `HashingModel`, with their metrics and their replicas."""

import inspect
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from rcdh_keras.data import pipeline
from rcdh_keras.data.collection import Collection
from rcdh_keras.errors import InputError
from rcdh_keras.layers.global_batch import count, global_batch, own_part
from rcdh_keras.losses.labels import by_column, one_a_photo, photo_weights
from rcdh_keras.methods.parts.method import Method
from rcdh_keras.methods.parts.plugin_checks import require_all_trained
from rcdh_keras.metrics.ranking import BatchMetric
from rcdh_keras.models import missing_tags
from rcdh_keras.models.batch_parts import unpacked
from rcdh_keras.models.input_watch import InputCheck, InputWatch, refuse_loss_weights

_BASES = (keras.Metric, keras.metrics.Mean, keras.metrics.Sum, keras.metrics.MeanMetricWrapper)
_METRICS = ("metrics", "weighted_metrics")


# Gives each metric of `HashingModel.compile` the output that it can score.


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


# What training under `tf.distribute` needs. With one device, all of it does nothing.


def never_empty(function: Callable[[tf.Tensor], tf.Tensor], rows: tf.Tensor) -> tf.Tensor:
    """`function(rows)`. A short batch may leave a replica none, which oneDNN mishandles."""
    if count() == 1:
        return function(rows)
    size = tf.shape(rows)[0]
    padded = tf.pad(rows, [[0, tf.maximum(1 - size, 0)]] + [[0, 0]] * (len(rows.shape) - 1))
    return function(tf.ensure_shape(padded, [None, *rows.shape[1:]]))[:size]


def share_overflow(gradients: list[Any]) -> list[Any]:
    """If one replica's gradients overflowed, make all; loss scaling looks at its own only."""
    if count() == 1:
        return gradients
    dense = [at for at, gradient in enumerate(gradients) if isinstance(gradient, tf.Tensor)]
    finite = tf.reduce_all([tf.reduce_all(tf.math.is_finite(gradients[at])) for at in dense])
    failures = tf.distribute.get_replica_context().all_reduce("SUM", tf.cast(~finite, tf.float32))
    poison = tf.where(failures > 0, float("nan"), 0.0)
    return [g + poison if at == dense[0] else g for at, g in enumerate(gradients)]


def is_chief(strategy: tf.distribute.Strategy) -> bool:
    """Whether this process is the one that writes files."""
    return not _has_workers(strategy) or bool(strategy.extended.should_checkpoint)


def step_logs(logs: dict[str, tf.Tensor]) -> dict[str, tf.Tensor]:
    """Across workers, Keras averages each log along axis 0, which a scalar lacks."""
    if not _has_workers(tf.distribute.get_strategy()):
        return logs
    return {name: value[None] for name, value in logs.items()}


def _has_workers(strategy: tf.distribute.Strategy) -> bool:
    return isinstance(strategy, tf.distribute.MultiWorkerMirroredStrategy) and (
        strategy.num_replicas_in_sync > len(strategy.extended.worker_devices)
    )


class DistributableModel(keras.Model):
    """A model that `fit` can build under any strategy.

    This overrides a private method of Keras. The stock one averages the first batch over the
    replicas to learn its shape, which raises across workers and for uneven batches, and no public
    hook runs in its place. tests/training/test_distributed.py fails if the override stops working.
    """

    def _maybe_symbolic_build(self, iterator: Any = None, data_batch: Any = None) -> None:
        strategy = self.distribute_strategy
        with strategy.scope():
            if not self.built:
                if iterator is not None:
                    data_batch = next(next(iter(iterator))[-1])
                inputs = strategy.experimental_local_results(unpacked(data_batch)[0])[0]
                self.build((None, *inputs.shape[1:]))
            if self.optimizer is not None and not self.optimizer.built:
                self.optimizer.build(self.trainable_variables)


# The part of `HashingModel` that stock `compile`, `fit` and `evaluate` run.


class TrainingSteps(DistributableModel):
    """Trains `features` and the `scheme` on the scheme's loss terms, and logs each of them."""

    scheme: Method
    inputs_seen: InputWatch
    label_names: list[str] | None = None
    _label_weights: tuple[float, ...] = ()
    _has_metrics = False
    # Set by a run, which looks at all tags itself, where `fit` has only a sample.
    is_prepared = False
    roles: Any = None  # `Roles`, if a run has noted which photos it trained on.

    def compile(
        self, optimizer: Any = "rmsprop", loss: Any = None, *args: Any, **kwargs: Any
    ) -> None:
        """Stock `compile`. The method's losses are built in, so `loss` may be left out.

        Args:
            optimizer: As in Keras.
            loss: A `keras.losses.Loss` or a function of `(labels, u)`, which takes the place of the
                method's main loss and is logged as `main_loss`. It gets multi-hot labels and the
                relaxed codes `[batch, bits]` of the whole batch. The other terms stay.

        Among the `metrics`, those of `rk.metrics` get the codes. Keras's own, such as `AUC`, get
        the label scores of a method that predicts labels. Any other gets `(labels, u)`.
        """
        self.scheme.replace_main_loss(loss)
        for mean, term in zip(self.term_means, self.scheme.term_weights, strict=True):
            mean.name = f"{term}_loss"
        arguments = _by_name(keras.Model.compile, (optimizer, loss, *args), kwargs)
        for name in _METRICS:
            arguments[name] = fed(arguments.get(name), self.scheme)
        super().compile(**arguments)
        self._has_metrics = any(arguments[name] for name in _METRICS)

    def get_compile_config(self) -> dict[str, Any]:
        config = super().get_compile_config() or {}
        return config | {n: as_given(config[n]) for n in _METRICS if config.get(n)}

    def compile_from_config(self, config: dict[str, Any]) -> None:
        """Keras leaves this to a model that has its own `compile`."""
        self.compile(**keras.saving.deserialize_keras_object(config))
        if self.optimizer is not None and self.built:
            self.optimizer.build(self.trainable_variables)

    def fit(self, *args: Any, **kwargs: Any) -> keras.callbacks.History:
        """Stock `fit`, with the method's own callback ahead of yours.

        `class_weight` maps labels, by column or by name, to weights. A photo weighs as much as its
        heaviest label, times any `sample_weight`.
        """
        arguments = _by_name(keras.Model.fit, args, kwargs)
        ours = [InputCheck(self.inputs_seen, self._check_inputs), self.scheme.callback()]
        refuse_loss_weights(self)
        arguments["callbacks"] = ours + keras.tree.flatten(arguments.get("callbacks") or [])
        for name in ("x", "validation_data"):
            arguments[name] = self._known(arguments.get(name))
        self._weigh_labels(arguments.pop("class_weight", None))
        if not self.is_prepared:
            self.roles = None
            missing_tags.before_fit(self, arguments)
        if isinstance(arguments["x"], tf.data.Dataset):
            arguments.setdefault("shuffle", False)  # Or Keras warns that it cannot shuffle it.
        return super().fit(**arguments)

    def evaluate(self, x: Any = None, *args: Any, **kwargs: Any) -> Any:
        scores = super().evaluate(self._known(x), *args, **kwargs)
        self._check_inputs()
        return scores

    def predict(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        return super().predict(_batches(x), *args, **kwargs)

    def train_on_batch(self, *args: Any, **kwargs: Any) -> Any:
        arguments = _by_name(keras.Model.train_on_batch, args, kwargs)
        self._weigh_labels(arguments.pop("class_weight", None))
        logs, self.roles = super().train_on_batch(**arguments), None
        self._check_inputs()
        return logs

    def _known(self, data: Any) -> Any:
        return pipeline.with_known_labels(_batches(data), self.scheme.takes_unknown)

    def _check_inputs(self, is_whole_epoch: bool = False) -> None:
        if self.inputs_seen.check(needs_absent=is_whole_epoch and not self.scheme.takes_unknown):
            self.scheme.require_masking()

    def _weigh_labels(self, class_weight: Any) -> None:
        """Keras itself would weigh a photo by its first label alone."""
        width = self.scheme.num_labels
        given = by_column(class_weight, "class_weight", width, self.label_names or ())
        weights = tuple(given.get(column, 1.0) for column in range(width)) if given else ()
        if weights != tuple(self._label_weights):
            self._label_weights = weights
            self.make_train_function(force=True)

    def train_step(self, data: Any) -> dict[str, tf.Tensor]:
        with tf.GradientTape() as tape:
            loss, logs = self._total_loss(data, training=True)
            # Each replica has the loss of the whole global batch, and their gradients are summed.
            loss = self.optimizer.scale_loss(loss / count())
        variables = self.trainable_variables
        gradients = tape.gradient(loss, variables)
        if isinstance(self.optimizer, keras.optimizers.LossScaleOptimizer):
            gradients = share_overflow(gradients)
        slowed = (
            self.backbone.trainable_variables if self.backbone and self.backbone_rate < 1 else []
        )
        before = [tf.identity(variable) for variable in slowed]
        # A method may train some weights in its callback instead.
        self.optimizer.apply_gradients(
            [pair for pair in zip(gradients, variables, strict=True) if pair[0] is not None]
        )
        # Adam undoes a scaled gradient, so scale the step instead; this suits any optimizer.
        for variable, old in zip(slowed, before, strict=True):
            variable.assign(old + self.backbone_rate * (variable - old))
        return logs

    def test_step(self, data: Any) -> dict[str, tf.Tensor]:
        return self._total_loss(data, training=False)[1]

    def _total_loss(self, data: Any, training: bool) -> tuple[tf.Tensor, dict[str, tf.Tensor]]:
        inputs, labels, weights = unpacked(data)
        # The head is cheap, so every replica runs it on the global batch and all state agrees.
        labels = tf.maximum(states := self.inputs_seen.see_labels(labels), 0)
        scales_loss = isinstance(self.optimizer, keras.optimizers.LossScaleOptimizer)
        inputs = self.inputs_seen.finite(inputs, may_overflow=scales_loss)
        own = never_empty(lambda rows: self.features(rows, training), inputs)
        features = global_batch(own)
        weights = (
            None if weights is None else global_batch(self.inputs_seen.finite(one_a_photo(weights)))
        )
        if training and self._label_weights:
            of_labels = photo_weights(labels, dict(enumerate(self._label_weights)))
            weights = of_labels if weights is None else weights * of_labels
        if training and len(inputs.shape) == 4:
            self.inputs_seen.see_images(inputs)
        elif training and self.vector_width:
            self.inputs_seen.see_vectors(inputs)
        knows_unknown = self.scheme.takes_unknown or self.scheme.masks_unknown
        terms, u = self.scheme.terms(features, states if knows_unknown else labels, training)
        require_all_trained(self.scheme, terms, self.variables)
        means = {name: _mean(values, weights, name) for name, values in terms.items()}
        total = sum(weight * means[name] for name, weight in self.scheme.term_weights.items())
        total += sum(tf.cast(penalty, tf.float32) for penalty in self.losses)
        values = {"loss": total} | {f"{name}_loss": mean for name, mean in means.items()}
        for metric in self.metrics:
            if metric.name in values:
                self._record(metric, values[metric.name], tf.shape(labels)[0])
        scored = [labels, u, weights]
        if self._has_metrics:  # Each replica counts its own photos.
            scored[:2] = states, all_outputs(self.scheme, features, u)
            scored = [None if rows is None else own_part(rows, inputs) for rows in scored]
        return total, step_logs(self.compute_metrics(inputs, *scored))

    def _record(self, metric: keras.metrics.Mean, value: tf.Tensor, photos: tf.Tensor) -> None:
        if isinstance(self.optimizer, keras.optimizers.LossScaleOptimizer):
            # Loss scaling skips a step that overflows, so the epoch's mean skips it too.
            finite = tf.math.is_finite(value)
            value, photos = tf.where(finite, value, 0.0), tf.where(finite, photos, 0)
        metric.update_state(value, sample_weight=photos)


def _by_name(method: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    arguments = inspect.signature(method).bind_partial(None, *args, **kwargs).arguments
    del arguments["self"]
    more = arguments.pop("kwargs", {})
    return {**arguments, **more}


def _batches(data: Any) -> Any:
    if isinstance(data, Collection):
        raise InputError("Keras takes batches, not a Collection. Give photos.to_dataset().")
    return data


def _mean(values: tf.Tensor, weights: tf.Tensor | None, name: str) -> tf.Tensor:
    if weights is None:
        return tf.reduce_mean(values)
    if values.shape.rank != 1:
        raise InputError(
            f"`sample_weight` needs a loss with one value a photo, and the {name} loss gives "
            f"shape {values.shape}."
        )
    return tf.reduce_mean(values * weights)
