"""Converts a part of a model to a LiteRT model.

The converter holds what it is given many times over. So a large network goes through it piece by
piece, and the result is kept in the cache.
"""

import contextlib
import functools
import io
import re
import tempfile
import warnings
from collections.abc import Callable, Iterable
from typing import IO, Any

import keras
import numpy as np
import tensorflow as tf
import xxhash

from rcdh_keras import cache, storage
from rcdh_keras.backbones.freezing import (
    freeze,
    is_large,
    size_in_bytes,
    weights_read,
)
from rcdh_keras.backbones.graph_hash import graph_hash
from rcdh_keras.backbones.litert import graph_pieces
from rcdh_keras.backbones.litert.graph_pieces import Piece
from rcdh_keras.backbones.litert.lite_joining import JoinedModel
from rcdh_keras.memory import release_memory
from rcdh_keras.progress import progress_bar
from rcdh_keras.quiet import without_standard_error

_BYTES_A_PIECE, _MOST_BYTES_AT_ONCE = 10_000_000, 600_000_000
Samples = Iterable[dict[str, Any]]


class NotConvertibleError(Exception):
    """LiteRT lacks an operation, or computes something else."""


def converted(
    model: keras.Model,
    call: Callable[[tf.Tensor], Any],
    shape: list[int | None],
    calibration: Iterable[np.ndarray] | None = None,
    with_backbone: bool = True,
    dynamic_range: bool = False,
) -> bytes:
    """`call`, which uses `model`, as a model with one input of this shape."""
    unused = set(map(id, () if with_backbone or not model.backbone else model.backbone.variables))
    variables = [variable for variable in model.variables if id(variable) not in unused]
    spec = tf.TensorSpec(shape, name="inputs")
    if is_large(variables):
        traced = freeze(model, call, spec, variables, apart=True)
        if len(graph_pieces.pieces_of(traced, _BYTES_A_PIECE)) > 1:
            write = functools.partial(write_in_pieces, traced, calibration, dynamic_range)
            if calibration is None:
                return cache.converted(_key(traced, dynamic_range), model.name, write).read_bytes()
            write(content := io.BytesIO())
            return content.getvalue()
    if size_in_bytes(variables) > _MOST_BYTES_AT_ONCE:
        raise NotConvertibleError("it is too large to convert at once, and cannot be cut")
    samples = None if calibration is None else ({"inputs": one[None]} for one in calibration)
    return _at_once(freeze(model, call, spec, variables), samples, dynamic_range)


def write_in_pieces(
    traced: Any, calibration: Iterable[np.ndarray] | None, dynamic_range: bool, file: IO[bytes]
) -> None:
    """`traced` is from `freeze(apart=True)`, and gives a dict."""
    # In int8, the convolution that reads the pixels would do more harm than all the rest.
    exact_first = dynamic_range and any(op.type == "Conv2D" for op in traced.graph.get_operations())
    pieces = graph_pieces.pieces_of(traced, _BYTES_A_PIECE, exact_first)
    source = traced.inputs[0].name
    known = [] if calibration is None else [{source: one[None]} for one in calibration]
    storage.cache_folder().mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryFile(dir=storage.cache_folder()) as weights,  # /tmp may be memory.
        progress_bar("Converting for LiteRT", len(pieces), "pieces") as advance,
    ):
        joined = JoinedModel(weights)
        for at, piece in enumerate(pieces):
            in_int8 = dynamic_range and not (exact_first and at == 0 and len(pieces) > 1)
            function = graph_pieces.function_of(traced, piece, rotated=in_int8)
            samples = [_inputs_of(piece, values) for values in known]
            joined.add(_at_once(function, samples or None, in_int8), *piece)
            _step(known, function, piece, pieces[at + 1 :])
            del function
            release_memory()
            advance(1)
        outputs = {key: tensor.name for key, tensor in traced.structured_outputs.items()}
        joined.write(file, source, outputs)


def _inputs_of(piece: Piece, values: dict[str, Any]) -> dict[str, Any]:
    return {f"x{at}": values[name] for at, name in enumerate(piece.inputs)}


def _step(known: list[dict[str, Any]], function: Any, piece: Piece, later: list[Piece]) -> None:
    """Move each calibration photo's tensors past the piece."""
    needed = {name for one in later for name in one.inputs}
    for row, values in enumerate(known):
        found = function(**_inputs_of(piece, values))
        values |= {name: found[f"y{at}"].numpy() for at, name in enumerate(piece.outputs)}
        known[row] = {name: values[name] for name in needed & values.keys()}


def _key(traced: Any, dynamic_range: bool) -> str:
    settings = sorted(traced.structured_outputs), dynamic_range, tf.__version__
    digest = xxhash.xxh3_128(repr((graph_hash(traced), settings)).encode())
    for variable in weights_read(traced).values():
        digest.update(variable.numpy().tobytes())
    return digest.hexdigest()


def _at_once(function: Any, samples: Samples | None, dynamic_range: bool) -> bytes:
    try:
        with (
            without_standard_error(),
            contextlib.redirect_stdout(io.StringIO()),
            warnings.catch_warnings(action="ignore"),
        ):
            converter = tf.lite.TFLiteConverter.from_concrete_functions([function], tf.Module())
            if samples is not None or dynamic_range:
                converter.optimizations = [tf.lite.Optimize.DEFAULT]
            if samples is not None:
                converter.representative_dataset = functools.partial(iter, list(samples))
            return bytes(converter.convert())
    except Exception as error:  # The converter's own class of errors is private.
        lacking = re.search(r"TF Select ops: (.*)|Custom ops: (.*)", str(error))
        cause = f"it lacks {lacking[1] or lacking[2]}" if lacking else str(error)[:200]
        raise NotConvertibleError(cause) from error
