"""A `HeadMethod`'s loss terms, with the classifiers and memories that only training needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import keras
from keras import ops

from rcdh_keras import losses
from rcdh_keras.backend import Tensor
from rcdh_keras.errors import InputError
from rcdh_keras.layers import CenterMemory
from rcdh_keras.layers.compound import KeepsQuantization
from rcdh_keras.losses import PhotoLoss
from rcdh_keras.losses.labels import known, photo_weights, tags_of
from rcdh_keras.methods.parts.plugin_checks import require_no_weights

TERMS = ("classification", "clustering", "quantization", "label")
PerSample = Callable[[Tensor, Tensor], Tensor]


class HeadOutput(NamedTuple):
    u: Tensor
    hidden: Tensor


class Objective(KeepsQuantization):
    """`objective(outputs, labels)` gives each term's value for each sample, before its weight.

    `outputs` has one `HeadOutput` for each head, the query head first. Saved files find the weights
    by the names of this class and of its attributes.
    """

    def __init__(self, method: Any) -> None:
        super().__init__(name="objective", dtype="float32")
        settings, bits, num_labels = method.settings, method.bits, method.num_labels
        others = {term: getattr(settings, f"{term}_weight") for term in TERMS}
        weights = {term: weight / settings.list_size for term, weight in others.items() if weight}
        self._own = _Main(method.main, method.main_loss(), True) if method.main else None
        self._main, self._other_weights = self._own, weights
        self.label_layer = method.label_layer()
        self.rank_memory = method.rank_memory()
        self.center_memory = (
            CenterMemory(num_labels, settings.alpha) if "clustering" in weights else None
        )
        self.classifier = _dense(bits, num_labels) if "classification" in weights else None
        heads = method.heads if "label" in weights else ()
        self.label_classifiers = [_dense(settings.hidden_units, num_labels) for _ in heads]
        self.output_shape = (None,)  # Of each term, for `summary`.
        self.build((None, bits), (None, num_labels))

    @property
    def term_weights(self) -> dict[str, float]:
        return ({self._main.name: 1.0} if self._main else {}) | dict(self._other_weights)

    @property
    def masks_unknown(self) -> bool:
        return not self._main or self._main.masks_unknown

    def replace_main_loss(self, loss: Any) -> None:
        """One of the same kind as the method's own gets the same input, and any other gets `u`."""
        if loss is None or self._own is None:
            self._main = self._own
            return
        alike = isinstance(loss, self._own.kind) and input_of(loss) == self._own.input
        if not alike and input_of(loss) != "u":
            raise InputError(
                f"{type(loss).__name__} takes {input_of(loss)}, not u. Choose the method and the "
                "settings that it belongs to."
            )
        self._main = _Main("main", loss, alike)

    def build(self, u_shape: tuple[Any, ...], labels_shape: tuple[Any, ...]) -> None:
        if self.label_layer:
            self.label_layer.build(u_shape)
        if self.rank_memory:
            self.rank_memory.build(u_shape, labels_shape)
        if self.center_memory:
            self.center_memory.build(u_shape)

    def call(
        self, outputs: list[HeadOutput], labels: Tensor, training: bool = False
    ) -> dict[str, Tensor]:
        codes = [output.u for output in outputs]
        u, terms = codes[-1], {}
        if self._main:
            terms[self._main.name] = self._main_term(self._main, codes, labels, training)
        if self.classifier:
            softmax = per_sample(losses.MultiLabelSoftmaxLoss())
            terms["classification"] = softmax(labels, self.classifier(u))
        if self.center_memory:
            distances = self.center_memory(u, labels, training=training)
            terms["clustering"] = per_sample(losses.MultiLabelClusteringLoss())(labels, distances)
        if "quantization" in self._other_weights:
            quantization = per_sample(losses.QuantizationLoss())
            terms["quantization"] = quantization(labels, ops.concatenate(codes, axis=1))
        if self.label_classifiers:
            terms["label"] = sum(
                _known_cross_entropy(labels, classify(output.hidden))
                for classify, output in zip(self.label_classifiers, outputs, strict=True)
            )
        return terms

    def _main_term(
        self, main: "_Main", codes: list[Tensor], labels: Tensor, training: bool
    ) -> Tensor:
        u = codes[-1]
        if main.is_methods_own and self.label_layer:
            return main.values(labels, self.label_layer(u))
        if main.is_methods_own and self.rank_memory:
            return main.values(labels, self.rank_memory(u, labels, training=training))
        if len(codes) == 1:
            return main.values(labels, u)
        if main.is_methods_own:
            return main.values(labels, ops.stack(codes, axis=1))
        # In one batch, the pairs across the two heads keep their codes comparable.
        values = main.values(ops.concatenate([labels] * 2, 0), ops.concatenate(codes, 0))
        return ops.mean(ops.reshape(values, [2, -1]), 0) if len(values.shape) else values


class _Main:
    """A plain object, so that Keras does not save a user's loss as a part of the model."""

    def __init__(self, name: str, loss: Any, is_methods_own: bool) -> None:
        self.name, self.values, self.is_methods_own = name, per_sample(loss), is_methods_own
        self.kind, self.input = type(loss), input_of(loss)
        self.masks_unknown = bool(getattr(loss, "masks_unknown", False))


def _known_cross_entropy(labels: Tensor, logits: Tensor) -> Tensor:
    each = ops.binary_crossentropy(tags_of(labels), logits, from_logits=True)
    return ops.mean(each * known(labels), -1)


def _dense(inputs: int, outputs: int) -> keras.layers.Dense:
    layer = keras.layers.Dense(outputs, dtype="float32")
    layer.build((None, inputs))
    return layer


# Makes any Keras loss of `(labels, u)` serve as a method's main loss.


def per_sample(loss: Any) -> PerSample:
    """Its values before the mean over the batch. The model takes that, for all replicas at once."""
    if isinstance(loss, type) or not callable(loss):
        raise InputError(
            "The loss must be one keras.losses.Loss object, or a function of (labels, u), such as "
            f"loss=MyLoss(). Received: {loss!r}"
        )
    stock = type(loss).__call__ in (keras.losses.Loss.__call__, PhotoLoss.__call__)

    def values(labels: Tensor, u: Tensor) -> Tensor:
        # As Keras names them. TensorFlow adds gradients up by name, which shows in the rounding.
        with keras.name_scope(loss.name if stock else "loss"):
            found = ops.cast(loss.call(labels, u) if stock else loss(labels, u), "float32")
        if stock and loss.reduction == "sum":
            found = found * ops.cast(ops.size(found), "float32")
        require_no_weights(loss)  # Only now are any layers in it built.
        others = list(range(1, len(found.shape)))
        found = ops.mean(found, others) if others else found
        weights = loss.label_weights if stock and isinstance(loss, PhotoLoss) else None
        return found * photo_weights(labels, weights) if weights else found

    return values


def input_of(loss: Any) -> str:
    """Some of our losses take a layer's output in place of `u`, and say so."""
    return str(getattr(loss, "takes", "u"))
