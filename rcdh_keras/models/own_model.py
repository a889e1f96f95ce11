"""Finds the relaxed codes in a model that a user built, and the input that they are made from."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import ops

from rcdh_keras import backend
from rcdh_keras.backbones.layer_tree import nested_layers
from rcdh_keras.backend import Tensor
from rcdh_keras.data.decoding.fitting import with_channels
from rcdh_keras.errors import InputError
from rcdh_keras.layers import HashHead, LinearHead

if backend.IS_TENSORFLOW:
    from rcdh_keras.models import tf_graphs

_CUT_IT = (
    "Give the part that makes the codes, as encoder=keras.Model(inputs, u), where u is "
    "[batch, bits] and a bit is 1 where u > 0."
)


class OwnModel:
    """Its code is the output `"code"`, or else that of its one head, or else its only output.

    A model for training may take labels too, and go on past its head. Those inputs get zeros.
    On TensorFlow the methods read the graph that they add to, so they must be `compiled`. The other
    back ends show no graph, and there the order of the layers' calls stands in for it.

    Attributes:
        cut_short: Whether the model's only output was found to lie past the code.
    """

    def __init__(self, model: keras.Model) -> None:
        self.model, self.cut_short = model, False
        self.heads = [one for one in nested_layers(model) if isinstance(one, HashHead | LinearHead)]
        layers = [] if backend.IS_TENSORFLOW else nested_layers(model)
        self._weighted = [
            one
            for one in layers
            if any(w.name == "kernel" for w in one.weights) and len(nested_layers(one)) == 1
        ]

    @property
    def spec(self) -> keras.KerasTensor:
        """Of the input that the codes are made from."""
        return keras.tree.flatten(self._specs)[self._place]

    @property
    def takes_floats(self) -> bool:
        return bool(keras.backend.is_float_dtype(self.spec.dtype))

    def compiled(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """For a function that calls these methods."""
        traced = backend.compiled(function, self.model)

        def run(inputs: Any) -> Any:
            if (
                len(keras.tree.flatten(inputs)) == 1
                and self.model.built
                and self._specs is not None
            ):
                _ = self._place  # Finding it may run the model, which no trace can.
            return traced(inputs)

        return run

    def relaxed(self, inputs: Any) -> dict[str, Tensor]:
        """`code` and `query_code`, from that one input or from all of the model's."""
        if len(flat := keras.tree.flatten(inputs)) == 1:
            inputs = self._among_zeros(flat[0])
        return {name: ops.cast(u, "float32") for name, u in self._codes(inputs).items()}

    def from_pixels(self, pixels: Tensor) -> dict[str, Tensor]:
        """`relaxed` for float RGB images."""
        pixels = with_channels(pixels, self.spec.shape[3])
        return self.relaxed(pixels if self.takes_floats else ops.round(pixels))

    def at_first_weights(self, pixels: Tensor) -> list[Tensor]:
        """What has become of them when they meet a convolution or a matrix product."""
        with calls_of(self._weighted) as calls:
            self.from_pixels(pixels)
        if not backend.IS_TENSORFLOW:
            return [keras.tree.flatten(call.arguments)[0] for call in calls[:1]]
        reached = tf_graphs.reached_from(pixels, tf_graphs.has_weights)
        return [x for x in reached if any(map(tf_graphs.has_weights, x.consumers()))]

    def check_outputs(self) -> None:
        """Refuse now what `relaxed` would, as far as that is known before the model is called."""
        if isinstance(self.model, keras.Function) and not self.heads:
            _named(self.model.output, None)

    def _codes(self, inputs: Any) -> dict[str, Tensor]:
        with calls_of([*self.heads, *self._weighted]) as all_calls:
            outputs = self.model(inputs, training=False)
        calls = [call for call in all_calls if call.layer in self.heads]
        if len({id(call.layer) for call in calls}) != 1:
            return _named(outputs, None)
        u, (only, *others) = calls[0].outputs[0], keras.tree.flatten(outputs)
        if backend.IS_TENSORFLOW:
            ends_plainly = tf_graphs.leads_to(u, only, tf_graphs.has_weights)
        else:
            ends_plainly = all_calls[-1].layer in self.heads
        if not others and only.shape[1:] == u.shape[1:] and ends_plainly:
            return _named(outputs, None)
        codes = _named(outputs, u)
        self.cut_short = not others and codes["code"] is not only
        return codes

    def _among_zeros(self, given: Tensor) -> Any:
        def zeros(spec: keras.KerasTensor) -> Tensor:
            return ops.zeros([ops.shape(given)[0], *(n or 1 for n in spec.shape[1:])], spec.dtype)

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

        def codes(*flat: Tensor) -> list[Tensor]:
            return [*self._codes(keras.tree.pack_sequence_as(self._specs, list(flat))).values()]

        find = tf_graphs.inputs_that_count if backend.IS_TENSORFLOW else _inputs_that_count
        needed = find(codes, specs)
        if len(needed) != 1:
            raise InputError(
                f"The codes of {self.model.name} are made from {len(needed)} of its inputs, and an "
                f"encoder has only the photo or its vector. {_CUT_IT}"
            )
        return needed[0]


def _inputs_that_count(function: Callable[..., Any], specs: list[Any]) -> list[int]:
    """A NaN shows which floats its outputs are computed from, and a change which whole numbers."""

    def outputs(changed: int | None) -> np.ndarray:
        inputs = [ops.zeros([1, *(n or 32 for n in one.shape[1:])], one.dtype) for one in specs]
        if changed is not None:
            is_float = keras.backend.is_float_dtype(specs[changed].dtype)
            inputs[changed] = ops.full_like(inputs[changed], np.nan if is_float else 1)
        return np.concatenate(list(map(ops.convert_to_numpy, function(*inputs))))

    usual = outputs(None)
    return [at for at in range(len(specs)) if not np.array_equal(outputs(at), usual)]


def _spec(shape: Any, dtype: str = "float32") -> keras.KerasTensor:
    return keras.KerasTensor([None, *shape[1:]], dtype)


def _named(outputs: Any, of_the_head: Tensor | None) -> dict[str, Any]:
    if not (isinstance(outputs, dict) and "code" in outputs):
        flat = keras.tree.flatten(outputs) if of_the_head is None else [of_the_head]
        outputs = {"code": flat[0] if len(flat) == 1 else None}
    code, query = outputs["code"], outputs.get("query_code", outputs["code"])
    if code is None or len(code.shape) != 2 or query.shape[1:] != code.shape[1:]:
        raise InputError(f"Cannot tell which of the model's outputs is its code. {_CUT_IT}")
    return {"code": code, "query_code": query}


# Looks inside a user's model while it runs or is traced.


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
