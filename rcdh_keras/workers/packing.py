"""Pickles what a worker is to use. A large part travels as its `recipe`, and is made once there."""

import io
from typing import Any

import cloudpickle

from rcdh_keras.workers import worker


def packed(tool: Any) -> bytes:
    _Pickler(file := io.BytesIO()).dump(tool)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if not callable(getattr(type(value), "recipe", None)):
            return super().reducer_override(value)
        return worker.loaded_once, (cloudpickle.dumps(value.recipe()),)
