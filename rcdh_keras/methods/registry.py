"""Finds a method's class by its name. Listing the names imports no TensorFlow."""

import importlib
import os
import re
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from rcdh_keras.errors import InputError
from rcdh_keras.methods.parts.plugin import Plugin
from rcdh_keras.methods.parts.settings import Settings

if TYPE_CHECKING:
    from rcdh_keras.methods.parts.method import Method

# Each method's name and its file in this folder, in the order of the tables.
BUILT_IN = {
    "c-rcdh": "c_rcdh",
    "listwise": "listwise",
    "listwise-dual": "listwise",
    "label-first": "label_first",
    "rcdh": "ablations",
    "rcdh-norm": "ablations",
    "rcdh-interval": "ablations",
    "c-rcdh-r": "ablations",
    "c-rcdh-cla": "ablations",
    "c-rcdh-clu": "ablations",
    "c-rcdh-r+cla": "ablations",
    "c-rcdh-r+clu": "ablations",
    "c-rcdh-nq": "ablations",
    "dpsh": "dpsh",
    "dtsh": "dtsh",
    "dsrh": "dsrh",
    "isdh": "isdh",
    "dsph": "dsph",
    "mdsh": "mdsh",
    "csq": "csq",
    "hyp2": "hyp2",
    "orthohash": "orthohash",
    "lsh": "closed_form",
    "pca-h": "closed_form",
    "pca-itq": "closed_form",
    "cca-itq": "closed_form",
}
_registered: dict[str, type["Method"]] = {}
Kind = TypeVar("Kind", bound=type["Method"])


def register(name: str, tables: Sequence[str] = ()) -> Callable[[Kind], Kind]:
    """A class decorator that makes a `Method` known as `method=name` and `--method name`.

    Args:
        name: Letters, digits, `-` and `+`. Case does not count, and `_` stands for `-`.
        tables: The tables of `rcdh benchmark` that have a row for it, each with any settings after
            a colon, such as `"standard:stages=4"`.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[a-z0-9][a-z0-9+-]*", key := spelled(name)):
        raise InputError(
            'Give the method a name of letters, digits, - and +, as in @register("mine"). '
            f"Received: {name!r}"
        )

    def registered(kind: Kind) -> Kind:
        from rcdh_keras.methods.parts.method import Method  # Imports TensorFlow.

        if not (isinstance(kind, type) and issubclass(kind, Method)):
            raise InputError(
                f"A method must extend rk.methods.HeadMethod or another Method. Received: {kind!r}"
            )
        plugin = Plugin.of(kind)
        if plugin and key in BUILT_IN:
            raise InputError(f"{key} is a built-in method. Give yours another name.")
        earlier = _registered[key].plugin if key in _registered else None
        if plugin and earlier and earlier.name != plugin.name:
            warnings.warn(f"{plugin.name} replaces the {key} of {earlier.name}.", stacklevel=2)
        kind.name, kind.tables, kind.plugin = key, tuple(tables), plugin
        _registered[key] = kind
        return kind

    return registered


def names() -> list[str]:
    """The names of the built-in methods, and then of those that were registered."""
    return list(BUILT_IN | _registered)


def find(name: str) -> type["Method"]:
    """The class of the method with this name."""
    key = method_name(name)
    if key not in _registered:
        importlib.import_module(f"{__package__}.{BUILT_IN[key]}")
    return _registered[key]


def load_plugin(file: str | os.PathLike[str]) -> None:
    """Run a Python file, so that the methods in it register themselves, as `--plugin` does."""
    path = Path(file).resolve()
    if not path.is_file():
        raise InputError(f"--plugin: {file} is not a file. Give the path of your method's code.")
    module = ModuleType("rcdh_plugin_" + re.sub(r"\W", "_", path.stem))
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))


def spelled(name: str) -> str:
    """As the list spells it, so that the paper's `C-RCDH_R+Cla` is understood."""
    return str(name).lower().replace("_", "-")


def method_name(name: str) -> str:
    """`spelled`, or an error if no method has the name."""
    if spelled(name) not in names():
        raise unknown_method(name, names())
    return spelled(name)


def unknown_method(name: str, known: Sequence[str]) -> InputError:
    return InputError(
        f"`method` must be one of {', '.join(known)}. Received: method={name!r}. For a method of "
        "your own, start with `rcdh --plugin FILE`, or import its file first."
    )


# From a method's name and the settings that a user gave, to its class and all of its settings.


class Choice(NamedTuple):
    kind: type["Method"]
    settings: Settings
    unread: tuple[str, ...]  # The given settings that have no effect.

    def warn_of_unread(self, stacklevel: int = 2) -> None:
        for name in self.unread:
            why = " with its other settings" if name in self.settings.names() else ""
            warnings.warn(
                f"{self.kind.name} does not read `{name}`{why}, so it has no effect. It reads: "
                f"{', '.join(self.settings.in_use())}.",
                stacklevel=stacklevel + 1,
            )


def choose(name: str, bits: int, given: Mapping[str, Any]) -> Choice:
    """A setting that no method has is refused, since it is likely to be misspelled."""
    kind = find(name)
    for key in sorted(given.keys() - kind.Settings.names()):
        if not any(key in find(other).Settings.names() for other in names()):
            raise InputError(
                f"{key!r} is not a setting of {kind.name}. Its settings: "
                f"{', '.join(kind.Settings.names())}"
            )
    settings = kind.Settings.of(bits, given)
    return Choice(kind, settings, tuple(key for key in given if key not in settings.in_use()))


def as_stored(name: str, bits: int, stored: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """The method and the settings that a stored model or run stands for.

    Version 1 wrote down the settings of all methods. Up to version 4, the setting `main` could give
    a method the loss of another, which is then that other method with these settings.
    """
    kind = find(name)
    if (main := stored.get("main", kind.main)) != kind.main:
        kind = next(one for one in map(find, BUILT_IN) if one.main == main)
    in_use = kind.Settings.of(bits, stored).in_use()
    return kind.name, {key: value for key, value in stored.items() if key in in_use}


def require_method(name: str, plugin: str | None) -> None:
    """For a stored model, which names the plugin that it was made with but never loads it."""
    if plugin and name not in names():
        raise InputError(
            f"This model needs the method {name!r} from the plugin {plugin}, which is not loaded. "
            "Put `--plugin FILE` before the command (rcdh --plugin FILE export ...), or in Python "
            "import that file first."
        )
