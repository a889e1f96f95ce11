"""The id of a model's encoder: a hash of its weights, and of what is computed with them."""

import uuid
from collections.abc import Callable
from typing import Any

import keras

from rcdh_keras import backend
from rcdh_keras.backbones.layer_tree import (
    fingerprint,
    has_own_code,
    in_float32,
    weights_hash,
)
from rcdh_keras.backbones.outputs import called
from rcdh_keras.data.decoding.conventions import sides
from rcdh_keras.models.protocol import Hashing

if backend.IS_TENSORFLOW:
    import tensorflow as tf

    from rcdh_keras.backbones.freezing import graph_hash

# Add one to the last number when one of our layers traces differently.
_VERSIONS = f"keras {keras.__version__}, {backend.tracer()}, layers 2"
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
        backbone, size = model.backbone, model.image_size
        shape = [*sides(size), model.channels] if size else [model.vector_width]
        return _traced_hash(backbone, lambda x: called(backbone, x, training=False), shape)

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
        def outputs(features: backend.Tensor) -> list[Any]:
            found = model.scheme.outputs(features)
            scores = found.get("label_scores")
            return [found, *([] if scores is None else [model.scheme.hash_labels(scores)])]

        return _traced_hash(model, outputs, [model.feature_width])


def _traced_hash(network: keras.Layer, call: Callable[[Any], Any], shape: list[int]) -> str:
    with in_float32(network):
        if not backend.IS_TENSORFLOW:
            return fingerprint([], backend.operations_of(call, network, shape))
        return graph_hash(tf.function(call).get_concrete_function(tf.TensorSpec([None, *shape])))
