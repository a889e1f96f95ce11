"""Fits the look code: a perceptual hash of the features, which tells look-alikes from others."""

from typing import Any

import numpy as np
from keras import ops

from rcdh_keras.codes import as_array
from rcdh_keras.errors import InputError
from rcdh_keras.layers.preprocessing import signed_root
from rcdh_keras.methods.parts.projections import rotated_by_itq
from rcdh_keras.models.inference import sample_of_features
from rcdh_keras.models.protocol import Hashing

_WHITENING = 0.4


def fit_look(model: Hashing, photos: Any, seed: int) -> None:
    if model.look is None:
        raise InputError("This model was made with look_bits=0, so it has no look code.")
    features = sample_of_features(model, photos, seed)
    fitted = fit_look_projection(as_array(signed_root(ops.array(features))), model.look.bits, seed)
    if not model.look.built:
        model.look.build(features.shape)
    model.look.set_weights(fitted)


def fit_look_projection(features: np.ndarray, bits: int, seed: int) -> list[np.ndarray]:
    """The mean and the kernel of a look code: PCA-ITQ, with the axes nearly whitened.

    Whitening lets small details count, which tell a photo's copy from its neighbours.
    """
    random, mean = np.random.default_rng(seed), features.mean(axis=0)
    centred = features - mean
    # A random range finder, since the whole covariance of wide features is slow to solve.
    basis = random.standard_normal((features.shape[1], 2 * bits), np.float32)
    for _ in range(3):
        basis = np.linalg.qr(centred.T @ (centred @ basis))[0]
    _, spreads, axes = np.linalg.svd(centred @ basis, full_matrices=False)
    if not spreads[0] > 1e-5 * np.linalg.norm(features):
        raise InputError("A look code needs at least two photos that differ. Give more photos.")
    kept = np.flatnonzero(spreads[:bits] > 1e-3 * spreads[0])
    kernel = basis @ axes[kept].T / spreads[kept] ** (2 * _WHITENING)
    kernel = np.pad(kernel, ((0, 0), (0, bits - len(kept))))
    kernel = rotated_by_itq(kernel, centred, random)
    return [mean, kernel / (centred @ kernel).std()]
