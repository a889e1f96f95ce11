"""Reads a model that a later Keras saved, whose configs list options that this one lacks."""

import copy
import importlib
import inspect
import json
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import keras


def deserialize(config: Any, custom_objects: Any) -> Any:
    try:  # Keras empties the config that it is given.
        return keras.saving.deserialize_keras_object(copy.deepcopy(config), custom_objects)
    except TypeError:
        return keras.saving.deserialize_keras_object(_without_idle_options(config), custom_objects)


def load_model(file: Path) -> Any:
    try:
        return keras.saving.load_model(file, compile=False)
    except TypeError:
        with zipfile.ZipFile(file) as archive, tempfile.TemporaryDirectory() as folder:
            config = json.loads(archive.read("config.json"))
            if (known := _without_idle_options(config)) == config:
                raise
            with zipfile.ZipFile(mended := Path(folder, file.name), "w") as target:
                for name in archive.namelist():
                    is_config = name == "config.json"
                    target.writestr(name, json.dumps(known) if is_config else archive.read(name))
            return keras.saving.load_model(mended, compile=False)


def _without_idle_options(node: Any) -> Any:
    """Only options that are switched off go, so one that changes the result still fails."""
    if isinstance(node, list):
        return list(map(_without_idle_options, node))
    if not isinstance(node, dict):
        return node
    node = {key: _without_idle_options(value) for key, value in node.items()}
    if kind := _library_class(node):
        makers = [base.__init__ for base in kind.__mro__]
        known = {name for make in makers for name in inspect.signature(make).parameters}
        config = node["config"]
        off = {key for key in config.keys() - known if config[key] is None or config[key] is False}
        # `renorm_momentum` goes with `renorm`.
        idle = off | {key for key in config.keys() - known if key.partition("_")[0] in off}
        node["config"] = {key: value for key, value in config.items() if key not in idle}
    return node


def _library_class(node: dict[str, Any]) -> Any:
    module, name = str(node.get("module")), str(node.get("class_name"))
    if not module.startswith(("keras.", "keras_hub.")) or not isinstance(node.get("config"), dict):
        return None
    try:
        kind = getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None
    return kind if inspect.isclass(kind) else None
