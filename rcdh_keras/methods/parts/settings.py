"""A method's settings and their defaults. Imports no TensorFlow."""

import dataclasses
import inspect
import json
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, TypeVar, cast, dataclass_transform

from rcdh_keras.errors import InputError, require_number

Value = TypeVar("Value")
_KINDS = {
    "bool": (lambda value: value in (True, False), "true or false"),
    "int": (lambda value: _is_number(value, numbers.Integral), "a whole number"),
    "float": (lambda value: _is_number(value, numbers.Real), "a number"),
}


def by_bits(default: Callable[[int], Value]) -> Value:
    """A setting's default that follows the code length: `by_bits(lambda bits: 0.75 * bits)`."""
    return cast(Value, dataclasses.field(default=default(64), metadata={"by_bits": default}))


@dataclass_transform(frozen_default=True, kw_only_default=True)
class _Fields:
    """Makes each subclass a dataclass."""

    def __init_subclass__(cls) -> None:
        # A dataclass would pass over `epochs = 5`, which has no type, without a word.
        inherited = getattr(cls, "__dataclass_fields__", {})
        types = inspect.get_annotations(cls)
        for name, value in vars(cls).items():
            if not (name.startswith("_") or hasattr(value, "__get__") or name in types):
                default = value.default if isinstance(value, dataclasses.Field) else value
                types[name] = inherited[name].type if name in inherited else type(default)
        cls.__annotations__ = types
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)


class Settings(_Fields):
    """The settings that every method has. A method's own `Settings` class extends this one.

    Each attribute with a default is a setting: a keyword of `HashingModel`, and `--set NAME=VALUE`.
    It holds a number, a text, true, false or None. A saved model keeps its values, so new defaults
    do not reach it.

    Attributes:
        stages: How many stages of the backbone give features.
        look_bits: The length of the look code, or 0 for none.
        epochs: For `rcdh train`, as are the next three.
        batch_size: Photos in a step.
        learning_rate: AdamW's rate at its peak.
        weight_decay: AdamW's decay.
    """

    stages: int = 1
    look_bits: int = 128
    epochs: int = 70
    batch_size: int = 512
    learning_rate: float = 1e-2
    weight_decay: float = 0.2
    # The last epoch is kept whose validation score is within this of the best.
    epoch_tolerance: ClassVar[float] = 0

    @classmethod
    def implied(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Other defaults that the `given` settings bring. A value may be a function of the bits."""
        return {}

    def for_data(self, photos: int, labels: int) -> dict[str, Any]:
        """The defaults that `rcdh train` changes for a training set of this size."""
        # A small set gets smaller batches, or it would see too few steps.
        return {"batch_size": min(self.batch_size, max(photos // 16, 64))}

    def check(self) -> None:
        """Raise `InputError` for a value that the method cannot follow. Types are checked first."""
        self.require_at_least(1, "stages", "epochs", "batch_size")
        self.require_at_least(0, "look_bits", "learning_rate", "weight_decay")

    def unread(self) -> set[str]:
        """The settings that have no effect, given the values of the others."""
        return set()

    def require_at_least(self, lowest: float, *names: str) -> None:
        """For `check`."""
        for name in names:
            require_number(name, getattr(self, name), lowest)

    def in_use(self) -> dict[str, Any]:
        """The names and values of the settings that the method reads."""
        return {name: getattr(self, name) for name in self.names() if name not in self.unread()}

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]

    @classmethod
    def of(cls, bits: int, given: Mapping[str, Any]) -> Self:
        """The checked settings for a code length. Names that are not its own are passed over."""
        fields = dataclasses.fields(cls)
        defaults = {f.name: f.metadata["by_bits"] for f in fields if f.metadata}
        defaults |= cls.implied(given)
        values = {name: to(bits) if callable(to) else to for name, to in defaults.items()}
        settings = cls(**values | {name: given[name] for name in cls.names() if name in given})
        for field in fields:
            _require_type(field.name, getattr(settings, field.name), field.type)
        settings.check()
        return settings


def parse_setting(text: str) -> tuple[str, Any]:
    """`"gamma=8"` -> `("gamma", 8)`."""
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"Write a setting as NAME=VALUE. Received: {text!r}")
    try:
        return name.replace("-", "_"), json.loads(value.lower())
    except ValueError:
        return name.replace("-", "_"), value


def _require_type(name: str, value: Any, kind: Any) -> None:
    fits, words = _KINDS.get(
        str(getattr(kind, "__name__", kind)),
        (_can_be_saved, "a number, a text, true, false or None"),
    )
    if not fits(value):
        raise InputError(f"`{name}` must be {words}. Received: {name}={value!r}")


def _is_number(value: Any, kind: type) -> bool:
    return (
        isinstance(value, kind) and not isinstance(value, bool) and math.isfinite(cast(Any, value))
    )


def _can_be_saved(value: Any) -> bool:
    return isinstance(value, numbers.Real | str | None)
