"""Methods as records of settings, and the functions that took such a record."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from rcdh_keras.methods import Settings, find, registry
from rcdh_keras.methods.choice import choose
from rcdh_keras.methods.label_first import LabelFirst as _LabelFirst
from rcdh_keras.methods.parts.shared_settings import SHARED, had_them


def _settings(record: Any) -> Settings:
    return choose(_name_of(record), 64, vars(record)).settings


def _name_of(record: Any) -> str:
    return _LabelFirst.name if hasattr(record, "code_steps") else next(iter(registry.BUILT_IN))


def _record(name: str, defaults: Mapping[str, Any]) -> Any:
    usual = dataclasses.asdict(Settings())
    own = [(key, Any, value) for key, value in defaults.items() if key not in usual]
    shared = [(key, Any, dataclasses.field(default=usual[key], kw_only=True)) for key in usual]
    members = {
        "__module__": __name__,
        "closed_form": property(lambda record: getattr(record, "main", None) in CLOSED_FORMS),
        "for_data": lambda self, photos, labels: _settings(self).for_data(photos, labels),
        "check": lambda self, name: _settings(self).check(),
    }
    return dataclasses.make_dataclass(name, own + shared, namespace=members, frozen=True)


def _row(name: str) -> dict[str, Any]:
    kind = find(name)
    fields = dataclasses.fields(kind.Settings)
    row = {field.name: field.metadata.get("by_bits", field.default) for field in fields}
    return row | ({"main": kind.main} if had_them(kind) else {})


Method = _record("Method", SHARED)
LabelFirst = _record("LabelFirst", dataclasses.asdict(_LabelFirst.Settings()))
METHODS = {name: _row(name) for name in registry.BUILT_IN}
CLOSED_FORMS = tuple(name for name in METHODS if find(name).closed_form)
DEEP_BASELINES = tuple(
    name for name in METHODS if "baselines" in find(name).tables and name not in CLOSED_FORMS
)


def settings_of(name: str) -> tuple[str, ...]:
    kind = find(name)
    return tuple(dict.fromkeys([*kind.Settings.names(), *(SHARED if had_them(kind) else ())]))


SETTINGS = tuple(dict.fromkeys(setting for name in METHODS for setting in settings_of(name)))


def resolve(name: str, bits: int, **overrides: Any) -> Any:
    chosen = choose(name, bits, overrides)
    chosen.warn_of_unread()
    if chosen.kind.plugin:
        return chosen.settings
    record = Method if had_them(chosen.kind) else LabelFirst
    return record(**{key: getattr(chosen.settings, key) for key in settings_of(name)})


def scheme_for(settings: Any, bits: int, num_labels: int, dtype: Any) -> Any:
    name = _name_of(settings)
    chosen = choose(name, bits, {key: getattr(settings, key) for key in settings_of(name)})
    return chosen.kind(chosen.settings, bits, num_labels, dtype)


def DirectScheme(method: Any, bits: int, num_labels: int, dtype: Any) -> Any:
    return scheme_for(method, bits, num_labels, dtype)


def ProjectedScheme(method: Any, bits: int) -> Any:
    return scheme_for(method, bits, 1, None)


def Objective(method: Any, bits: int, num_labels: int) -> Any:
    return scheme_for(method, bits, num_labels, None).objective


def fit_projection(
    name: str, features: np.ndarray, labels: np.ndarray, bits: int, seed: int
) -> Any:
    return ProjectedScheme(Method(name), bits).kernel_and_bias(features, labels, seed)
