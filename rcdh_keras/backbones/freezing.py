"""Turns a Keras model into a float32 graph with fixed weights, for the cache and the export."""

import collections
import contextlib
import functools
import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras.backbones.layer_tree import in_float32, nested_layers
from rcdh_keras.errors import InputError

WEIGHTS_SCOPE = "frozen_weights"
_LARGE_BYTES, _MOST_BYTES = 32_000_000, 2_100_000_000
_NAMES = ("config_proto", "container", "debug_name", "shared_name", "token")


def size_in_bytes(variables: Sequence[keras.Variable]) -> int:
    return 4 * sum(math.prod(variable.shape) for variable in variables)


def is_large(variables: Sequence[keras.Variable]) -> bool:
    return size_in_bytes(variables) > _LARGE_BYTES


def is_better_apart(model: keras.Model) -> bool:
    """TensorFlow copies a graph's constants many times, which pays only where it can fold them."""
    return is_large(model.variables) and not any(_foldable_pairs(model))


def freeze(
    model: keras.Model,
    call: Callable[[tf.Tensor], Any],
    spec: tf.TensorSpec,
    variables: Sequence[keras.Variable] = (),
    apart: bool = False,
) -> Any:
    """Trace `call`, which uses `model`, with its present weights and batch norm folded away.

    Args:
        variables: Those that `call` needs; by default all of the model's.
        apart: Keep the weights out of the graph, in TensorFlow variables that nothing changes.
    """
    used = variables or model.variables
    if not apart and (size := size_in_bytes(used)) > _MOST_BYTES:
        raise InputError(
            f"The model has {size / 1e9:.1f} GB of weights, and a TensorFlow graph holds 2 GB. "
            "Take a smaller backbone, or compute its embeddings yourself and give --vectors."
        )
    folded = {key: x for pair in _foldable_pairs(model) for key, x in _folded(*pair).items()}
    # A copy shares the model's memory until one of the two is written to.
    values = [tf.convert_to_tensor(folded.get(id(one), one.value)) for one in used]
    copies = [tf.Variable(value, trainable=False) for value in values if apart]

    def with_weights(inputs: tf.Tensor) -> Any:
        with tf.name_scope(WEIGHTS_SCOPE) if apart else contextlib.nullcontext():
            read = [one.read_value() for one in copies] or [tf.constant(x.numpy()) for x in values]
        with keras.StatelessScope(list(zip(used, read, strict=True))):
            return call(inputs)

    with in_float32(model), _without_grouped_convolutions(model):
        traced = tf.function(with_weights, input_signature=[spec]).get_concrete_function()
    traced.weights = copies  # A graph holds its variables only weakly.
    return traced


def weights_read(traced: Any) -> dict[str, Any]:
    """For `freeze(apart=True)`: the values that lie outside the graph, by their tensors' names."""
    reads = (one for one in traced.graph.get_operations() if one.type == "ReadVariableOp")
    weights = dict(zip((read.outputs[0].name for read in reads), traced.weights, strict=False))
    captured = zip(traced.inputs[1:], traced.captured_inputs, strict=True)
    return weights | {inside.name: x for inside, x in captured if x.dtype != tf.resource}


@contextlib.contextmanager
def _without_grouped_convolutions(model: keras.Model) -> Iterator[None]:
    """Keras runs those through XLA, which stock TF Serving has switched off."""
    grouped = [
        layer
        for layer in nested_layers(model)
        if isinstance(layer, keras.layers.Conv2D)
        and layer.groups > 1
        and layer.data_format == "channels_last"
    ]
    for layer in grouped:
        layer.convolution_op = functools.partial(_convolve_each_group, layer)
    try:
        yield
    finally:
        for layer in grouped:
            del layer.convolution_op


