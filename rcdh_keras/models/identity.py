"""The id of a model's encoder: a hash of its weights, and of what is computed with them."""

import hashlib
import inspect
import json
import uuid
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from rcdh_keras.backbones.freezing import (
    add_attributes,
    fingerprint,
    freeze,
    graph_hash,
    in_float32,
    nested_layers,
    weights_hash,
)
from rcdh_keras.backbones.outputs import called
from rcdh_keras.data.decoding.conventions import sides
from rcdh_keras.models.own_model import LayerCall, calls_of
from rcdh_keras.models.protocol import Hashing

_VERSIONS = f"keras {keras.__version__}, tensorflow {tf.__version__}"
# Version 1 saved no record, and its encoders' ids had no such part.
VERSION_1 = {"id": "", "traced": "", "versions": ""}
_OF_TRAINING = ("name", "dtype", "trainable", "seed", "initializer", "regularizer", "constraint")


def encoder_id(model: Hashing) -> str:
    look = [model.look] if model.has_look else []
    record, own = model.identity.record(model), model.method_identity.record(model)
    settings = *model.feature_settings(), *([own["id"]] if own else [])
    settings += ("patches", model.patch_grid) if model.patch_grid else ()
    if record and record["id"]:
        # Not the backbone's layers, whose make-up may change with the library that they are from.
        network = weights_hash(model.backbone), record["id"]
        return fingerprint([*model.heads, *look], *settings, *network)
    backbone = [] if model.backbone is None else [model.backbone]
    return fingerprint([*backbone, *model.heads, *look], *settings)


class Identity:
    """A model's record of its backbone's computation, whose `"id"` goes into the encoder's id.

    A saved id holds, so that an upgrade does not part a model from its indexes. It changes only
    where the versions are the same and the code of a user's own layer now traces differently.
    """

    def __init__(self, saved: dict[str, str] | None = None) -> None:
        self._saved, self._traced = saved, ""

    def traced(self, model: Hashing) -> str:
        try:
            self._traced = self._traced or self._trace(model)
        except Exception:  # A network that runs only eagerly must still save. It equals no other.
            self._traced = uuid.uuid4().hex
        return self._traced

    def record(self, model: Hashing) -> dict[str, str] | None:
        saved, traceable = self._saved, model.image_size or model.vector_width
        if model.backbone is None or not traceable or (saved and not has_own_code(model.backbone)):
            return saved and dict(saved)
        return self._renewed(model)

    def _trace(self, model: Hashing) -> str:
        backbone = model.backbone
        return _traced_hash(
            backbone, lambda x: called(backbone, x, training=False), input_spec(model)
        )

    def _renewed(self, model: Hashing) -> dict[str, str]:
        saved = self._saved
        now = traced = self.traced(model)
        if saved and (saved["versions"] != _VERSIONS or saved["traced"] == traced):
            now = saved["id"]
        return {"id": now, "traced": traced, "versions": _VERSIONS}


class MethodIdentity(Identity):
    """The same for the way from features to codes, where a user's own code is part of it."""

    def record(self, model: Hashing) -> dict[str, str] | None:
        scheme = model.scheme
        steps = scheme.outputs, scheme.hash_labels
        own_steps = any(not step.__module__.startswith("rcdh_keras.") for step in steps)
        if model.feature_width and (own_steps or any(map(has_own_code, scheme.heads))):
            return self._renewed(model)
        return None

    def _trace(self, model: Hashing) -> str:
        def outputs(features: tf.Tensor) -> list[Any]:
            found = model.scheme.outputs(features)
            scores = found.get("label_scores")
            return [found, *([] if scores is None else [model.scheme.hash_labels(scores)])]

        return _traced_hash(model, outputs, tf.TensorSpec([None, model.feature_width]))


def input_spec(model: Hashing) -> tf.TensorSpec:
    shape = [*sides(model.image_size), model.channels] if model.image_size else [model.vector_width]
    return tf.TensorSpec([None, *shape])


def has_own_code(network: keras.Layer) -> bool:
    return any(
        not type(layer).__module__.startswith(("keras.", "keras_hub.", "rcdh_keras."))
        or isinstance(layer, keras.layers.Lambda)
        for layer in nested_layers(network)
    )


