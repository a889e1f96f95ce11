"""The hash of a traced graph."""

import hashlib
from typing import Any

import tensorflow as tf

_NAMES = ("config_proto", "container", "debug_name", "shared_name", "token")


def graph_hash(traced: Any) -> str:
    """Of its operations, wiring and constants, without their made-up names and its variables.

    So it follows arithmetic between layers, and the code of a user's own layers. It may differ
    between versions of Keras and TensorFlow.
    """
    graph = traced.graph.as_graph_def()
    functions = {function.signature.name: function for function in graph.library.function}
    digest = hashlib.sha256()
    _add_nodes(digest, graph.node, [tensor.name for tensor in traced.outputs], functions)
    for tensor in traced.captured_inputs:
        if tensor.dtype != tf.resource:
            digest.update(tf.io.serialize_tensor(tensor).numpy())
    return digest.hexdigest()[:32]


def _add_nodes(
    digest: Any, nodes: Any, outputs: list[str], functions: dict[str, Any], inputs: Any = ()
) -> None:
    numbers = {node.name: number for number, node in enumerate([*inputs, *nodes])}

    def wires(names: Any) -> list[tuple[int, str]]:
        parts = (name.partition(":") for name in names if not name.startswith("^"))
        return [(numbers[node], port) for node, _, port in parts]

    digest.update(repr(wires(outputs)).encode())
    for node in nodes:
        digest.update(repr((node.op, wires(node.input))).encode())
        add_attributes(digest, node, functions)


def add_attributes(digest: Any, node: Any, functions: dict[str, Any]) -> None:
    """Those of a graph's node, with the bodies of the `functions` that it calls."""
    for name, value in sorted(node.attr.items()):
        if name.startswith("_") or name in _NAMES:
            continue
        callees = [one.name for one in (value.func, *value.list.func) if one.name]
        for function in map(functions.__getitem__, callees):
            results = [function.ret[output.name] for output in function.signature.output_arg]
            _add_nodes(digest, function.node_def, results, functions, function.signature.input_arg)
        if not callees:
            digest.update(name.encode() + value.SerializeToString(deterministic=True))
