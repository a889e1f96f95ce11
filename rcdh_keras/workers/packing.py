"""Turns a tool into bytes for the workers.

An encoder in it travels as its address, and a network as its `recipe`. A worker loads each once.
"""

import functools
import io
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle

from rcdh_keras.data.decoding.photo_files import blank_photo
from rcdh_keras.errors import InputError
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.serving.address import open_encoder
from rcdh_keras.serving.pretrained import PretrainedEncoder
from rcdh_keras.workers import worker


def packed(tool: Any) -> bytes:
    _Pickler(file := io.BytesIO()).dump(tool)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Encoder):
            recipe: Any = functools.partial(_proven, _opener(value), value.id)
        elif callable(getattr(type(value), "recipe", None)):
            recipe = value.recipe()
        else:
            return super().reducer_override(value)
        return worker.loaded_once, (cloudpickle.dumps(recipe),)


def _opener(encoder: Encoder) -> Callable[[], Encoder]:
    if isinstance(encoder, PretrainedEncoder):  # Each CPU would choose its own form.
        return functools.partial(PretrainedEncoder, encoder.location, encoder.in_int8())
    if not type(encoder).__module__.startswith("rcdh_keras."):  # A program's own class.
        try:
            return functools.partial(pickle.loads, cloudpickle.dumps(encoder))
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"Workers get a {type(encoder).__name__} by pickling, which failed ({error}). "
                "Give that class a `__reduce__` that opens it again."
            ) from None
    if not encoder.location:
        raise InputError(
            "Workers cannot open a model that is only in memory. Export it with `rk.export` to a "
            "folder that they see, and open that."
        )
    return functools.partial(open_encoder, encoder.location)


def _proven(opener: Callable[[], Encoder], id: str) -> Encoder:
    if (encoder := opener().as_recorded(id)).id != id:
        raise InputError(
            f"it finds encoder {encoder.id[:12]} at {encoder.location}, and the driver {id[:12]}"
        )
    encoder.run([blank_photo()])  # Some load their network only now.
    return encoder
