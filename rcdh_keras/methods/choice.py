"""From a method's name and the settings that a user gave, to its class and all of its settings."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from rcdh_keras.errors import InputError
from rcdh_keras.methods import registry
from rcdh_keras.methods.parts import shared_settings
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
    kind = shared_settings.with_main(registry.find(name), given)
    for key in sorted(given.keys() - {*kind.Settings.names(), *shared_settings.SHARED}):
        if not any(key in registry.find(other).Settings.names() for other in registry.names()):
            raise InputError(
                f"{key!r} is not a setting of {kind.name}. Its settings: "
                f"{', '.join(kind.Settings.names())}"
            )
    settings = kind.Settings.of(bits, given)
    read = list(settings.in_use())
    if shared_settings.had_them(kind):
        read.append("main")
    if not kind.plugin:
        shared_settings.add_attributes(settings, kind, given)
    return Choice(kind, settings, tuple(key for key in given if key not in read))


def stored_settings(name: str, bits: int, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Those that the method reads, of a file from a release that wrote down all 31."""
    in_use = choose(name, bits, stored).settings.in_use()
    return {key: value for key, value in stored.items() if key in in_use}


def require_method(name: str, plugin: str | None) -> None:
    """For a stored model, which names the plugin that it was made with but never loads it."""
    if plugin and name not in registry.names():
        raise InputError(
            f"This model needs the method {name!r} from the plugin {plugin}, which is not loaded. "
            "Put `--plugin FILE` before the command (rcdh --plugin FILE export ...), or in Python "
            "import that file first."
        )
