"""A backbone's blocks and pooling. Our transformers declare them; any other model is inspected."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import keras

from rcdh_keras.backbones.layer_tree import nested_layers
from rcdh_keras.backbones.transformer import Transformer
from rcdh_keras.errors import require_integer
from rcdh_keras.layers.transformer import TokenPooling, TransformerBlock


class Layout(NamedTuple):
    pooling: keras.Layer | None  # The last layer, if a square of patches enters it.
    chain: list[keras.Layer]  # The blocks, if the network can be cut before any of them.
    ahead_of: Callable[[int], list[keras.Layer]]  # The layers ahead of the last so many blocks.


def layout_of(backbone: Any) -> Layout:
    if not isinstance(backbone, Transformer):
        return _inspected(backbone)
    blocks = backbone.blocks()
    pooling = last if (last := backbone.operations[-1]).name == "pooling" else None
    return Layout(pooling, blocks, functools.partial(_ahead_of, backbone, blocks))


def _ahead_of(network: keras.Layer, blocks: list[keras.Layer], count: int) -> list[keras.Layer]:
    layers, first = nested_layers(network), blocks[-count:][0]
    return [layer for layer in layers[: layers.index(first)] if first not in nested_layers(layer)]


def _inspected(network: Any) -> Layout:
    """For a user's own model, a convolutional one, KerasHub's, or one of format version 3."""

    def ahead_of(count: int) -> list[keras.Layer]:
        holders = list(filter(_holds_a_block, nested_layers(network)))
        blocks = [one for one in holders if not any(map(_holds_a_block, nested_layers(one)[1:]))]
        if blocks:
            return _ahead_of(network, blocks, count)
        return [layer for group in _by_name(network)[:-count] for layer in group]

    if not (
        isinstance(network, keras.Function)
        and isinstance(last := network.operations[-1], TokenPooling)
        and network.output is last.output
        and len(shape := network.inputs[0].shape) == 4
        and shape[1] == shape[2]
    ):
        return Layout(None, [], ahead_of)
    chain = [layer for layer in network.layers if isinstance(layer, TransformerBlock)]
    return Layout(last, chain, ahead_of)


def _holds_a_block(layer: keras.Layer) -> bool:
    if isinstance(layer, keras.Model) or "Attention" in type(layer).__name__:
        return False
    inside = " ".join(type(part).__name__ for part in nested_layers(layer))
    is_ours = isinstance(layer, TransformerBlock)
    return is_ours or ("Attention" in inside and "LayerNormalization" in inside)


def _by_name(network: keras.Layer) -> list[list[keras.Layer]]:
    """Layers name their block ("block5_conv1", "conv_dw_13"); the others join the last one."""
    groups: list[list[keras.Layer]] = []
    last_key = None
    for layer in nested_layers(network):
        frozen = isinstance(layer, keras.layers.BatchNormalization)
        if not frozen and layer.weights and len(nested_layers(layer)) == 1:
            key = re.search(r".*block_?\d+[a-z]?|\d+", layer.name)
            if not groups or (key and key[0] != last_key):
                groups.append([])
            groups[-1].append(layer)
            last_key = key[0] if key else last_key
    return groups


# Which of a backbone's layers train: its last blocks, or those that did when it was saved.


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
