"""Cuts a traced network into pieces with few weights each, whatever its layers are."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import tensorflow as tf

from rcdh_keras.backbones.freezing import weights_read

_CONTROL_FLOW = {"Case", "If", "StatelessCase", "StatelessIf", "StatelessWhile", "While"}


class Piece(NamedTuple):
    """Both lists name tensors of the whole graph."""

    inputs: list[str]
    outputs: list[str]


def pieces_of(traced: Any, most_bytes: int) -> list[Piece]:
    """`traced` is from `freeze(apart=True)`. One piece, if it has branches or loops.

    A cut lies just before a product with weights, where a converter has nothing to fuse.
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
        if held and size and held + size > most_bytes and all(_is_plain(made[n]) for n in live):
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


def function_of(traced: Any, piece: Piece, guard_norms: bool = False) -> Any:
    """The piece alone, with its weights as constants. Its tensors are named by their places.

    Args:
        guard_norms: Keep a converter from folding a norm's gain into the weights after it. A few
            large gains would then take up the whole range of int8.
    """
    graph, weights = traced.graph, weights_read(traced)
    outputs = list(map(graph.get_tensor_by_name, piece.outputs))
    kept = set(_ancestors(outputs, {*piece.inputs, *weights}))
    part = tf.compat.v1.GraphDef(library=graph.as_graph_def().library)
    for operation in filter(kept.__contains__, graph.get_operations()):
        node = part.node.add()
        node.CopyFrom(operation.node_def)
        node.input[:] = [tensor.name for tensor in operation.inputs]  # Without control inputs.
        if guard_norms and operation.type == "MatMul" and operation.inputs[0].op.type == "AddV2":
            node.input[0] = _add_guard(part, node)
    used = {tensor.name for operation in kept for tensor in operation.inputs}
    values = {name: weights[name].numpy() for name in weights if name in used}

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


def _add_guard(graph: Any, product: Any) -> str:
    """`maximum(x, -1e30)`, which changes no value."""
    floor = graph.node.add(name=f"{product.name}/floor", op="Const")
    floor.attr["value"].tensor.CopyFrom(tf.make_tensor_proto(-1e30))
    guard = graph.node.add(name=f"{product.name}/guard", op="Maximum")
    guard.input[:] = product.input[0], floor.name
    floor.attr["dtype"].type = guard.attr["T"].type = tf.float32.as_datatype_enum
    return str(guard.name)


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
