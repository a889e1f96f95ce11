"""The hashing methods, one class in one file each, and the base classes for your own.

Names are imported on first use, so that listing the methods does not load TensorFlow.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rcdh_keras.methods.parts.settings import Settings, by_bits
from rcdh_keras.methods.registry import find, load_plugin, names, register

if TYPE_CHECKING:
    from rcdh_keras.methods.parts.closed_form_method import ClosedFormMethod
    from rcdh_keras.methods.parts.head_method import HeadMethod
    from rcdh_keras.methods.parts.method import Method

__all__ = [
    "ClosedFormMethod",
    "HeadMethod",
    "Method",
    "Settings",
    "by_bits",
    "find",
    "load_plugin",
    "names",
    "register",
]

_HOMES = {"ClosedFormMethod": "closed_form_method", "HeadMethod": "head_method", "Method": "method"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.parts.{_HOMES[name]}"), name)
