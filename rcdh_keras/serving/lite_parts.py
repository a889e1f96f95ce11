"""The LiteRT models that an export holds, one for each step of its network."""

from collections.abc import Iterable

import keras
import numpy as np

from rcdh_keras.backbones.litert import lite_conversion
from rcdh_keras.encoding.network import Network, Step, network_of


def all_parts(network: Network) -> dict[str, bytes]:
    parts = {}
    if network.head or network.vector_width:
        parts["head"] = head(network)
    if network.image_size:
        parts["backbone"] = backbone(network)
    if network.maps:
        parts["maps"] = _after_backbone(network, network.maps, network.feature_width)
    if network.labels:
        parts["labels"] = label_hash(network)
    return parts


def backbone(
    model: keras.Model | Network,
    calibration: Iterable[np.ndarray] | None = None,
    dynamic_range: bool = False,
) -> bytes:
    """From one photo's pixels to `features`, or to the codes of a network without a head.

    It is in int8 if given photos' pixels to set its ranges by, or told to find them as it runs.
    """
    network = network_of(model)
    return lite_conversion.converted(
        network.trunk, network.features, [1, *network.shape], calibration, True, dynamic_range
    )


def head(model: keras.Model | Network) -> bytes:
    """From features, or the vectors that the model takes, to its relaxed outputs."""
    if (network := network_of(model)).vector_width:
        shape = [None, network.vector_width]
        return lite_conversion.converted(network.model, network.relaxed, shape)
    return _after_backbone(network, network.head, network.feature_width)


def label_hash(model: keras.Model | Network) -> bytes:
    network = network_of(model)
    return _after_backbone(network, network.labels, network.num_labels)


def _after_backbone(network: Network, step: Step | None, width: int) -> bytes:
    if step is None:
        raise lite_conversion.NotConvertibleError("the model has no such part")
    return lite_conversion.converted(network.model, step, [None, width], with_backbone=False)
