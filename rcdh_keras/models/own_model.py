"""Finds the relaxed codes in a model that a user built, and the input that they are made from."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from rcdh_keras.backbones.freezing import nested_layers
from rcdh_keras.data.decoding.channels import with_channels
from rcdh_keras.errors import InputError
from rcdh_keras.layers import HashHead, LinearHead

_CUT_IT = (
    "Give the part that makes the codes, as encoder=keras.Model(inputs, u), where u is "
    "[batch, bits] and a bit is 1 where u > 0."
)
_WEIGHTED = ("Conv", "DepthwiseConv", "MatMul", "BatchMatMul", "Einsum")


class OwnModel:
    """Its code is the output `"code"`, or else that of its one head, or else its only output.

    A model for training may take labels too, and go on past its head. Those inputs get zeros.
    The methods read the graph that they add to, so they must run inside a `tf.function`.

    Attributes:
        cut_short: Whether the model's only output was found to lie past the code.
    """

    def __init__(self, model: keras.Model) -> None:
        self.model, self.cut_short = model, False
        self.heads = [one for one in nested_layers(model) if isinstance(one, HashHead | LinearHead)]

    @property
    def spec(self) -> tf.TensorSpec:
        """Of the input that the codes are made from."""
        return keras.tree.flatten(self._specs)[self._place]

    @tf.autograph.experimental.do_not_convert
    def relaxed(self, inputs: Any) -> dict[str, tf.Tensor]:
        """`code` and `query_code`, from that one input or from all of the model's."""
        if len(flat := keras.tree.flatten(inputs)) == 1:
            inputs = self._among_zeros(flat[0])
        return {name: tf.cast(u, tf.float32) for name, u in self._codes(inputs).items()}

    @tf.autograph.experimental.do_not_convert
    def from_pixels(self, pixels: tf.Tensor) -> dict[str, tf.Tensor]:
        """`relaxed` for float RGB images."""
        pixels = with_channels(pixels, self.spec.shape[3])
        return self.relaxed(pixels if self.spec.dtype.is_floating else tf.round(pixels))

    def check_outputs(self) -> None:
        """Refuse now what `relaxed` would, as far as that is known before the model is called."""
        if isinstance(self.model, keras.Function) and not self.heads:
            _named(self.model.output, None)

    def _codes(self, inputs: Any) -> dict[str, tf.Tensor]:
        with calls_of(self.heads) as calls:
            outputs = self.model(inputs, training=False)
        if len({id(call.layer) for call in calls}) != 1:
            return _named(outputs, None)
        u, (only, *others) = calls[0].outputs[0], keras.tree.flatten(outputs)
        if not others and only.shape[1:] == u.shape[1:] and leads_to(u, only, has_weights):
            return _named(outputs, None)
        codes = _named(outputs, u)
        self.cut_short = not others and codes["code"] is not only
        return codes

    def _among_zeros(self, given: tf.Tensor) -> Any:
        def zeros(spec: tf.TensorSpec) -> tf.Tensor:
            return tf.zeros([tf.shape(given)[0], *(n or 1 for n in spec.shape[1:])], spec.dtype)

        if not self.model.built or self._specs is None:
            return given
        specs = keras.tree.flatten(self._specs)
        flat = [given if at == self._place else zeros(spec) for at, spec in enumerate(specs)]
        return keras.tree.pack_sequence_as(self._specs, flat)

    @functools.cached_property
    def _specs(self) -> Any:
        """In the structure that the model is called with; None if it does not say."""
        model = self.model
        if isinstance(model, keras.Function) or getattr(model, "inputs", None):
            inputs = model.input if isinstance(model, keras.Function) else model.inputs[0]
            return keras.tree.map_structure(lambda x: _spec(x.shape, x.dtype), inputs)
        config = model.get_build_config() or {}
        shapes = config.get("input_shape") or next(iter(config.get("shapes_dict", {}).values()), ())
        return keras.tree.map_shape_structure(_spec, shapes) if shapes else None

    @functools.cached_property
    def _place(self) -> int:
        if not self.model.built or self._specs is None:
            raise InputError(
                f"{self.model.name} is not built, so the shape of its input is unknown. Call it on "
                "a batch first, or give the model inside it that makes the codes."
            )
        if len(specs := keras.tree.flatten(self._specs)) == 1:
            return 0
        needed: list[int] = []

        def look(*flat: tf.Tensor) -> None:
            codes = self._codes(keras.tree.pack_sequence_as(self._specs, list(flat))).values()
            needed[:] = [at for at, x in enumerate(flat) if any(leads_to(x, u) for u in codes)]

        tf.function(look, autograph=False).get_concrete_function(*specs)
        if len(needed) != 1:
            raise InputError(
                f"The codes of {self.model.name} are made from {len(needed)} of its inputs, and an "
                f"encoder has only the photo or its vector. {_CUT_IT}"
            )
        return needed[0]


def _spec(shape: Any, dtype: str = "float32") -> tf.TensorSpec:
    return tf.TensorSpec([None, *shape[1:]], dtype)


def _named(outputs: Any, of_the_head: tf.Tensor | None) -> dict[str, Any]:
    if not (isinstance(outputs, dict) and "code" in outputs):
        flat = keras.tree.flatten(outputs) if of_the_head is None else [of_the_head]
        outputs = {"code": flat[0] if len(flat) == 1 else None}
    code, query = outputs["code"], outputs.get("query_code", outputs["code"])
    if code is None or len(code.shape) != 2 or query.shape[1:] != code.shape[1:]:
        raise InputError(f"Cannot tell which of the model's outputs is its code. {_CUT_IT}")
    return {"code": code, "query_code": query}


# Looks inside a user's model while TensorFlow traces it.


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
