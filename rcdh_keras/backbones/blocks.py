"""Which of a backbone's layers train: its last blocks, or those that did when it was saved."""

import re

import keras

from rcdh_keras.backbones.freezing import nested_layers
from rcdh_keras.errors import require_integer
from rcdh_keras.layers.transformer_block import TransformerBlock


def set_trainable(network: keras.Layer, trainable: bool) -> None:
    """Of all layers. Keras's own setter does nothing where the outer one has that value already."""
    for layer in nested_layers(network):
        layer.trainable = trainable


def unfreeze(network: keras.Model, blocks: int | None) -> None:
    """Make the last `blocks` trainable, or all; batch norm stays frozen."""
    set_trainable(network, True)
    layers = nested_layers(network)
    for layer in layers:
        # DINOv2 rewrites its position embeddings when it is saved, if they were trained.
        if isinstance(layer, keras.layers.BatchNormalization) or _kind(layer) == "DINOV2Embedding":
            layer.trainable = False
    if blocks is not None:
        count = require_integer("blocks", blocks, 1)
        for layer in _before_attention(layers, count) or _before_named(layers, count):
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


def _before_attention(layers: list[keras.Layer], count: int) -> list[keras.Layer]:
    """The layers ahead of a transformer's last `count` blocks; none for other networks."""
    holders = list(filter(_holds_a_block, layers))
    blocks = [layer for layer in holders if not any(map(_holds_a_block, nested_layers(layer)[1:]))]
    if not blocks:
        return []
    first = blocks[-count:][0]
    return [layer for layer in layers[: layers.index(first)] if first not in nested_layers(layer)]


def _holds_a_block(layer: keras.Layer) -> bool:
    if isinstance(layer, keras.Model) or "Attention" in _kind(layer):
        return False
    if isinstance(layer, TransformerBlock):
        return True
    inside = " ".join(map(_kind, nested_layers(layer)))
    return "Attention" in inside and "LayerNormalization" in inside


def _before_named(layers: list[keras.Layer], count: int) -> list[keras.Layer]:
    groups: list[list[keras.Layer]] = []
    last_key = None
    for layer in layers:
        frozen = isinstance(layer, keras.layers.BatchNormalization)
        if not frozen and layer.weights and len(nested_layers(layer)) == 1:
            # Layers name their block ("block5_conv1", "conv_dw_13"); the others join the last one.
            key = re.search(r".*block_?\d+[a-z]?|\d+", layer.name)
            if not groups or (key and key[0] != last_key):
                groups.append([])
            groups[-1].append(layer)
            last_key = key[0] if key else last_key
    return [layer for group in groups[:-count] for layer in group]


def _kind(layer: keras.Layer) -> str:
    return type(layer).__name__
