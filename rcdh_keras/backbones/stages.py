"""Reads a backbone's features at several depths, which costs no more convolutions."""

from typing import Any

import keras
import tensorflow as tf

from rcdh_keras.backbones.outputs import called


class StageReader:
    """`reader(pixels, training)` joins the spatial means of up to `count` stages, in float32.

    The last stage is the backbone's output. The others are activations: the last of each of the
    smallest map sizes, leaving out the very last one, which that output stands for. Saved models
    rely on this rule. A subclassed backbone has one stage, since its inside cannot be seen.

    It is no layer, so that a model that holds it saves the backbone only once.
    """

    def __init__(self, backbone: keras.Layer, shape: tuple[int, ...], count: int) -> None:
        """`shape` is that of one input."""
        self._network, self.count = backbone, 1
        if not _is_graph(backbone):
            self.width = called(backbone, tf.zeros((1, *shape))).shape[-1]
            return
        inputs = _input_for(backbone, shape)  # Symbolic, since a first eager pass takes seconds.
        *maps, output = _replayed(backbone, inputs) if count > 1 else [called(backbone, inputs)]
        last_of_size = {tuple(tensor.shape[1:3]): tensor for tensor in maps[:-1]}
        earlier = [last_of_size[sides] for sides in sorted(last_of_size)[: count - 1]]
        self.width = sum(tensor.shape[-1] for tensor in [*earlier, output])
        if earlier:
            self._network = keras.Model(inputs, [*reversed(earlier), output])
            self.count += len(earlier)

    def __call__(self, pixels: tf.Tensor, training: bool) -> tf.Tensor:
        if self.count == 1:
            return _pooled(called(self._network, pixels, training=training))
        return tf.concat(list(map(_pooled, self._network(pixels, training=training))), 1)


def _input_for(model: keras.Model, shape: tuple[int, ...], dtype: str | None = None) -> Any:
    """Keras wants an input that goes into a dict to have the name of its key."""
    keyed = isinstance(model, keras.Function) and isinstance(model.input, dict)
    return keras.Input(shape, dtype=dtype, name=next(iter(model.input)) if keyed else None)


def _pooled(x: tf.Tensor) -> tf.Tensor:
    x = tf.cast(x, tf.float32)
    return tf.reduce_mean(x, list(range(1, len(x.shape) - 1))) if len(x.shape) > 2 else x


def _replayed(model: keras.Model, inputs: Any) -> list[Any]:
    """Call the model's layers on a new input. Returns every activation map, then the output."""
    maps: list[Any] = []

    def call(layer: Any, *args: Any, **kwargs: Any) -> Any:
        if args and _is_graph(layer):
            # A model of its own, so that arguments such as `training=False` reach all its layers.
            (outer,) = keras.tree.flatten(args[0])
            inner = _input_for(layer, outer.shape[1:], outer.dtype)
            nested = keras.Model(inner, _replayed(layer, inner))
            *found, output = keras.tree.flatten(nested(outer, *args[1:], **kwargs))
            maps.extend(found)
            if isinstance(layer, keras.Function):  # Its caller may expect a dict.
                return keras.tree.pack_sequence_as(layer.output, [output])
            return output
        output = layer(*args, **kwargs)
        if _is_activation(layer) and len(output.shape) == 4 and output.shape[1] != 1:
            maps.append(output)
        return output

    if isinstance(model, keras.Sequential):
        output = inputs
        for layer in model.layers:
            output = call(layer, output)
    else:
        inputs = keras.tree.pack_sequence_as(model.input, [inputs])
        clone = keras.models.clone_model(model, inputs, lambda layer: layer, call_function=call)
        (output,) = clone.outputs
    return [*maps, output]


def _is_graph(layer: Any) -> bool:
    """Whether it is a model with one input and one output, and its layers are all that it runs."""
    if not isinstance(layer, keras.Model) or not type(layer).call.__module__.startswith("keras."):
        return False
    if isinstance(layer, keras.Sequential):
        return True
    return isinstance(layer, keras.Function) and len(layer.inputs) == len(layer.outputs) == 1


def _is_activation(layer: Any) -> bool:
    if isinstance(layer, keras.layers.Activation | keras.layers.Conv2D):
        return layer.activation is not keras.activations.linear
    return isinstance(layer, keras.layers.ReLU | keras.layers.LeakyReLU | keras.layers.PReLU)
