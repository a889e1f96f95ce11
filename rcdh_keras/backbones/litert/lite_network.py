"""Runs LiteRT models, which needs neither TensorFlow nor Keras."""

import functools
import os
import queue
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from rcdh_keras import cores, devices
from rcdh_keras.data.batches import Arrays, joined
from rcdh_keras.data.decoding import pixels
from rcdh_keras.data.decoding.conventions import Size
from rcdh_keras.errors import require_choice
from rcdh_keras.quiet import without_standard_error

LEAST_INT8_SPEED_UP = 1.2  # For less, it is not worth what int8 loses.
_BYTES_FOR_COPIES = 2**29  # Each interpreter holds the weights again.


def is_wanted() -> bool:
    runtime = os.environ.get("RCDH_RUNTIME") or "litert"
    require_choice("RCDH_RUNTIME", runtime, ("litert", "tensorflow"))
    return runtime == "litert"


class LiteNetwork:
    """A model with one input. Any thread may call it, and up to `copies` run at a time."""

    def __init__(self, model: bytes, copies: int = 1, threads: int = 1) -> None:
        from ai_edge_litert.interpreter import Interpreter

        self._new = functools.partial(Interpreter, model_content=model, num_threads=threads)
        self._turns = threading.Semaphore(copies)
        self._idle: queue.LifoQueue[Any] = queue.LifoQueue()
        with without_standard_error():  # The first one announces its kernels.
            self._idle.put(self._runner())

    def __call__(self, inputs: np.ndarray) -> Arrays:
        with self._turns:
            try:
                runner = self._idle.get_nowait()
            except queue.Empty:
                runner = self._runner()
            outputs: Arrays = runner(inputs=np.ascontiguousarray(inputs, np.float32))
            self._idle.put(runner)
        return outputs

    def _runner(self) -> Any:
        interpreter = self._new()
        interpreter.allocate_tensors()
        return interpreter.get_signature_runner()


class LiteBackbone:
    """From photo files to `features`. A core takes a whole photo, which then stays in its cache.

    A model's file is read when the first photo comes.
    """

    def __init__(self, model: bytes | Path, image_size: Size, decoder_version: int) -> None:
        self._loading = threading.Lock()
        self._network = model if isinstance(model, Path) else _shared_out(model)
        self._model, self._decoding = model, (image_size, decoder_version)

    def __call__(self, files: list[bytes]) -> Arrays:
        devices.say_where(None)
        return joined(cores.on_all(self._features, files))

    def recipe(self) -> Callable[[], "LiteBackbone"]:
        """Makes it again in another process."""
        return functools.partial(LiteBackbone, self._model, *self._decoding)

    def _features(self, file: bytes) -> Arrays:
        with self._loading:
            if isinstance(self._network, Path):
                self._network = _shared_out(self._network.read_bytes())
        return self._network(pixels.decode(file, *self._decoding)[None])


def _shared_out(model: bytes) -> LiteNetwork:
    copies = min(max(_BYTES_FOR_COPIES // len(model), 1), cores.count())
    return LiteNetwork(model, copies, cores.count() // copies)
