"""Keeps the promises of the releases in which all methods but one shared a set of 31 settings."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from rcdh_keras.errors import InputError
from rcdh_keras.methods import registry
from rcdh_keras.methods.parts.settings import Settings

if TYPE_CHECKING:
    from rcdh_keras.methods.parts.method import Method

# Beside those of `Settings`, with the values that a method had if it did not choose its own.
SHARED: dict[str, Any] = {
    "main": "rank",
    "classification_weight": 0,
    "clustering_weight": 0,
    "quantization_weight": 0,
    "label_weight": 0,
    "list_size": 1,
    "memory_size": 0,
    "gamma": 16,
    "intervals": "overlapping",
    "normalize": True,
    "alpha": 0.5,
    "relevance": "overlap",
    "temperature": 8,
    "focus": 3,
    "margin": 0.5,
    "head": "tanh",
    "dual": False,
    "hidden_units": 1024,
    "dropout": 0.2,
    "hidden_dropout": 0,
    "stored_dropout": 0.1,
    "stored_hidden_dropout": 0,
    "first_sharpness": 2,
    "last_sharpness": 2,
    "equal_length": False,
}


def had_them(kind: type["Method"]) -> bool:
    return not (kind.plugin or kind.predicts_labels)


def with_main(kind: type["Method"], given: Mapping[str, Any]) -> type["Method"]:
    """The setting `main` gives a method the loss or the closed form of another."""
    if not had_them(kind) or (main := given.get("main", kind.main)) == kind.main:
        return kind
    others = list(filter(had_them, map(registry.find, registry.BUILT_IN)))
    other = next((other for other in others if other.main == main), None)
    if other is None:
        known = ", ".join(dict.fromkeys(other.main for other in others if other.main))
        raise InputError(f"`main` must be one of {known}. Received: main={main!r}")
    defaults = SHARED | {
        field.name: dataclasses.field(default=field.default, metadata=field.metadata)
        for field in dataclasses.fields(kind.Settings)
    }
    own = {name: defaults[name] for name in other.Settings.names()} | {"main": main}
    members = {"Settings": type("Settings", (other.Settings,), own), "name": kind.name}
    return type(other.__name__, (other,), members)


def add_attributes(settings: Settings, kind: type["Method"], given: Mapping[str, Any]) -> None:
    """So that a program can still read any of them from `model.settings`."""
    former = {name: given.get(name, value) for name, value in SHARED.items() if had_them(kind)}
    for name, value in (former | {"main": kind.main, "closed_form": kind.closed_form}).items():
        vars(settings).setdefault(name, value)
