"""Cuts a traced network into pieces with few weights each, whatever its layers are."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy.linalg import hadamard

from rcdh_keras.backbones.freezing import weights_read

_CONTROL_FLOW = {"Case", "If", "StatelessCase", "StatelessIf", "StatelessWhile", "While"}
_ROTATED_AT_ONCE = 64


class Piece(NamedTuple):
    """Both lists name tensors of the whole graph."""

    inputs: list[str]
    outputs: list[str]


def pieces_of(traced: Any, most_bytes: int, first_alone: bool = False) -> list[Piece]:
    """`traced` is from `freeze(apart=True)`. One piece, if it has branches or loops.

    A cut lies just before a product with weights, where a converter has nothing to fuse.

    Args:
        first_alone: The first piece holds only the first product.
    """
    weights, source = weights_read(traced), traced.inputs[0]
    ends = [tensor.name for tensor in traced.outputs]
    library = traced.graph.as_graph_def().library.function
    kinds = {node.op for function in library for node in function.node_def}
    needed = set(_ancestors(traced.outputs, {source.name, *weights}))
    if _CONTROL_FLOW & (kinds | {operation.type for operation in needed}):
        return [Piece([source.name], ends)]
    made, steps = {source.name: source}, []
    for operation in traced.graph.get_operations():
        if operation in needed and any(tensor.name in made for tensor in operation.inputs):
            made |= {tensor.name: tensor for tensor in operation.outputs}
            steps.append(operation)
    last_use = {tensor.name: at for at, step in enumerate(steps) for tensor in step.inputs}
    last_use |= dict.fromkeys(ends, len(steps))
    groups: list[list[tf.Operation]] = [[]]
    held, live = 0, {source.name}
    for at, step in enumerate(steps):
        fixed = [tensor for tensor in step.inputs if tensor.name not in made]
        read = fixed + [x for part in _ancestors(fixed, set(weights)) for x in part.inputs]
        kernels = [x for x in read if x.name in weights and len(x.shape) > 1]
        size = sum(x.shape.num_elements() * x.dtype.size for x in kernels)
        live = {name for name in live if last_use.get(name, -1) >= at}
        is_full = held + size > most_bytes or (first_alone and len(groups) == 1)
        if held and size and is_full and all(_is_plain(made[name]) for name in live):
            groups.append([])
            held = 0
        groups[-1].append(step)
        held += size
        live |= {tensor.name for tensor in step.outputs}
    inputs = [_taken_by(group, made) for group in groups]
    wanted = {*ends, *(name for names in inputs for name in names)}
    return [
        Piece(names, [x.name for step in group for x in step.outputs if x.name in wanted])
        for group, names in zip(groups, inputs, strict=True)
    ]


def function_of(traced: Any, piece: Piece, rotated: bool = False) -> Any:
    """The piece alone, with its weights as constants. Its tensors are named by their places.

    Args:
        rotated: Rotate both sides of each product with weights, which leaves its value as it is.
            A few large inputs or weights would otherwise take up the whole range of int8.
    """
    graph, weights = traced.graph, weights_read(traced)
    outputs = list(map(graph.get_tensor_by_name, piece.outputs))
    kept = set(_ancestors(outputs, {*piece.inputs, *weights}))
    part = tf.compat.v1.GraphDef(library=graph.as_graph_def().library)
    used = {tensor.name for operation in kept for tensor in operation.inputs}
    values = {name: weights[name].numpy() for name in weights if name in used}
    for operation in filter(kept.__contains__, graph.get_operations()):
        node = part.node.add()
        node.CopyFrom(operation.node_def)
        node.input[:] = [tensor.name for tensor in operation.inputs]  # Without control inputs.
        if rotated and (kernel := _kernel_of(operation, values)) is not None:
            _rotate(part, node, kernel)

    def run(**inputs: tf.Tensor) -> dict[str, tf.Tensor]:
        given = {name: inputs[f"x{at}"] for at, name in enumerate(piece.inputs)}
        given |= {name: tf.constant(value) for name, value in values.items()}
        found = tf.graph_util.import_graph_def(part, given, piece.outputs, name="piece")
        return {f"y{at}": tensor for at, tensor in enumerate(found)}

    specs = {
        f"x{at}": tf.TensorSpec(graph.get_tensor_by_name(name).shape, name=f"x{at}")
        for at, name in enumerate(piece.inputs)
    }
    return tf.function(run, autograph=False).get_concrete_function(**specs)


def _kernel_of(operation: tf.Operation, values: dict[str, np.ndarray]) -> np.ndarray | None:
    if operation.type != "MatMul" or any(map(operation.get_attr, ("transpose_a", "transpose_b"))):
        return None
    tensor = operation.inputs[1]
    while tensor.name not in values and tensor.op.type == "Identity":
        tensor = tensor.op.inputs[0]
    return values.get(tensor.name)


def _rotate(graph: Any, product: Any, kernel: np.ndarray) -> None:
    """`x @ kernel` becomes `(x @ R) @ (R.T @ kernel)`, where `R` has Hadamard blocks."""
    width, size = len(kernel), math.gcd(len(kernel), _ROTATED_AT_ONCE)
    block = (hadamard(size) / math.sqrt(size)).astype(kernel.dtype)
    with tf.Graph().as_default() as added, added.name_scope(f"{product.name}/rotated"):
        x = tf.compat.v1.placeholder(kernel.dtype)
        turned = tf.reshape(tf.matmul(tf.reshape(x, [-1, size]), block), [-1, width])
        weights = tf.constant(
            (block @ kernel.reshape(-1, size, kernel.shape[1])).reshape(width, -1)
        )
    _, *nodes = added.as_graph_def().node
    for node in nodes:
        node.input[:] = [product.input[0] if name == x.op.name else name for name in node.input]
    graph.node.extend(nodes)
    product.input[:] = turned.name, weights.name


def _ancestors(tensors: Iterable[tf.Tensor], stops: set[str]) -> Iterator[tf.Operation]:
    seen, pending = set(), list(tensors)
    while pending:
        if (tensor := pending.pop()).name not in stops and tensor.op not in seen:
            seen.add(tensor.op)
            pending += tensor.op.inputs
            yield tensor.op


def _taken_by(group: list[tf.Operation], made: dict[str, tf.Tensor]) -> list[str]:
    own = {tensor.name for step in group for tensor in step.outputs}
    names = (tensor.name for step in group for tensor in step.inputs)
    return list(dict.fromkeys(name for name in names if name in made and name not in own))


def _is_plain(tensor: tf.Tensor) -> bool:
    return bool(tensor.dtype == tf.float32 and tensor.shape.is_fully_defined())
