"""From a method's name and the settings that a user gave, to its class and all of its settings."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from rcdh_keras.errors import InputError
from rcdh_keras.methods import registry
from rcdh_keras.methods.parts.settings import Settings

if TYPE_CHECKING:
    from rcdh_keras.methods.parts.method import Method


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
    kind = registry.find(name)
    for key in sorted(given.keys() - kind.Settings.names()):
        if not any(key in registry.find(other).Settings.names() for other in registry.names()):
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
    kind = registry.find(name)
    if (main := stored.get("main", kind.main)) != kind.main:
        kind = next(one for one in map(registry.find, registry.BUILT_IN) if one.main == main)
    in_use = kind.Settings.of(bits, stored).in_use()
    return kind.name, {key: value for key, value in stored.items() if key in in_use}


def require_method(name: str, plugin: str | None) -> None:
    """For a stored model, which names the plugin that it was made with but never loads it."""
    if plugin and name not in registry.names():
        raise InputError(
            f"This model needs the method {name!r} from the plugin {plugin}, which is not loaded. "
            "Put `--plugin FILE` before the command (rcdh --plugin FILE export ...), or in Python "
            "import that file first."
        )
