"""Reads a transformer's patches beside its pooled output, and runs its last blocks alone."""

import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras.backbones.layout import layout_of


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

    def __call__(self, pixels: tf.Tensor, training: bool) -> tf.Tensor:
        return self._features(self._run(self._to_tokens, pixels, training))

    def before_blocks(self, pixels: tf.Tensor, blocks: int) -> tf.Tensor:
        """The tokens that enter the last `blocks`."""
        return self._run(self.trunk(blocks), pixels, False)

    def from_block(self, tokens: tf.Tensor, blocks: int) -> tf.Tensor:
        for layer in self._tail(blocks):
            tokens = layer(tokens)
        return self._features(tokens)

    def trunk(self, blocks: int) -> keras.Model:
        """The backbone without its last `blocks`."""
        return keras.Model(self._backbone.input, self._tail(blocks)[0].input)

    def _tail(self, blocks: int) -> list[keras.Layer]:
        layers = self._backbone.layers
        return list(layers[layers.index(self._chain[-blocks:][0]) : -1])

    def _run(self, network: keras.Model, pixels: tf.Tensor, training: bool) -> tf.Tensor:
        return network(keras.tree.pack_sequence_as(network.input, [pixels]), training=training)

    def _features(self, tokens: tf.Tensor) -> tf.Tensor:
        tokens = tf.cast(tokens, tf.float32)
        pooled, patches = self._pooling(tokens), tokens[:, self.leading :]
        if not self.grid:
            return pooled
        if self.grid < self.side:
            along = _shares(self.side, self.grid)
            patches = tf.matmul(np.kron(along, along)[None], patches)
        return tf.concat([pooled, tf.reshape(patches, [-1, self.grid**2 * self.depth])], 1)


def _shares(side: int, grid: int) -> np.ndarray:
    """`[grid, side]`: how much of each coarse patch each fine one covers."""
    return np.kron(np.eye(grid), np.ones(side)).reshape(grid, side, grid).sum(2, np.float32) / side
