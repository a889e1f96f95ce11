"""Calls a backbone whose input or output is a dict or a list, and chooses among its outputs."""

import dataclasses
import math
from typing import Any

import keras

from rcdh_keras.backbones.transformer import Transformer
from rcdh_keras.errors import InputError, require_choice
from rcdh_keras.layers.transformer import AttentionPooling, TokenPooling

TOKENS = ("first", "mean", "both")
_POOLINGS = (AttentionPooling, TokenPooling)
_MOST_LEADING = 5  # A class token and four registers.


def input_shape(network: Any) -> tuple[int | None, ...] | None:
    """With the batch axis; None if the network does not say."""
    if not isinstance(network, keras.Function):
        shape = getattr(network, "input_shape", None)
        return shape if isinstance(shape, tuple) else None
    if len(network.inputs) != 1:
        raise InputError(
            f"A backbone takes images alone, and {network.name} has the inputs "
            f"{', '.join(tensor.name for tensor in network.inputs)}. Give its image tower, or for "
            "KerasHub, rk.backbone(PRESET)."
        )
    return tuple(network.inputs[0].shape)


def called(network: keras.Layer, inputs: Any, **options: Any) -> Any:
    """The one output of a network with one input, either of which may be in a dict or a list."""
    return _chosen(_all_outputs(network, inputs, **options), None)


def with_output(
    network: keras.Model, size: int, output: str | int | None, tokens: str | None
) -> keras.Model:
    """`network` with only the chosen output, and its tokens pooled."""
    if isinstance(network, keras.Function):  # Cut at the output, which drops the other branches.
        inputs, outputs = network.input, network.output
        if tokens is not None and isinstance(last := network.operations[-1], _POOLINGS):
            if tokens == "both" and output is None:
                return network
            if tokens == "first" and isinstance(last, AttentionPooling):  # It has no class token.
                embedding = _chosen(outputs, output)[:, : last.width]
                return _part(network, inputs, embedding)
            outputs = last.input
    else:
        inputs = keras.Input((input_shape(network) or (None, size, size, 3))[1:])
        outputs = network(inputs)
    x = _chosen(outputs, output)
    if tokens is not None:
        require_choice("tokens", tokens, TOKENS)
        if len(x.shape) != 3:
            raise InputError(
                "--backbone-tokens needs an output of shape [batch, tokens, width]. "
                f"Received: {x.shape}"
            )
        x = pooled_tokens(x, tokens)
    return _part(network, inputs, x)


def _part(network: keras.Model, inputs: Any, output: Any) -> keras.Model:
    name = f"{network.name}_features"
    if not isinstance(network, Transformer):
        return keras.Model(inputs, output, name=name)
    part = Transformer(inputs, output, name=name)
    part.record = dataclasses.replace(network.record, text_tower=None, tokenizing=None)
    return part


def pooled_tokens(x: Any, tokens: str) -> Any:
    if tokens != "both":
        return x[:, 0] if tokens == "first" else keras.layers.GlobalAveragePooling1D()(x)
    count = x.shape[1] or 0
    leading = count - math.isqrt(max(count - 1, 0)) ** 2
    if count < 2 or leading > _MOST_LEADING:
        raise InputError(
            "--backbone-tokens both needs a class token and then a square of patches, and the "
            f"backbone gives {x.shape[1]} tokens. Give --backbone-tokens mean."
        )
    return TokenPooling(leading)(x)


def _all_outputs(network: keras.Layer, inputs: Any, **options: Any) -> Any:
    if isinstance(network, keras.Function):
        inputs = keras.tree.pack_sequence_as(network.input, [inputs])
    return network(inputs, **options)


def _chosen(outputs: Any, wanted: str | int | None) -> Any:
    named = {
        "/".join(map(str, path)) or "0": tensor
        for path, tensor in keras.tree.flatten_with_path(outputs)
        if tensor is not None
    }
    if wanted is None and len(named) == 1:
        return next(iter(named.values()))
    if not isinstance(outputs, dict) and str(wanted) in map(str, range(-len(named), 0)):
        wanted = len(named) + int(str(wanted))
    if str(wanted) not in named:
        found = ", ".join(f"{name} {(None, *tensor.shape[1:])}" for name, tensor in named.items())
        cause = "has several outputs" if wanted is None else f"has no output {wanted!r}"
        raise InputError(
            f"The backbone {cause}. Choose with --backbone-output, or rk.backbone(model, "
            f"output=...), from: {found}"
        )
    return named[str(wanted)]
