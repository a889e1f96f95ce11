"""Looks inside a user's model while TensorFlow traces it."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import keras
import tensorflow as tf

_WEIGHTED = ("Conv", "DepthwiseConv", "MatMul", "BatchMatMul", "Einsum")


class LayerCall(NamedTuple):
    layer: keras.Layer
    arguments: Any
    outputs: list[Any]


@contextlib.contextmanager
def calls_of(layers: Iterable[keras.Layer]) -> Iterator[list[LayerCall]]:
    """Yield a list that gets each call of these layers when it returns."""
    calls: list[LayerCall] = []
    before = {layer: vars(layer).get("call") for layer in layers}

    def noting(layer: keras.Layer, call: Callable[..., Any]) -> Callable[..., Any]:
        def noted(*args: Any, **kwargs: Any) -> Any:
            outputs = call(*args, **kwargs)
            calls.append(LayerCall(layer, (args, kwargs), keras.tree.flatten(outputs)))
            return outputs

        return noted

    for layer in before:
        vars(layer)["call"] = noting(layer, layer.call)
    try:
        yield calls
    finally:
        for layer, call in before.items():
            del vars(layer)["call"]
            if call:
                vars(layer)["call"] = call


def has_weights(operation: tf.Operation) -> bool:
    """Whether it is a convolution or a matrix product."""
    return bool(operation.type.startswith(_WEIGHTED))


def reached_from(
    start: tf.Tensor, stops: Callable[[tf.Operation], bool] = lambda _: False
) -> list[tf.Tensor]:
    """`start` and what is computed from its values, short of the operations that it `stops` at."""
    found, waiting = {start.name: start}, [start]
    while waiting:
        for operation in waiting.pop().consumers():
            if not (stops(operation) or operation.type in ("Shape", "Size", "Rank")):
                new = [tensor for tensor in operation.outputs if tensor.name not in found]
                found |= {tensor.name: tensor for tensor in new}
                waiting += new
    return list(found.values())


def leads_to(
    start: tf.Tensor, end: tf.Tensor, stops: Callable[[tf.Operation], bool] = lambda _: False
) -> bool:
    return any(tensor is end for tensor in reached_from(start, stops))
