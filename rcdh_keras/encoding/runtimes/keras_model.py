"""Runs a Keras model as its export would, on any back end and on the GPU."""

import functools
import importlib.util
from collections.abc import Callable
from pathlib import Path

import keras
import numpy as np

from rcdh_keras import backend, devices
from rcdh_keras.backbones.litert import converted_towers
from rcdh_keras.backbones.litert.text_encoder import TextEncoder
from rcdh_keras.codes import packed
from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.decoding import pixels
from rcdh_keras.encoding import exports
from rcdh_keras.encoding.encoder import Encoder, Rows, Runtime
from rcdh_keras.encoding.network import Network, info_of, network_of
from rcdh_keras.encoding.saved import load_model
from rcdh_keras.errors import InputError
from rcdh_keras.models import runner


def open_address(address: str) -> Encoder | None:
    """A run folder or a `.keras` file."""
    if not exports.find(path := Path(address)):
        return of_model(load_model(path), path)
    if not importlib.util.find_spec("tensorflow"):
        raise InputError(
            f"{path} has no LiteRT model to run, and TensorFlow is not installed. Install it, or "
            "give the run folder or the .keras file."
        )
    return None


def of_model(model: keras.Model | Network, file: Path | None = None) -> Encoder:
    network, place = network_of(model), file and file.resolve()

    def text() -> TextEncoder:
        assert network.text
        return converted_towers.text_encoder(network.text)

    opener = functools.partial(_reopened, place) if place else None
    runtime: Runtime
    if devices.runs_on_keras() and network.head:
        runtime = KerasModel(network, text, opener)
    else:
        from rcdh_keras.encoding import graph
        from rcdh_keras.encoding.runtimes.saved_model import SavedModel

        runtime = SavedModel(graph.signatures(network), text, opener, place)
    encoder = exports.encoder_of(info_of(network), runtime, file or "")
    encoder.roles = network.roles
    return encoder


def _reopened(file: Path) -> Encoder:
    return of_model(load_model(file), file)


class KerasModel(Runtime):
    """With the weights that the model has now."""

    def __init__(
        self,
        network: Network,
        text: Callable[[], TextEncoder],
        opener: Callable[[], Encoder] | None,
    ) -> None:
        self._network, self._text, self._opener = network, text, opener
        model, trunk = network.model, network.trunk
        weights = backend.snapshot(model)
        with_maps = functools.partial(network.relaxed, with_maps=True)
        self._runners = {
            "serving_default": runner.Runner(network.relaxed, model, trunk, weights),
            "label_maps": runner.Runner(with_maps, model, trunk, weights),
        }
        if network.labels:
            self._runners["labels"] = runner.Runner(network.labels, model, None, weights)

    def run(self, signature: str, rows: Rows) -> Arrays:
        if not isinstance(rows, np.ndarray):
            rows = pixels.decode_batch(
                rows, self._network.image_size, self._network.decoder_version
            )
        found = self._runners[signature](rows)
        if signature == "label_maps":
            return {name: found[name] for name in ("label_scores", "label_maps")}
        return packed(found)

    def text_tower(self) -> TextEncoder:
        return self._text()

    def opener(self) -> Callable[[], Encoder] | None:
        return self._opener
