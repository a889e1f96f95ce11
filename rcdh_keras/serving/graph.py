"""The graph that is served: the decoder and the encoder, as float32 constants."""

import functools
import json
from typing import Any

import tensorflow as tf

from rcdh_keras._version import __version__
from rcdh_keras.backbones.freezing import freeze
from rcdh_keras.codes import packed
from rcdh_keras.data import images
from rcdh_keras.errors import InputError
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.models.identity import encoder_id, input_spec
from rcdh_keras.serving import versions

_PYTHON_OPS = {"PyFunc", "PyFuncStateless", "EagerPyFunc"}
_STATE_OPS = {"VarHandleOp", "ReadVariableOp", "AssignVariableOp", "RandomUniform", "XlaCallModule"}


def info(model: HashingModel) -> dict[str, Any]:
    """What an export says about itself."""
    return {
        "format_version": versions.FORMAT_VERSION,
        "written_by": f"rcdh-keras {__version__}",
        "encoder_id": encoder_id(model),
        "bits": model.bits,
        "look_bits": model.settings.look_bits if model.has_look else 0,
        "num_labels": model.num_labels,
        "image_size": model.image_size,
        "decoder_version": model.decoder_version,
        "patch_grid": model.patch_grid,
        "vector_width": model.vector_width,
        "vector_lengths": model.inputs_seen.vector_lengths,
        "method": model.method,
        "settings": model.settings.in_use(),
        "asymmetric": model.scheme.asymmetric,
        "relevance": model.scheme.relevance,
        "tag_completeness": model.tag_completeness,
        "label_names": model.label_names and list(model.label_names),
    }


def signatures(model: HashingModel) -> dict[str, tf.types.experimental.ConcreteFunction]:
    if not isinstance(model, HashingModel) or not (model.image_size or model.vector_width):
        raise InputError("Only a built HashingModel that takes images or vectors can be exported.")
    model.inputs_seen.require_photo_scale()
    model.scheme.check_trained()
    call = functools.partial(_with_maps, model) if model.patch_grid else model.relaxed
    identity, network = encoder_id(model), freeze(model, call, input_spec(model))
    _require_servable(network.graph.as_graph_def())
    if model.vector_width:
        made = {"serving_default": _from_vectors(network, model.vector_width, identity)}
    else:
        made = _photo_functions(network, model.image_size, model.decoder_version, identity)
    if model.patch_grid:
        made["label_maps"] = _maps(network, model.image_size, model.decoder_version, identity)
    if model.scheme.predicts_labels:
        made["labels"] = _from_labels(model, identity)
    if model.scheme.predicts_labels or model.vector_width:
        made["info"] = _about(model, identity)
    return {name: function.get_concrete_function() for name, function in made.items()}


def _with_maps(model: HashingModel, pixels: tf.Tensor) -> dict[str, tf.Tensor]:
    """In one network, so that the signatures share its constants."""
    features = model.features(pixels)
    return model.relaxed(features) | {"label_maps": model.scheme.label_maps(features)}


def _maps(network: Any, size: int, decoder: int, identity: str) -> Any:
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


def _photo_functions(network: Any, size: int, decoder: int, identity: str) -> dict[str, Any]:
    def outputs(pixels: tf.Tensor) -> dict[str, tf.Tensor]:
        served = _served(network(pixels), identity)
        return {name: served[name] for name in served if name != "label_maps"}

    @tf.function(input_signature=[tf.TensorSpec([None], tf.string, "image_bytes")])
    def from_files(image_bytes: tf.Tensor) -> dict[str, tf.Tensor]:
        return outputs(images.decode_batch(image_bytes, size, decoder))

    @tf.function(input_signature=[tf.TensorSpec([None, None, None, 3], tf.uint8, "pixels")])
    def from_pixels(pixels: tf.Tensor) -> dict[str, tf.Tensor]:
        fits = tf.reduce_all(tf.shape(pixels)[1:3] == size)
        sized = tf.cond(
            fits, lambda: tf.cast(pixels, tf.float32), lambda: images.resize(pixels, size)
        )
        return outputs(tf.ensure_shape(sized, [None, size, size, 3]))

    return {"serving_default": from_files, "pixels": from_pixels}


def _from_labels(model: HashingModel, identity: str) -> Any:
    scores = tf.TensorSpec([None, model.num_labels], tf.float32, "label_scores")
    needed = [variable for head in model.scheme.label_heads for variable in head.variables]
    network = freeze(model, model.scheme.hash_labels, scores, needed)

    @tf.function(input_signature=[scores])
    def from_labels(label_scores: tf.Tensor) -> dict[str, tf.Tensor]:
        return _served(network(label_scores), identity)

    return from_labels


def _about(model: HashingModel, identity: str) -> Any:
    """TF Serving does not hand out an export's files, and its clients need what they say."""
    described = json.dumps(info(model))

    @tf.function(input_signature=[tf.TensorSpec([None], tf.string, "ignored")])
    def about(ignored: tf.Tensor) -> dict[str, tf.Tensor]:
        rows = tf.shape(ignored)
        return {"info": tf.fill(rows, described), "encoder_id": tf.fill(rows, identity)}

    return about


def _served(relaxed: dict[str, tf.Tensor], identity: str) -> dict[str, tf.Tensor]:
    rows = tf.shape(relaxed["code"])[:1]
    return packed(relaxed, _packed) | {"encoder_id": tf.fill(rows, identity)}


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
