"""The part of `HashingModel` that stock `compile`, `fit` and `evaluate` run."""

import inspect
from typing import Any

import keras
import tensorflow as tf

from rcdh_keras.data import pipeline
from rcdh_keras.data.collection import Collection
from rcdh_keras.errors import InputError
from rcdh_keras.layers.global_batch import count, global_batch, own_part
from rcdh_keras.losses.weights import by_column, one_a_photo, photo_weights
from rcdh_keras.methods.parts.method import Method
from rcdh_keras.methods.parts.plugin_checks import require_all_trained
from rcdh_keras.models import compiled_metrics, missing_tags, replicas
from rcdh_keras.models.batch_parts import unpacked
from rcdh_keras.models.input_watch import (
    InputCheck,
    InputWatch,
    refuse_loss_weights,
)

_METRICS = ("metrics", "weighted_metrics")


class TrainingSteps(replicas.DistributableModel):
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
            arguments[name] = compiled_metrics.fed(arguments.get(name), self.scheme)
        super().compile(**arguments)
        self._has_metrics = any(arguments[name] for name in _METRICS)

    def get_compile_config(self) -> dict[str, Any]:
        config = super().get_compile_config() or {}
        return config | {n: compiled_metrics.as_given(config[n]) for n in _METRICS if config.get(n)}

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
            gradients = replicas.share_overflow(gradients)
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
        own = replicas.never_empty(lambda rows: self.features(rows, training), inputs)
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
            scored[:2] = states, compiled_metrics.all_outputs(self.scheme, features, u)
            scored = [None if rows is None else own_part(rows, inputs) for rows in scored]
        return total, replicas.step_logs(self.compute_metrics(inputs, *scored))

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
