"""The id of a model's encoder: a hash of its weights, and of what is computed with them."""

import uuid
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from rcdh_keras.backbones.freezing import fingerprint, in_float32, nested_layers, weights_hash
from rcdh_keras.backbones.graph_hash import graph_hash
from rcdh_keras.backbones.outputs import called
from rcdh_keras.data.decoding.image_size import sides
from rcdh_keras.models.protocol import Hashing

_VERSIONS = f"keras {keras.__version__}, tensorflow {tf.__version__}"

# Version 1 saved no record, and its encoders' ids had no such part.
VERSION_1 = {"id": "", "traced": "", "versions": ""}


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
