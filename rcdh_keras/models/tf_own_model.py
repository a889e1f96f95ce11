"""What the traced graph says of a user's model: its hash, for its encoder id, and its codes.

Such a model has no place to save its id in, so the hash has to outlast upgrades by itself. A stock
layer therefore counts by its settings and weights, and only other code by its traced operations.
Nothing counts that the codes do not depend on, so a model and its twin for training have one id.
"""

import hashlib
import inspect
import json
import warnings
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from rcdh_keras.backbones.freezing import add_attributes, freeze
from rcdh_keras.backbones.layer_tree import has_own_code, in_float32, nested_layers, weights_hash
from rcdh_keras.codes import MAX_BITS
from rcdh_keras.errors import InputError
from rcdh_keras.models.own_model import LayerCall, OwnModel, calls_of
from rcdh_keras.models.tf_graphs import spec_of

_OF_TRAINING = ("name", "dtype", "trainable", "seed", "initializer", "regularizer", "constraint")
_NEVER_NEGATIVE = ("Abs", "Exp", "Relu", "Relu6", "Sigmoid", "Softmax", "Softplus")


def computation_hash(
    model: keras.Model, call: Callable[[tf.Tensor], Any], symbolic: keras.KerasTensor
) -> str:
    spec = spec_of(symbolic)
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


def checked_codes(own: OwnModel, step: Any, symbolic: keras.KerasTensor) -> tuple[int, bool]:
    """The bits, and whether the query code differs from the stored one."""
    with in_float32(own.model):
        traced = tf.function(step, autograph=False).get_concrete_function(spec_of(symbolic))
    codes = traced.structured_outputs
    ends = [_last_operation(u) for u in codes.values()]
    name, bits = own.model.name, codes["code"].shape[1]
    if found := [end.type for end in ends if end.type in _NEVER_NEGATIVE]:
        raise InputError(
            f"{name} ends in {found[0].lower()}, which is never negative, and a bit is 1 where its "
            "relaxed code is above 0. End it with tanh or a HashHead, or subtract the threshold."
        )
    if not bits or bits > MAX_BITS:
        raise InputError(f"A code has 1 to {MAX_BITS:,} bits, and {name} gives {bits} values.")
    if own.cut_short:
        warnings.warn(
            f"{name} goes on past its head, and the codes are the head's {bits} bits. If its "
            'output is the code, name it so: keras.Model(inputs, {"code": u}).',
            stacklevel=5,
        )
    return bits, ends[0] is not ends[1]


def _last_operation(tensor: tf.Tensor) -> tf.Operation:
    while tensor.op.type in ("Identity", "Cast", "Reshape"):
        tensor = tensor.op.inputs[0]
    return tensor.op
