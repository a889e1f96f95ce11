"""Which of a backbone's layers train: its last blocks, or those that did when it was saved."""

import keras

from rcdh_keras.backbones.freezing import nested_layers
from rcdh_keras.backbones.layout import layout_of
from rcdh_keras.errors import require_integer


def set_trainable(network: keras.Layer, trainable: bool) -> None:
    """Of all layers. Keras's own setter does nothing where the outer one has that value already."""
    for layer in nested_layers(network):
        layer.trainable = trainable


def unfreeze(network: keras.Model, blocks: int | None) -> None:
    """Make the last `blocks` trainable, or all; batch norm stays frozen."""
    set_trainable(network, True)
    for layer in nested_layers(network):
        # KerasHub rewrites DINOv2's position embeddings when it is saved, if they were trained.
        is_rewritten = type(layer).__name__ == "DINOV2Embedding"
        if isinstance(layer, keras.layers.BatchNormalization) or is_rewritten:
            layer.trainable = False
    if blocks is not None:
        for layer in layout_of(network).ahead_of(require_integer("blocks", blocks, 1)):
            layer.trainable = False


def trainable_layers(network: keras.Layer) -> str:
    """A 1 or a 0 for each layer that has weights."""
    return "".join(str(int(layer.trainable)) for layer in _with_weights(network))


def restore_trainable(network: keras.Layer, recorded: str) -> None:
    """Keras loads the layers that another layer makes as trainable, even in a frozen network.

    Without a record that fits, all inside a frozen layer is frozen.
    """
    layers = _with_weights(network)
    if len(recorded) == len(layers):
        for layer, mark in zip(layers, recorded, strict=True):  # The outer ones come first.
            layer.trainable = mark == "1"
        return
    for layer in layers:
        if not layer.trainable:
            set_trainable(layer, False)


def _with_weights(network: keras.Layer) -> list[keras.Layer]:
    return [layer for layer in nested_layers(network) if layer.weights]
