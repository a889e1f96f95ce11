"""What a `.keras` file says about a `HashingModel`, in every format version."""

from collections.abc import Callable
from typing import Any, TypeVar

import keras

from rcdh_keras.backbones import later_keras, layout
from rcdh_keras.errors import InputError, require_version
from rcdh_keras.methods import registry
from rcdh_keras.methods.parts.completeness import Completeness
from rcdh_keras.models import identity
from rcdh_keras.models.protocol import Hashing
from rcdh_keras.models.roles import Roles

FORMAT_VERSION = 4
# What earlier versions did not write, and what that stood for.
_ABSENT: dict[str, Any] = {
    "backbone_trainable": "",
    "decoder_version": 1,
    "pixel_range": [0, 0],
    "vector_lengths": None,
    "computation": None,
    "method_computation": None,
    "plugin": None,
    "tag_completeness": {},
    "photo_roles": None,
}
_ARGUMENTS = ("name", "trainable", "dtype", "bits", "num_labels", "method", "label_names")
_NOT_SETTINGS = {*_ABSENT, *_ARGUMENTS, "format_version", "backbone", "backbone_rate"}
Model = TypeVar("Model", bound=keras.Model)


def require_free_names(settings: list[str], method: str) -> None:
    """The settings stand beside the model's own arguments and keys."""
    if taken := _NOT_SETTINGS.intersection(settings):
        raise InputError(f"HashingModel uses the name `{min(taken)}`. Rename it in {method}.")


def config_of(model: Hashing) -> dict[str, Any]:
    plugin, completeness = model.scheme.plugin, model.scheme.completeness
    return {
        "format_version": FORMAT_VERSION,
        "name": model.name,
        "dtype": model.dtype_policy.name,
        "backbone": keras.saving.serialize_keras_object(model.backbone),
        "backbone_trainable": layout.trainable_layers(model.backbone) if model.backbone else "",
        "backbone_rate": model.backbone_rate,
        "decoder_version": model.decoder_version,
        "pixel_range": model.inputs_seen.pixel_range,
        "vector_lengths": model.inputs_seen.vector_lengths,
        "computation": model.identity.record(model),
        "method_computation": model.method_identity.record(model),
        "bits": model.bits,
        "num_labels": model.num_labels,
        "method": model.method,
        "plugin": plugin and plugin.name,
        "tag_completeness": completeness._asdict() | {"by_label": list(completeness.by_label)},
        "photo_roles": model.roles and model.roles.config(),
        "label_names": model.label_names and list(model.label_names),
        **model.settings.in_use(),
    }


def model_of(make: Callable[..., Model], config: dict[str, Any], custom_objects: Any) -> Model:
    require_version("This model", config["format_version"], FORMAT_VERSION)
    config = _ABSENT | config
    if config["format_version"] == 1:
        config["computation"] = identity.VERSION_1
    registry.require_method(config["method"], config["plugin"])
    settings = {name: value for name, value in config.items() if name not in _NOT_SETTINGS}
    if not config["plugin"]:
        config["method"], settings = registry.as_stored(config["method"], config["bits"], settings)
    if backbone := later_keras.deserialize(config["backbone"], custom_objects):
        layout.restore_trainable(backbone, config["backbone_trainable"])
    arguments = {name: config[name] for name in _ARGUMENTS if name in config}
    model = make(backbone, **arguments, **settings)
    model.backbone_rate, model.decoder_version = config["backbone_rate"], config["decoder_version"]
    model.inputs_seen.pixel_range = config["pixel_range"]
    model.inputs_seen.vector_lengths = config["vector_lengths"]
    stored = Completeness(**config["tag_completeness"])
    model.scheme.completeness = stored._replace(by_label=tuple(stored.by_label))
    model.roles = Roles.from_config(config["photo_roles"])
    model.identity = identity.Identity(config["computation"])
    model.method_identity = identity.MethodIdentity(config["method_computation"])
    return model
