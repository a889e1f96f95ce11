"""A backbone's blocks and pooling. Our transformers declare them; any other model is inspected."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import keras

from rcdh_keras.backbones.freezing import nested_layers
from rcdh_keras.backbones.transformer import Transformer
from rcdh_keras.layers.token_pooling import TokenPooling
from rcdh_keras.layers.transformer_block import TransformerBlock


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