def _convolve_each_group(layer: keras.Layer, inputs: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    options = (layer.strides, layer.padding, "channels_last", layer.dilation_rate)
    if kernel.shape[2] == 1:
        kernel = keras.ops.reshape(kernel, (*kernel.shape[:2], layer.groups, -1))
        return keras.ops.depthwise_conv(inputs, kernel, *options)
    parts = (keras.ops.split(whole, layer.groups, axis=3) for whole in (inputs, kernel))
    return tf.concat([keras.ops.conv(*pair, *options) for pair in zip(*parts, strict=True)], 3)


def _foldable_pairs(model: keras.Model) -> Iterator[tuple[keras.Layer, keras.Layer]]:
    """Each linear convolution whose only reader is a batch norm, both used once."""
    uses = collections.Counter(
        id(layer)
        for parent in nested_layers(model)
        if isinstance(parent, keras.Model)
        for layer in parent.layers
    )
    for graph in nested_layers(model):
        stock = type(graph).call.__module__.startswith("keras.")
        norms = isinstance(graph, keras.Function) and any(map(_is_batch_norm, graph.layers))
        if not (stock and norms):
            continue
        calls, outputs = _topology(graph)
        readers = collections.Counter(
            outputs + [name for made in calls.values() for call in made for name in call]
        )
        for norm in graph.layers:
            if not _is_batch_norm(norm) or len(calls[norm.name]) != 1:
                continue
            source = calls[norm.name][0][0]
            layer = next((layer for layer in graph.layers if layer.name == source), None)
            alone = readers[source] == len(calls[source]) == uses[id(layer)] == uses[id(norm)] == 1
            if alone and _can_fold(layer, norm):
                yield layer, norm


def _is_batch_norm(layer: keras.Layer) -> bool:
    return type(layer) is keras.layers.BatchNormalization


def _topology(graph: keras.Model) -> tuple[dict[str, list[list[str]]], list[str]]:
    """For each layer, the names of the layers that each of its calls reads; and the outputs."""
    try:
        # A subclass, as in KerasHub, gives its own arguments as its config.
        config = keras.Model(graph.inputs, graph.outputs).get_config()
    except (NotImplementedError, TypeError):  # A user's layer has no config: fold nothing.
        return collections.defaultdict(list), []
    calls = {
        layer["name"]: [list(_sources(node)) for node in layer["inbound_nodes"]]
        for layer in config["layers"]
    }
    outputs = [name for name in keras.tree.flatten(config["output_layers"]) if name in calls]
    return calls, outputs


def _sources(node: Any) -> Iterator[str]:
    if isinstance(node, dict) and "keras_history" in node:
        yield node["keras_history"][0]
    elif isinstance(node, dict | list | tuple):
        for part in node.values() if isinstance(node, dict) else node:
            yield from _sources(part)


def _can_fold(layer: Any, norm: keras.Layer) -> bool:
    return (
        type(layer) in (keras.layers.Conv2D, keras.layers.DepthwiseConv2D)
        and layer.activation is keras.activations.linear
        and layer.data_format == "channels_last"
        and not getattr(layer, "lora_enabled", False)
        and norm.axis in (-1, 3)
        and norm.center
    )


def _folded(convolution: keras.Layer, norm: keras.Layer) -> dict[int, np.ndarray]:
    """Weights under which the norm multiplies by exactly one, so TensorFlow drops the product."""
    variance = norm.moving_variance.numpy()
    scale = (norm.gamma.numpy() if norm.scale else 1) / np.sqrt(variance + norm.epsilon)
    kernel = convolution.kernel.numpy()
    shift = norm.beta.numpy() - norm.moving_mean.numpy() * scale
    depthwise = isinstance(convolution, keras.layers.DepthwiseConv2D)
    ones = np.ones_like(variance)
    values = {
        id(convolution.kernel): kernel * scale.reshape(kernel.shape[2:] if depthwise else -1),
        id(norm.moving_mean): 0 * ones,
        id(norm.moving_variance): ones - np.float32(norm.epsilon),
        id(norm.beta): shift,
    }
    if norm.scale:
        values[id(norm.gamma)] = ones
    if convolution.use_bias:
        values[id(norm.beta)] = shift + convolution.bias.numpy() * scale
        values[id(convolution.bias)] = 0 * ones
    return values


# The hash of a traced graph.


def graph_hash(traced: Any) -> str:
    """Of its operations, wiring and constants, without their made-up names and its variables.

    So it follows arithmetic between layers, and the code of a user's own layers. It may differ
    between versions of Keras and TensorFlow.
    """
    graph = traced.graph.as_graph_def()
    functions = {function.signature.name: function for function in graph.library.function}
    digest = hashlib.sha256()
    _add_nodes(digest, graph.node, [tensor.name for tensor in traced.outputs], functions)
    for tensor in traced.captured_inputs:
        if tensor.dtype != tf.resource:
            digest.update(tf.io.serialize_tensor(tensor).numpy())
    return digest.hexdigest()[:32]


def _add_nodes(
    digest: Any, nodes: Any, outputs: list[str], functions: dict[str, Any], inputs: Any = ()
) -> None:
    numbers = {node.name: number for number, node in enumerate([*inputs, *nodes])}

    def wires(names: Any) -> list[tuple[int, str]]:
        parts = (name.partition(":") for name in names if not name.startswith("^"))
        return [(numbers[node], port) for node, _, port in parts]

    digest.update(repr(wires(outputs)).encode())
    for node in nodes:
        digest.update(repr((node.op, wires(node.input))).encode())
        add_attributes(digest, node, functions)


def add_attributes(digest: Any, node: Any, functions: dict[str, Any]) -> None:
    """Those of a graph's node, with the bodies of the `functions` that it calls."""
    for name, value in sorted(node.attr.items()):
        if name.startswith("_") or name in _NAMES:
            continue
        callees = [one.name for one in (value.func, *value.list.func) if one.name]
        for function in map(functions.__getitem__, callees):
            results = [function.ret[output.name] for output in function.signature.output_arg]
            _add_nodes(digest, function.node_def, results, functions, function.signature.input_arg)
        if not callees:
            digest.update(name.encode() + value.SerializeToString(deterministic=True))