def _traced_hash(
    network: keras.Layer, call: Callable[[tf.Tensor], Any], spec: tf.TensorSpec
) -> str:
    with in_float32(network):
        return graph_hash(tf.function(call).get_concrete_function(spec))


# The hash of what a user's model computes, for its encoder id.
# Such a model has no place to save its id in, so the hash has to outlast upgrades by itself. A
# stock layer therefore counts by its settings and weights, and only other code by its traced
# operations. Nothing counts that the codes do not depend on, so a model and its twin for training
# have one id.


def computation_hash(
    model: keras.Model, call: Callable[[tf.Tensor], Any], spec: tf.TensorSpec
) -> str:
    with calls_of(filter(_is_stock, nested_layers(model))) as calls:
        traced = freeze(model, call, spec)
    graph = traced.graph
    made_by: dict[int, tuple[LayerCall, int]] = {}
    for one in calls:  # A layer returns after those inside it, and so takes their place.
        given = {id(x) for x in keras.tree.flatten(one.arguments)}
        made_by |= {id(x): (one, at) for at, x in enumerate(one.outputs) if id(x) not in given}
    functions = {one.signature.name: one for one in graph.as_graph_def().library.function}
    hashes = {id(traced.inputs[0]): _hash(spec.shape.as_list())}
    for inside, captured in zip(traced.inputs[1:], traced.captured_inputs, strict=True):
        is_variable = captured.dtype == tf.resource  # The export refuses it.
        hashes[id(inside)] = "" if is_variable else _hash(tf.io.serialize_tensor(captured).numpy())
    for operation in graph.get_operations():
        inputs = [hashes.get(id(x)) for x in operation.inputs]
        for at, tensor in enumerate(operation.outputs):
            if id(tensor) in made_by:
                hashes[id(tensor)] = _of_call(*made_by[id(tensor)], hashes)
            elif operation.type == "Identity":
                hashes[id(tensor)] = inputs[0] or ""
            elif id(tensor) not in hashes:
                digest = hashlib.sha256(repr((operation.type, at, inputs)).encode())
                add_attributes(digest, operation.node_def, functions)
                hashes[id(tensor)] = digest.hexdigest()
    return _hash([hashes[id(tensor)] for tensor in traced.outputs])[:32]


def _is_stock(layer: keras.Layer) -> bool:
    parts = nested_layers(layer)
    activations = [part.activation for part in parts if getattr(part, "activation", None)]
    own_function = any(
        callable(one) and not getattr(one, "__module__", "").startswith("keras.")
        for one in activations
    )
    return not (isinstance(layer, keras.Model) or has_own_code(layer) or own_function)


def _of_call(call: LayerCall, output: int, hashes: dict[int, str]) -> str:
    arguments = [
        hashes.get(id(value)) if tf.is_tensor(value) else value
        for value in keras.tree.flatten(call.arguments)
        if value is not None and value is not False
    ]
    settings = [_settings(part) for part in nested_layers(call.layer)]
    return _hash([settings, weights_hash(call.layer), arguments, output])


def _settings(layer: keras.Layer) -> list[Any]:
    """Without those at their default, since a later Keras adds settings."""
    defaults = {
        name: _plain(parameter.default)
        for kind in reversed(type(layer).__mro__)
        for name, parameter in inspect.signature(
            vars(kind).get("__init__", lambda: None)
        ).parameters.items()
    }
    chosen = {
        name: _plain(value)
        for name, value in layer.get_config().items()
        if not (name.endswith(_OF_TRAINING) or isinstance(value, dict))
        and _plain(value) != defaults.get(name)
        and (name in defaults or value is not False)
    }
    return [type(layer).__name__, sorted(chosen.items())]


def _plain(value: Any) -> Any:
    """As it is after saving and loading."""
    if hasattr(value, "numpy") and not inspect.isclass(value):
        value = value.numpy()
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, tuple | list):
        return [_plain(part) for part in value if not isinstance(part, dict)]
    return value if isinstance(value, str | int | float | None) else None


def _hash(value: Any) -> str:
    data = value if isinstance(value, bytes) else json.dumps(value, default=_plain).encode()
    return hashlib.sha256(data).hexdigest()
