"""Made-up inputs, and whether an export gives the model's outputs for them."""

from collections.abc import Mapping
from typing import Any

import keras
import numpy as np

from rcdh_keras.data.decoding.photo_files import probe_photos
from rcdh_keras.encoding.network import Network, network_of

_TOLERANCE = 1e-2  # On `u`, from -1 to 1.
PROBES = 8


def probes(model: keras.Model | Network) -> dict[str, Any]:
    """Inputs for `serving_default`."""
    if not (network := network_of(model)).vector_width:
        return {"image_bytes": probe_photos(PROBES)}
    vectors = np.random.default_rng(0).standard_normal((PROBES, network.vector_width), np.float32)
    length = np.mean(network.vector_lengths or 1, dtype=np.float32)
    return {"vectors": vectors * length / np.linalg.norm(vectors, axis=1, keepdims=True)}


def agree(served: Mapping[str, Any], relaxed: Mapping[str, Any]) -> bool:
    for name, values in {**relaxed, "embedding": relaxed["query_code"]}.items():
        u, found = np.asarray(values), np.asarray(served[name])
        tolerance = _TOLERANCE * max(np.abs(u).max(), 1)
        if name.endswith("code"):
            close = (np.unpackbits(found, 1, u.shape[1]) == (u > 0)) | (np.abs(u) < tolerance)
        else:
            close = np.abs(found - u) <= tolerance
        if not close.all():
            return False
    return True
