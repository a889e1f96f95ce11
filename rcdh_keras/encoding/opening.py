"""Chooses an encoder by what its address points at."""

import importlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rcdh_keras.data.decoding.conventions import Size
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.encoding.saved import holds_a_model, load_model
from rcdh_keras.errors import InputError

if TYPE_CHECKING:
    import keras

# The files in `runtimes/`. Each is imported and asked in turn, until its `open_address` gives an
# encoder. The last two import a back end, and take any path between them.
RUNTIMES = ("tf_serving", "pretrained", "litert", "keras_model", "saved_model")


def open_encoder(
    address: "str | os.PathLike[str] | keras.Model",
    *,
    pixel_range: tuple[float, float] | None = None,
    image_size: Size | None = None,
) -> Encoder:
    """Open a run folder, a `.keras` file, an export (its highest version) or TF Serving.

    An export runs on LiteRT if it holds such models, unless TensorFlow has a GPU or
    `RCDH_RUNTIME` is `tensorflow`.
    TF Serving is `grpc://HOST:8500/NAME` or `http://HOST:8501/v1/models/NAME`; `grpcs` and
    `https` use TLS, and `/versions/N` at the end pins a version.

    `"siglip2_base"` is that pretrained model as it is, for `encode_text` and `image_vector`. Its
    relatives open by their folders or their names on the hub.

    A Keras model in memory gives the encoder that its export would be now, with the same id.
    Later training does not reach that encoder. `pixel_range` and `image_size` are as for `export`.
    """
    if not isinstance(address, str | os.PathLike):
        return _of_model(address, pixel_range, image_size)
    address = os.fspath(address)
    if pixel_range is not None or image_size is not None:
        if not holds_a_model(Path(address)):
            raise InputError(
                f"`pixel_range` and `image_size` are for a model, and {address} holds none."
            )
        # It gets no location, since the file alone would not open as this encoder.
        return _of_model(load_model(Path(address)), pixel_range, image_size)
    for name in RUNTIMES:
        if name == "keras_model" and not os.path.exists(address):
            break
        runtime = importlib.import_module(f"{__package__}.runtimes.{name}")
        if isinstance(encoder := runtime.open_address(address), Encoder):
            return encoder
    raise FileNotFoundError(
        f"{address} does not exist. Give a run folder, an export, a TF Serving address or "
        "siglip2_base."
    )


def open_with_cache(address: str | os.PathLike[str]) -> Encoder:
    """As `open_encoder`, but a `HashingModel` takes its features from the cache."""
    if not holds_a_model(path := Path(address)):
        return open_encoder(address)
    from rcdh_keras.encoding.runtimes import keras_model, live_model  # They import Keras.
    from rcdh_keras.models.hashing_model import HashingModel

    if not isinstance(model := load_model(path), HashingModel):
        return keras_model.of_model(model, path)
    model.trainable = False  # So that the features of a fine-tuned backbone are cached too.
    return live_model.of_model(model, os.fspath(address))


def _of_model(model: "keras.Model", pixel_range: Any, image_size: Any) -> Encoder:
    from rcdh_keras.encoding.network import network_of
    from rcdh_keras.encoding.runtimes import keras_model  # Imports Keras.

    return keras_model.of_model(network_of(model, pixel_range, image_size))
