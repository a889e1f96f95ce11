"""The part of `HashingModel` that stock `compile`, `fit` and `evaluate` run."""

import inspect
from typing import Any

import keras
import tensorflow as tf

from rcdh_keras.data.pipeline import without_unknown
from rcdh_keras.errors import InputError
from rcdh_keras.methods.parts.method import Method
from rcdh_keras.methods.parts.plugin_checks import require_all_trained
from rcdh_keras.models import missing_tags, replicas
from rcdh_keras.models.input_watch import InputCheck, InputWatch, one_a_photo, refuse_unused

_FIT_ARGUMENTS = tuple(inspect.signature(keras.Model.fit).parameters)[1:]


class TrainingSteps(replicas.DistributableModel):
    """Trains `features` and the `scheme` on the scheme's loss terms, and logs each of them."""

    scheme: Method
    inputs_seen: InputWatch

    def compile(
        self, optimizer: Any = "rmsprop", loss: Any = None, *args: Any, **kwargs: Any
    ) -> None:
        """Stock `compile`. The method's losses are built in, so `loss` may be left out.

        Args:
            optimizer: As in Keras.
            loss: A `keras.losses.Loss` or a function of `(labels, u)`, which takes the place of the
                method's main loss and is logged as `main_loss`. It gets multi-hot labels and the
                relaxed codes `[batch, bits]` of the whole batch. The other terms stay.
        """
        self.scheme.replace_main_loss(loss)
        for mean, term in zip(self.term_means, self.scheme.term_weights, strict=True):
            mean.name = f"{term}_loss"
        super().compile(optimizer, loss, *args, **kwargs)

    def compile_from_config(self, config: dict[str, Any]) -> None:
        """Keras leaves this to a model that has its own `compile`."""
        self.compile(**keras.saving.deserialize_keras_object(config))
        if self.optimizer is not None and self.built:
            self.optimizer.build(self.trainable_variables)

    def fit(self, *args: Any, **kwargs: Any) -> keras.callbacks.History:
        """Stock `fit`, with the method's own callback ahead of yours."""
        arguments = dict(zip(_FIT_ARGUMENTS, args, strict=False)) | kwargs
        ours = [InputCheck(self.inputs_seen), self.scheme.callback()]
        refuse_unused(self, arguments.get("class_weight"))
        arguments["callbacks"] = ours + keras.tree.flatten(arguments.get("callbacks") or [])
        for name in ("x", "validation_data"):
            arguments[name] = without_unknown(arguments.get(name))
        missing_tags.before_fit(self, arguments)
        if isinstance(arguments["x"], tf.data.Dataset):
            arguments.setdefault("shuffle", False)  # Or Keras warns that it cannot shuffle it.
        return super().fit(**arguments)

    def evaluate(self, x: Any = None, *args: Any, **kwargs: Any) -> Any:
        scores = super().evaluate(without_unknown(x), *args, **kwargs)
        self.inputs_seen.check_labels()
        return scores

    def train_on_batch(self, *args: Any, **kwargs: Any) -> Any:
        logs = super().train_on_batch(*args, **kwargs)
        self.inputs_seen.check_labels()
        return logs

    def train_step(self, data: Any) -> dict[str, tf.Tensor]:
        with tf.GradientTape() as tape:
            loss, logs = self._total_loss(data, training=True)
            # Each replica has the loss of the whole global batch, and their gradients are summed.
            loss = self.optimizer.scale_loss(loss / replicas.count())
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
        inputs, labels, weights = keras.utils.unpack_x_y_sample_weight(data)
        # The head is cheap, so every replica runs it on the global batch and all state agrees.
        labels = self.inputs_seen.see_labels(labels)
        own = replicas.never_empty(lambda rows: self.features(rows, training), inputs)
        features = replicas.global_batch(own)
        weights = None if weights is None else replicas.global_batch(one_a_photo(weights))
        if training and len(inputs.shape) == 4:
            self.inputs_seen.see_images(inputs)
        elif training and self.vector_width:
            self.inputs_seen.see_vectors(inputs)
        terms, u = self.scheme.terms(features, labels, training)
        require_all_trained(self.scheme, terms, self.variables)
        means = {name: _mean(values, weights, name) for name, values in terms.items()}
        total = sum(weight * means[name] for name, weight in self.scheme.term_weights.items())
        total += sum(tf.cast(penalty, tf.float32) for penalty in self.losses)
        values = {"loss": total} | {f"{name}_loss": mean for name, mean in means.items()}
        for metric in self.metrics:
            if metric.name in values:
                self._record(metric, values[metric.name], tf.shape(labels)[0])
        return total, replicas.step_logs(self.compute_metrics(inputs, labels, u))

    def _record(self, metric: keras.metrics.Mean, value: tf.Tensor, count: tf.Tensor) -> None:
        if isinstance(self.optimizer, keras.optimizers.LossScaleOptimizer):
            # Loss scaling skips a step that overflows, so the epoch's mean skips it too.
            finite = tf.math.is_finite(value)
            value, count = tf.where(finite, value, 0.0), tf.where(finite, count, 0)
        metric.update_state(value, sample_weight=count)


def _mean(values: tf.Tensor, weights: tf.Tensor | None, name: str) -> tf.Tensor:
    if weights is None:
        return tf.reduce_mean(values)
    if values.shape.rank != 1:
        raise InputError(
            f"`sample_weight` needs a loss with one value a photo, and the {name} loss gives "
            f"shape {values.shape}."
        )
    return tf.reduce_mean(values * weights)
