"""What `HashingModel` adds to the stock steps of any back end: its loss, and its metrics."""

import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import keras
from keras import ops

from rcdh_keras import devices
from rcdh_keras.backend import NAME, Tensor
from rcdh_keras.data import pipeline
from rcdh_keras.data.collection import Collection
from rcdh_keras.errors import InputError
from rcdh_keras.losses.labels import by_column, one_a_photo, photo_weights
from rcdh_keras.methods.parts.method import Method
from rcdh_keras.methods.parts.plugin_checks import require_all_trained
from rcdh_keras.metrics.ranking import BatchMetric
from rcdh_keras.models import missing_tags
from rcdh_keras.models.batch_parts import is_data_loader, is_tf_data, only, unpacked
from rcdh_keras.models.input_watch import InputCheck, InputWatch, refuse_loss_weights
from rcdh_keras.replicas import (
    DistributableModel,
    count,
    global_batch,
    never_empty,
    own_part,
    share_overflow,
)

_BASES = (keras.Metric, keras.metrics.Mean, keras.metrics.Sum, keras.metrics.MeanMetricWrapper)
_METRICS = ("metrics", "weighted_metrics")
_STEPPING: ContextVar[keras.Model | None] = ContextVar("stepping", default=None)


# Gives each metric of `HashingModel.compile` the output that it can score.


def fed(metrics: Any, scheme: Method) -> list[keras.Metric] | None:
    """`metrics` as stock `compile` takes them, each reading its part of `all_outputs`."""
    return [_Fed(one, scheme) for one in keras.tree.flatten(metrics)] if metrics else None


def as_given(configs: list[dict[str, Any]]) -> list[Any]:
    """From the saved form of `fed`, that of the metrics which it was given."""
    return [one["config"]["given"] for one in configs]


def all_outputs(scheme: Method, features: Tensor, u: Tensor) -> Tensor:
    """Side by side, since Keras gives every metric one tensor. `u` is what the losses saw."""
    if not (scheme.asymmetric or scheme.predicts_labels):
        return ops.concatenate([u] * 3, 1)
    found = scheme.outputs(features)
    scores = [found["label_scores"]] if scheme.predicts_labels else []
    return ops.concatenate([u, found["query_code"], found["code"], *scores], 1)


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
                metric.update_state(*[ops.zeros((1, scheme.num_labels))] * 2)

    def update_state(self, labels: Tensor, outputs: Tensor, sample_weight: Any = None) -> None:
        bits = self._scheme.bits
        u, query, stored = (outputs[:, at * bits : (at + 1) * bits] for at in range(3))
        scores = outputs[:, 3 * bits :]
        if self._compares_labels:
            self._require_scores()
        codes = ops.stack([query, stored], 1) if isinstance(self._metric, BatchMetric) else u
        predictions = scores if self._compares_labels else codes
        if self._compares_labels and hasattr(self._metric, "thresholds"):  # It counts each label.
            of_photos = 1 if sample_weight is None else ops.reshape(sample_weight, [-1, 1])
            sample_weight = ops.cast(labels > -1, "float32") * of_photos
        labels = labels if isinstance(self._metric, BatchMetric) else ops.maximum(labels, 0)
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
        if self._has_metrics and NAME != "tensorflow":  # These read them before the first step.
            scheme = self.scheme
            width = 3 * scheme.bits + scheme.num_labels * scheme.predicts_labels
            with keras.StatelessScope():
                blank = ops.zeros((2, scheme.num_labels)), ops.zeros((2, width))
                keras.Model.compute_metrics(self, None, *blank)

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
        ours = [InputCheck(self.inputs_seen, TrainingSteps._check_inputs), self.scheme.callback()]
        refuse_loss_weights(self)
        devices.gpu()  # It warns of one that is left idle.
        arguments["callbacks"] = ours + keras.tree.flatten(arguments.get("callbacks") or [])
        for name in ("x", "validation_data"):
            arguments[name] = self._known(arguments.get(name))
        self._weigh_labels(arguments.pop("class_weight", None))
        if not self.is_prepared:
            self.roles = None
            missing_tags.before_fit(self, arguments)
        if is_tf_data(arguments["x"]) or is_data_loader(arguments["x"]):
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

    @property
    def non_trainable_variables(self) -> list[keras.Variable]:
        """With those that are no weights, since JAX carries only these from step to step."""
        unsaved = [*self.inputs_seen.variables, *self.scheme.unsaved_state()]
        return [*super().non_trainable_variables, *unsaved]

    def train_step(self, *args: Any) -> Any:
        """The back end's own, with the rates of `weight_rates`."""
        stepping = getattr(self.optimizer, "inner_optimizer", None) if NAME == "jax" else None
        optimizer = stepping or self.optimizer
        vars(optimizer)["apply"] = functools.partial(
            _apply, optimizer, self.weight_rates(), self.trainable_variables
        )
        return _as_a_step(super().train_step, self, args)

    def test_step(self, *args: Any) -> Any:
        return _as_a_step(super().test_step, self, args)

    def weight_rates(self) -> dict[int, float]:
        """By the variable's `id`, each share of the optimizer's rate that is not 1."""
        slowed = self.backbone.trainable_variables if self.backbone else []
        rates = {id(one): self.backbone_rate for one in slowed if self.backbone_rate < 1}
        return rates | {id(one): 0.0 for one in self.scheme.trained_by_callback()}

    def call(self, inputs: Tensor, training: bool = False) -> Tensor:
        """Within a step it stops at the features, since the heads run in `compute_loss`."""
        if _STEPPING.get() is self:
            return self._sound_features(inputs, training)
        return self.scheme.outputs(self.features(inputs, training), training)["code"]

    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> Tensor:
        """The method's loss of a batch. In a loop of your own, `y_pred` is not needed."""
        inputs, labels, weights = unpacked((x, y, sample_weight))
        inputs = ops.convert_to_tensor(inputs)
        own = y_pred if _STEPPING.get() is self else self._sound_features(inputs, training)
        # The head is cheap, so every replica runs it on the global batch and all state agrees.
        features = global_batch(own)
        labels = ops.maximum(states := self.inputs_seen.see_labels(labels), 0)
        weights = (
            None if weights is None else global_batch(self.inputs_seen.finite(one_a_photo(weights)))
        )
        if training and self._label_weights:
            of_labels = photo_weights(labels, dict(enumerate(self._label_weights)))
            weights = of_labels if weights is None else weights * of_labels
        knows_unknown = self.scheme.takes_unknown or self.scheme.masks_unknown
        terms, u = self.scheme.terms(features, states if knows_unknown else labels, training)
        require_all_trained(self.scheme, terms, self.variables)
        means = {name: _mean(values, weights, name) for name, values in terms.items()}
        total = sum(weight * means[name] for name, weight in self.scheme.term_weights.items())
        total = total + sum(ops.cast(penalty, "float32") for penalty in self.losses)
        for metric, name in zip(self.term_means, self.scheme.term_weights, strict=True):
            self._record(metric, means[name], ops.shape(labels)[0])
        if self._has_metrics:  # Here, since JAX gives `compute_metrics` no weights.
            scored = states, ops.stop_gradient(all_outputs(self.scheme, features, u)), weights
            own_rows = (None if rows is None else own_part(rows, inputs) for rows in scored)
            keras.Model.compute_metrics(self, inputs, *own_rows)
        # Each replica has the loss of the whole global batch, and their gradients are summed.
        return total / count()

    def _sound_features(self, inputs: Tensor, training: bool) -> Tensor:
        inputs = self.inputs_seen.finite(only(inputs), may_overflow=self._scales_loss())
        if training and len(inputs.shape) == 4:
            self.inputs_seen.see_images(inputs)
        elif training and self.vector_width:
            self.inputs_seen.see_vectors(inputs)
        return never_empty(lambda rows: self.features(rows, training), inputs)

    def _scales_loss(self) -> bool:
        return isinstance(getattr(self, "optimizer", None), keras.optimizers.LossScaleOptimizer)

    def _record(self, metric: keras.metrics.Mean, value: Tensor, photos: Tensor) -> None:
        value, photos = ops.stop_gradient(value), ops.cast(photos, "float32")
        if self._scales_loss():  # That skips a step that overflows, so the epoch's mean does too.
            finite = ops.isfinite(value)
            value, photos = ops.where(finite, value, 0.0), ops.where(finite, photos, 0.0)
        metric.update_state(value, sample_weight=photos)


