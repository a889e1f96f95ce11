"""The graph that is served: the decoder and the encoder, as float32 constants."""

import dataclasses
from typing import Any

import tensorflow as tf

from rcdh_keras import __version__
from rcdh_keras.data import images
from rcdh_keras.errors import InputError
from rcdh_keras.models.freezing import fingerprint, freeze
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.serving import versions

_PYTHON_OPS = {"PyFunc", "PyFuncStateless", "EagerPyFunc"}
_STATE_OPS = {"VarHandleOp", "ReadVariableOp", "AssignVariableOp", "RandomUniform", "XlaCallModule"}


def encoder_id(model: HashingModel) -> str:
    return fingerprint([model.backbone, *model.heads], model.image_size)


def info(model: HashingModel) -> dict[str, Any]:
    """What an export says about itself."""
    return {
        "format_version": versions.FORMAT_VERSION,
        "written_by": f"rcdh-keras {__version__}",
        "encoder_id": encoder_id(model),
        "bits": model.bits,
        "image_size": model.image_size,
        "method": model.method,
        "settings": dataclasses.asdict(model.settings),
        "label_names": model.label_names and list(model.label_names),
    }


def signatures(model: HashingModel) -> dict[str, tf.types.experimental.ConcreteFunction]:
    if not isinstance(model, HashingModel) or not model.image_size:
        raise InputError(
            "Only a built HashingModel with an image backbone can be exported, since an export "
            "takes photo files. Train the model with its backbone."
        )
    size, identity = model.image_size, encoder_id(model)
    network = freeze(model, model.embed, tf.TensorSpec([None, size, size, 3]))
    _require_servable(network.graph.as_graph_def())

    def outputs(pixels: tf.Tensor) -> dict[str, tf.Tensor]:
        stored, query = network(pixels)
        return {
            "code": _packed(stored),
            "query_code": _packed(query),
            "embedding": query,
            "encoder_id": tf.fill(tf.shape(query)[:1], identity),
        }

    @tf.function(input_signature=[tf.TensorSpec([None], tf.string, "image_bytes")])
    def from_files(image_bytes: tf.Tensor) -> dict[str, tf.Tensor]:
        return outputs(images.decode_batch(image_bytes, size))

    @tf.function(input_signature=[tf.TensorSpec([None, None, None, 3], tf.uint8, "pixels")])
    def from_pixels(pixels: tf.Tensor) -> dict[str, tf.Tensor]:
        fits = tf.reduce_all(tf.shape(pixels)[1:3] == size)
        sized = tf.cond(
            fits, lambda: tf.cast(pixels, tf.float32), lambda: images.resize(pixels, size)
        )
        return outputs(tf.ensure_shape(sized, [None, size, size, 3]))

    return {
        "serving_default": from_files.get_concrete_function(),
        "pixels": from_pixels.get_concrete_function(),
    }


def _packed(u: tf.Tensor) -> tf.Tensor:
    ones = tf.pad(tf.cast(u > 0, tf.int32), [[0, 0], [0, -u.shape[1] % 8]])
    octets = tf.reshape(ones, [-1, ones.shape[1] // 8, 8])
    return tf.cast(tf.reduce_sum(octets * [128, 64, 32, 16, 8, 4, 2, 1], axis=2), tf.uint8)


def _require_servable(graph: tf.compat.v1.GraphDef) -> None:
    nodes = [*graph.node, *(node for part in graph.library.function for node in part.node_def)]
    for node in nodes:
        xla = "_XlaMustCompile" in node.attr and node.attr["_XlaMustCompile"].b
        if xla or node.op in _PYTHON_OPS | _STATE_OPS:
            raise InputError(
                f"The backbone cannot be served: {node.name} ({node.op}) needs Python, XLA, random "
                "numbers or a variable that Keras does not track. Build it from Keras layers."
            )
