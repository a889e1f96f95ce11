"""Converts to LiteRT. A large network is cut into pieces, which are joined again afterwards.

The converter holds what it is given many times over. So a large network goes through it piece by
piece, and the result is kept in the cache.
"""

import contextlib
import functools
import io
import math
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, NamedTuple

import flatbuffers
import keras
import numpy as np
import tensorflow as tf
import xxhash
from ai_edge_litert import schema_py_generated as schema
from scipy.linalg import hadamard

from rcdh_keras import cache, storage
from rcdh_keras.backbones.freezing import freeze, graph_hash, is_large, size_in_bytes, weights_read
from rcdh_keras.memory import release_memory
from rcdh_keras.progress import progress_bar
from rcdh_keras.quiet import without_standard_error

_CONTROL_FLOW = {"Case", "If", "StatelessCase", "StatelessIf", "StatelessWhile", "While"}
_ROTATED_AT_ONCE = 64
_BYTES_A_PIECE, _MOST_BYTES_AT_ONCE = 10_000_000, 600_000_000
Samples = Iterable[dict[str, Any]]
_ALIGNMENT = 64
_MOST_INLINE_BYTES = 1024


# Cuts a traced network into pieces with few weights each, whatever its layers are.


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


# Converts a part of a model to a LiteRT model.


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
        if len(pieces_of(traced, _BYTES_A_PIECE)) > 1:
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
    pieces = pieces_of(traced, _BYTES_A_PIECE, exact_first)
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
            function = function_of(traced, piece, rotated=in_int8)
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


# Joins LiteRT models into one, with only one of them in memory at a time.


class JoinedModel:
    """Its weights follow the flatbuffer, as in LiteRT's form for large models.

    Args:
        weights: An empty file, which holds them until `write`.
    """

    def __init__(self, weights: IO[bytes]) -> None:
        self._weights, self._graph = weights, schema.SubGraphT()
        self._graph.tensors, self._graph.operators = [], []
        self._buffers: list[Any] = [schema.BufferT()]
        self._kinds: list[Any] = []
        self._places: dict[str, int] = {}

    def add(self, content: bytes, inputs: list[str], outputs: list[str]) -> None:
        """A model from `x0`, `x1`, ... to `y0`, `y1`, ..., which stand for these names."""
        model = schema.ModelT.InitFromPackedBuf(content)
        (graph,), (signature,) = model.subgraphs, model.signatureDefs
        ends = {end.name.decode(): end.tensorIndex for end in signature.inputs + signature.outputs}
        taken = {ends[f"x{at}"]: name for at, name in enumerate(inputs)}
        places = {-1: -1}  # An optional input that is left out.
        for at, tensor in enumerate(graph.tensors):
            if at in taken and taken[at] in self._places:
                places[at] = self._places[taken[at]]
                continue
            places[at], tensor.buffer = len(self._graph.tensors), self._keep(model, tensor.buffer)
            self._graph.tensors.append(tensor)
        for step in graph.operators:
            step.inputs = [places[at] for at in step.inputs]
            step.outputs = [places[at] for at in step.outputs]
            if step.intermediates is not None:
                step.intermediates = [places[at] for at in step.intermediates]
            step.opcodeIndex += len(self._kinds)
        self._graph.operators += graph.operators
        self._kinds += model.operatorCodes
        self._places |= {name: places[at] for at, name in taken.items()}
        self._places |= {name: places[ends[f"y{at}"]] for at, name in enumerate(outputs)}

    def write(self, file: IO[bytes], source: str, outputs: dict[str, str]) -> None:
        """With the input `inputs`, and `outputs` from their keys to the names that `add` got."""
        signature, model = schema.SignatureDefT(), schema.ModelT()
        signature.signatureKey = "serving_default"
        signature.inputs, signature.outputs = map(self._ends, ({"inputs": source}, outputs))
        self._graph.inputs = [end.tensorIndex for end in signature.inputs]
        self._graph.outputs = [end.tensorIndex for end in signature.outputs]
        model.version, model.subgraphs, model.signatureDefs = 3, [self._graph], [signature]
        model.operatorCodes, model.buffers = self._kinds, self._buffers
        start = _aligned(len(_packed(model)))
        for buffer in self._buffers:
            if buffer.size:
                buffer.offset += start
        file.write(_packed(model).ljust(start, b"\0"))
        self._weights.seek(0)
        shutil.copyfileobj(self._weights, file)

    def _ends(self, names: dict[str, str]) -> list[Any]:
        return [schema.TensorMapT(key, self._places[name]) for key, name in names.items()]

    def _keep(self, model: Any, number: int) -> int:
        if (data := model.buffers[number].data) is None:
            return 0
        buffer = schema.BufferT()
        if len(data) <= _MOST_INLINE_BYTES:
            buffer.data = data.copy()
        else:
            # Never at 0, which a flatbuffer would leave out and so change its own length.
            buffer.offset = self._weights.seek(_aligned(self._weights.tell() + 1))
            buffer.size = self._weights.write(data)
        self._buffers.append(buffer)
        return len(self._buffers) - 1


def _packed(model: Any) -> bytes:
    builder = flatbuffers.Builder()
    builder.Finish(model.Pack(builder), b"TFL3")
    return bytes(builder.Output())


def _aligned(place: int) -> int:
    return place + -place % _ALIGNMENT
