"""Joins LiteRT models into one, with only one of them in memory at a time."""

import shutil
from typing import IO, Any

import flatbuffers
from ai_edge_litert import schema_py_generated as schema

_ALIGNMENT = 64
_MOST_INLINE_BYTES = 1024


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