def _as_a_step(step: Callable[..., Any], model: keras.Model, args: tuple[Any, ...]) -> Any:
    token = _STEPPING.set(model)
    try:
        return step(*args)
    finally:
        _STEPPING.reset(token)


def _apply(
    optimizer: keras.Optimizer,
    rates: dict[int, float],
    usual: list[keras.Variable],
    grads: list[Any],
    trainable_variables: list[keras.Variable] | None = None,
) -> None:
    """Stands in for the optimizer's `apply`, which knows only one rate."""
    pairs = zip(grads, trainable_variables or usual, strict=True)
    kept = [pair for pair in pairs if pair[0] is not None and rates.get(id(pair[1])) != 0]
    gradients, variables = ([pair[side] for pair in kept] for side in (0, 1))
    if isinstance(optimizer, keras.optimizers.LossScaleOptimizer):
        gradients = share_overflow(gradients)
    before = [(one, ops.copy(one)) for one in variables if id(one) in rates]
    type(optimizer).apply(optimizer, gradients, variables)
    # Adam undoes a scaled gradient, so scale the step instead; this suits any optimizer.
    for variable, old in before:
        variable.assign(old + rates[id(variable)] * (variable - old))


def _by_name(method: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    arguments = inspect.signature(method).bind_partial(None, *args, **kwargs).arguments
    del arguments["self"]
    more = arguments.pop("kwargs", {})
    return {**arguments, **more}


def _batches(data: Any) -> Any:
    if isinstance(data, Collection):
        raise InputError("Keras takes batches, not a Collection. Give photos.to_dataset().")
    return data


def _mean(values: Tensor, weights: Tensor | None, name: str) -> Tensor:
    if weights is None:
        return ops.mean(values)
    if len(values.shape) != 1:
        raise InputError(
            f"`sample_weight` needs a loss with one value a photo, and the {name} loss gives "
            f"shape {tuple(values.shape)}."
        )
    return ops.mean(values * weights)
