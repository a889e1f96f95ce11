"""Follows values through the graph that TensorFlow traces."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

_WEIGHTED = ("Conv", "DepthwiseConv", "MatMul", "BatchMatMul", "Einsum")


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


def inputs_that_count(function: Callable[..., list[tf.Tensor]], specs: list[Any]) -> list[int]:
    """The places of those that its outputs are computed from."""
    needed: list[int] = []

    def look(*inputs: tf.Tensor) -> None:
        outputs = function(*inputs)
        needed[:] = [at for at, x in enumerate(inputs) if any(leads_to(x, u) for u in outputs)]

    tf.function(look, autograph=False).get_concrete_function(*map(spec_of, specs))
    return needed


def spec_of(symbolic: Any) -> tf.TensorSpec:
    return tf.TensorSpec(symbolic.shape, symbolic.dtype)
