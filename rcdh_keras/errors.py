"""The errors that a user can mend, and the checks that several packages share."""

import importlib
import math
import numbers
from collections.abc import Iterable
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """A file, flag or argument is wrong. The message names the cause and the mend."""


class PhotoError(InputError):
    """One photo cannot be used. Work on many photos skips it and goes on."""


class UnavailableError(ConnectionError):
    """A server that the work depends on does not answer."""


def require_integer(name: str, value: Any, lowest: int, highest: int | None = None) -> int:
    """Return `value` as an int, or say which argument is out of range."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < lowest or (highest is not None and value > highest):
        bounds = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest}"
        raise InputError(f"`{name}` must be a whole number {bounds}. Received: {name}={value!r}")
    return int(value)


def require_number(name: str, value: Any, lowest: float, highest: float = math.inf) -> float:
    if not (isinstance(value, numbers.Real) and math.isfinite(value)) or not (
        lowest <= float(value) <= highest
    ):
        bounds = f"of at least {lowest}" if highest == math.inf else f"from {lowest} to {highest}"
        raise InputError(f"`{name}` must be a number {bounds}. Received: {name}={value!r}")
    return float(value)


def require_choice(name: str, value: Any, choices: Any) -> None:
    if value not in choices:
        raise InputError(
            f"`{name}` must be one of {', '.join(choices)}. Received: {name}={value!r}"
        )


def require_version(what: object, found: Any, newest: int) -> None:
    """Refuse stored things that a later release wrote."""
    if not isinstance(found, int) or found > newest:
        raise InputError(
            f"{what} has format version {found}, and this release reads up to {newest}. "
            "Upgrade rcdh-keras."
        )


def some(names: Iterable[str], most: int = 8, longest: int = 80) -> str:
    """The first few names, for a message."""
    listed = list(names)
    cut = (name if len(name) <= longest else f"{name[: longest - 3]}..." for name in listed[:most])
    shown = ", ".join(cut)
    return f"{shown} and {len(listed) - most:,} more" if len(listed) > most else shown


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"This needs the `{extra}` extra ({error.name} is missing). "
            f'In the rcdh-keras checkout, run: pip install ".[{extra}]"'
        ) from error
