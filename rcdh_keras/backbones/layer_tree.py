"""What holds for all layers of a network: their hash, their origin and their precision."""

import contextlib
import hashlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import keras
import numpy as np

# Not whole configs, which hold made-up names and gain keys between releases of Keras.
_OUTPUT_SETTINGS = ("activation", "family", "offset", "padding", "pool_size", "scale", "strides")
# They overflow or round too much in 16 bits.
_WIDE = (
    *("ApplicationPreprocessing", "MeanImage", "Normalization", "Rescaling"),
    *("AttentionPooling", "LocalResponseNorm", "TokenPooling", "InputLayer"),
)


def nested_layers(layer: keras.Layer) -> list[keras.Layer]:
    """`layer` and every layer inside it, in order."""
    # Only models list their layers in public, so plain layers need the private method.
    children = (
        layer.layers if isinstance(layer, keras.Model) else layer._flatten_layers(False, False)
    )
    return list(
        dict.fromkeys([layer, *(part for child in children for part in nested_layers(child))])
    )


def fingerprint(layers: Sequence[keras.Layer], *settings: object) -> str:
    """A hash of the weights, the layers' settings that change outputs, and `settings`."""
    digest = hashlib.sha256(repr(settings).encode())
    for layer in layers:
        for weight in layer.weights:
            digest.update(np.ascontiguousarray(weight.numpy()).tobytes())
        for part in nested_layers(layer):
            values: list[Any] = [getattr(part, name, None) for name in _OUTPUT_SETTINGS]
            named = [
                getattr(value, "__name__", None) or np.ravel(value).tolist() for value in values
            ]
            digest.update(repr((type(part).__name__, named)).encode())
    return digest.hexdigest()[:32]


def weights_hash(layer: keras.Layer) -> str:
    digest = hashlib.sha256()
    for weight in layer.weights:
        digest.update(np.ascontiguousarray(weight.numpy()).tobytes())
    return digest.hexdigest()[:32]


def has_own_code(network: keras.Layer) -> bool:
    return any(
        not type(layer).__module__.startswith(("keras.", "keras_hub.", "rcdh_keras."))
        or isinstance(layer, keras.layers.Lambda)
        for layer in nested_layers(network)
    )


def in_float32(model: keras.Model) -> contextlib.AbstractContextManager[None]:
    """Switch mixed precision off for a while; the weights are float32 anyway."""
    layers = nested_layers(model)
    return _under("float32", (one for one in layers if one.dtype_policy.name.startswith("mixed_")))


def in_mixed_precision(network: Any, precision: str) -> contextlib.AbstractContextManager[None]:
    """Switch it on for a while, unless a user's own layer might not bear it."""
    if network is None or precision == "off" or has_own_code(network):
        return contextlib.nullcontext()
    layers = nested_layers(network)
    wide = {part for one in layers if type(one).__name__ in _WIDE for part in nested_layers(one)}
    narrow = (one for one in layers if one not in wide and not isinstance(one, keras.Model))
    return _under(f"mixed_{precision}", (one for one in narrow if not one.quantization_mode))


@contextlib.contextmanager
def _under(policy: str, layers: Iterable[keras.Layer]) -> Iterator[None]:
    before = {layer: layer.dtype_policy for layer in layers}
    for layer in before:
        layer.dtype_policy = policy
    try:
        yield
    finally:
        for layer, own in before.items():
            layer.dtype_policy = own
