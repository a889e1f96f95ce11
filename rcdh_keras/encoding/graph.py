"""The graph that is served: the decoder and the encoder, in float32 with fixed weights."""

import functools
import json
from typing import Any

import keras
import tensorflow as tf

from rcdh_keras.backbones.freezing import WEIGHTS_SCOPE, freeze, is_better_apart
from rcdh_keras.codes import packed
from rcdh_keras.data.decoding import images
from rcdh_keras.data.decoding.conventions import Size, sides
from rcdh_keras.encoding.network import Network, Step, info_of, network_of
from rcdh_keras.errors import InputError

_PYTHON_OPS = {"PyFunc", "PyFuncStateless", "EagerPyFunc"}
_STATE_OPS = {"VarHandleOp", "ReadVariableOp", "AssignVariableOp", "RandomUniform", "XlaCallModule"}


def signatures(model: keras.Model | Network) -> dict[str, tf.types.experimental.ConcreteFunction]:
    network = network_of(model)
    # With the maps in one graph, so that the signatures share its constants.
    relaxed = functools.partial(network.relaxed, with_maps=True)
    spec = tf.TensorSpec([None, *network.shape])
    frozen = freeze(network.model, relaxed, spec, apart=is_better_apart(network.model))
    _require_servable(frozen.graph.as_graph_def())
    decoding = network.image_size, network.decoder_version
    if network.vector_width:
        made = {"serving_default": _from_vectors(frozen, network.vector_width, network.id)}
    else:
        made = _photo_functions(frozen, *decoding, network.id)
    if network.maps:
        made["label_maps"] = _maps(frozen, *decoding, network.id)
    if network.labels:
        made["labels"] = _from_labels(network, network.labels)
    if network.labels or network.vector_width or network.text:
        made["info"] = _about(network)
    traced = {name: function.get_concrete_function() for name, function in made.items()}
    traced["serving_default"].weights = frozen.weights  # Keeps them alive.
    return traced


def _maps(network: Any, size: Size, decoder: int, identity: str) -> Any:
    @tf.function(input_signature=[tf.TensorSpec([None], tf.string, "image_bytes")])
    def label_maps(image_bytes: tf.Tensor) -> dict[str, tf.Tensor]:
        outputs = _served(network(images.decode_batch(image_bytes, size, decoder)), identity)
        return {name: outputs[name] for name in ("label_scores", "label_maps", "encoder_id")}

    return label_maps


def _from_vectors(network: Any, width: int, identity: str) -> Any:
    @tf.function(input_signature=[tf.TensorSpec([None, width], tf.float32, "vectors")])
    def from_vectors(vectors: tf.Tensor) -> dict[str, tf.Tensor]:
        return _served(network(tf.debugging.check_numerics(vectors, "vectors")), identity)

    return from_vectors


def _photo_functions(network: Any, size: Size, decoder: int, identity: str) -> dict[str, Any]:
    def outputs(pixels: tf.Tensor) -> dict[str, tf.Tensor]:
        served = _served(network(pixels), identity)
        return {name: served[name] for name in served if name != "label_maps"}

    @tf.function(input_signature=[tf.TensorSpec([None], tf.string, "image_bytes")])
    def from_files(image_bytes: tf.Tensor) -> dict[str, tf.Tensor]:
        return outputs(images.decode_batch(image_bytes, size, decoder))

    @tf.function(input_signature=[tf.TensorSpec([None, None, None, 3], tf.uint8, "pixels")])
    def from_pixels(pixels: tf.Tensor) -> dict[str, tf.Tensor]:
        fits = tf.reduce_all(tf.shape(pixels)[1:3] == sides(size))
        sized = tf.cond(
            fits, lambda: tf.cast(pixels, tf.float32), lambda: images.resize(pixels, size, decoder)
        )
        return outputs(tf.ensure_shape(sized, [None, *sides(size), 3]))

    return {"serving_default": from_files, "pixels": from_pixels}


def _from_labels(network: Network, hash_labels: Step) -> Any:
    scores = tf.TensorSpec([None, network.num_labels], tf.float32, "label_scores")
    frozen = freeze(network.model, hash_labels, scores, network.label_variables)

    @tf.function(input_signature=[scores])
    def from_labels(label_scores: tf.Tensor) -> dict[str, tf.Tensor]:
        return _served(frozen(label_scores), network.id)

    return from_labels


def _about(network: Network) -> Any:
    """TF Serving does not hand out an export's files, and its clients need what they say."""
    described = json.dumps(info_of(network))

    @tf.function(input_signature=[tf.TensorSpec([None], tf.string, "ignored")])
    def about(ignored: tf.Tensor) -> dict[str, tf.Tensor]:
        rows = tf.shape(ignored)
        return {"info": tf.fill(rows, described), "encoder_id": tf.fill(rows, network.id)}

    return about


def _served(relaxed: dict[str, tf.Tensor], identity: str) -> dict[str, tf.Tensor]:
    rows = tf.shape(relaxed["code"])[:1]
    return packed(relaxed, _packed) | {"encoder_id": tf.fill(rows, identity)}


def _packed(u: tf.Tensor) -> tf.Tensor:
    ones = tf.pad(tf.cast(u > 0, tf.int32), [[0, 0], [0, -u.shape[1] % 8]])
    octets = tf.reshape(ones, [-1, ones.shape[1] // 8, 8])
    return tf.cast(tf.reduce_sum(octets * [128, 64, 32, 16, 8, 4, 2, 1], axis=2), tf.uint8)


def _require_servable(graph: tf.compat.v1.GraphDef) -> None:
    nodes = [node for node in graph.node if not node.name.startswith(WEIGHTS_SCOPE)]
    nodes += [node for part in graph.library.function for node in part.node_def]
    for node in nodes:
        xla = "_XlaMustCompile" in node.attr and node.attr["_XlaMustCompile"].b
        if xla or node.op in _PYTHON_OPS | _STATE_OPS:
            raise InputError(
                f"The model cannot be served: {node.name} ({node.op}) needs Python, XLA, random "
                "numbers or a variable that Keras does not track. Build it from Keras layers."
            )
