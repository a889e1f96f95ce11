"""Reads more of a backbone than its last output: earlier stages, or a transformer's patches."""

import math
from typing import Any

import keras
import numpy as np
from keras import ops

from rcdh_keras.backbones.layout import layout_of
from rcdh_keras.backbones.outputs import called
from rcdh_keras.backend import Tensor

# Reads a backbone's features at several depths, which costs no more convolutions.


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
            self.width = called(backbone, ops.zeros((1, *shape))).shape[-1]
            return
        inputs = _input_for(backbone, shape)  # Symbolic, since a first eager pass takes seconds.
        *maps, output = _replayed(backbone, inputs) if count > 1 else [called(backbone, inputs)]
        last_of_size = {tuple(tensor.shape[1:3]): tensor for tensor in maps[:-1]}
        earlier = [last_of_size[sides] for sides in sorted(last_of_size)[: count - 1]]
        self.width = sum(tensor.shape[-1] for tensor in [*earlier, output])
        if earlier:
            self._network = keras.Model(inputs, [*reversed(earlier), output])
            self.count += len(earlier)

    def __call__(self, pixels: Tensor, training: bool) -> Tensor:
        if self.count == 1:
            return _pooled(called(self._network, pixels, training=training))
        return ops.concatenate(list(map(_pooled, self._network(pixels, training=training))), 1)


def _input_for(model: keras.Model, shape: tuple[int, ...], dtype: str | None = None) -> Any:
    """Keras wants an input that goes into a dict to have the name of its key."""
    keyed = isinstance(model, keras.Function) and isinstance(model.input, dict)
    return keras.Input(shape, dtype=dtype, name=next(iter(model.input)) if keyed else None)


def _pooled(x: Tensor) -> Tensor:
    x = ops.cast(x, "float32")
    return ops.mean(x, list(range(1, len(x.shape) - 1))) if len(x.shape) > 2 else x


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


# Reads a transformer's patches beside its pooled output, and runs its last blocks alone.


def token_reader(backbone: Any, most: int) -> "TokenReader | None":
    """None for a backbone that gives no patches."""
    return TokenReader(backbone, most) if layout_of(backbone).pooling else None


class TokenReader:
    """`reader(pixels, training)` gives the pooled output, and then any patches, in one row.

    Like `StageReader` it is no layer, so that a model that holds it saves the backbone only once.

    Attributes:
        side: The backbone's own patches a side.
        grid: The patches a side that are given: the backbone's, averaged down to at most `most`.
        leading: How many tokens come before the patches.
        can_cut: Whether the last blocks can run alone.
        depth: The width of a token.
        width: The width of the pooled output.
    """

    count = 1  # Of stages. Earlier blocks add nothing to the last one's tokens.

    def __init__(self, backbone: keras.Model, most: int) -> None:
        layout: Any = layout_of(backbone)
        self._backbone, self._pooling, self._chain = backbone, layout.pooling, layout.chain
        self.leading, self.can_cut = self._pooling.leading, bool(self._chain)
        _, tokens, self.depth = self._pooling.input.shape
        self.token_shape = tokens, self.depth
        self.side = math.isqrt(tokens - self.leading)
        self.grid, self.width = min(most, self.side), 2 * self.depth
        self._to_tokens = keras.Model(backbone.input, self._pooling.input)

    def __call__(self, pixels: Tensor, training: bool) -> Tensor:
        return self._features(self._run(self._to_tokens, pixels, training))

    def before_blocks(self, pixels: Tensor, blocks: int) -> Tensor:
        """The tokens that enter the last `blocks`."""
        return self._run(self.trunk(blocks), pixels, False)

    def from_block(self, tokens: Tensor, blocks: int) -> Tensor:
        for layer in self._tail(blocks):
            tokens = layer(tokens)
        return self._features(tokens)

    def trunk(self, blocks: int) -> keras.Model:
        """The backbone without its last `blocks`."""
        return keras.Model(self._backbone.input, self._tail(blocks)[0].input)

    def _tail(self, blocks: int) -> list[keras.Layer]:
        layers = self._backbone.layers
        return list(layers[layers.index(self._chain[-blocks:][0]) : -1])

    def _run(self, network: keras.Model, pixels: Tensor, training: bool) -> Tensor:
        return network(keras.tree.pack_sequence_as(network.input, [pixels]), training=training)

    def _features(self, tokens: Tensor) -> Tensor:
        tokens = ops.cast(tokens, "float32")
        pooled, patches = self._pooling(tokens), tokens[:, self.leading :]
        if not self.grid:
            return pooled
        if self.grid < self.side:
            along = _shares(self.side, self.grid)
            patches = ops.matmul(ops.array(np.kron(along, along)[None]), patches)
        return ops.concatenate([pooled, ops.reshape(patches, [-1, self.grid**2 * self.depth])], 1)


def _shares(side: int, grid: int) -> np.ndarray:
    """`[grid, side]`: how much of each coarse patch each fine one covers."""
    return np.kron(np.eye(grid), np.ones(side)).reshape(grid, side, grid).sum(2, np.float32) / side
