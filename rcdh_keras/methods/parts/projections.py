"""The linear algebra that the closed-form methods and the look code share."""

import numpy as np

from rcdh_keras.errors import InputError

_ITQ_ROUNDS = 50


def require_enough_features(centred: np.ndarray, bits: int, name: str) -> None:
    if bits > centred.shape[1]:
        raise InputError(f"{name} gives at most one bit a feature: {centred.shape[1]}, not {bits}.")


def principal_axes(centred: np.ndarray, bits: int, name: str) -> np.ndarray:
    require_enough_features(centred, bits, name)
    return np.linalg.eigh(centred.T @ centred)[1][:, : -bits - 1 : -1]


def rotated_by_itq(
    kernel: np.ndarray, centred: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """`kernel`, turned so that taking the signs of the projected features loses the least."""
    projected = centred @ kernel
    rotation = np.linalg.qr(random.standard_normal((projected.shape[1],) * 2))[0]
    for _ in range(_ITQ_ROUNDS):
        left, _, right = np.linalg.svd(projected.T @ np.where(projected @ rotation > 0, 1.0, -1.0))
        rotation = left @ right
    return kernel @ rotation
