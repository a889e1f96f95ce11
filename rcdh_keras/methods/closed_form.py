"""The classic baselines, which are fitted in closed form: LSH, PCA-H, PCA-ITQ and CCA-ITQ."""

import numpy as np

from rcdh_keras.data.labelling.labels import UNKNOWN
from rcdh_keras.methods.parts.closed_form_method import ClosedFormMethod
from rcdh_keras.methods.parts.projections import (
    principal_axes,
    require_enough_features,
    rotated_by_itq,
)
from rcdh_keras.methods.registry import register

_RIDGE = 1e-2  # As a share of the mean variance.


@register("lsh", tables=["baselines"])
class LSH(ClosedFormMethod):
    """Locality-sensitive hashing: the signs of random projections.

    Reference: Charikar, "Similarity Estimation Techniques from Rounding Algorithms", 2002.
    """

    main = "lsh"
    needs_labels = False

    def projection(
        self, centred: np.ndarray, labels: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        return random.standard_normal((centred.shape[1], self.bits))


@register("pca-h", tables=["baselines"])
class PCAH(ClosedFormMethod):
    """The signs of the features along their principal axes.

    Reference: Gong, Lazebnik, Gordo and Perronnin, "Iterative Quantization", 2013.
    """

    main = "pca-h"
    needs_labels = False

    def projection(
        self, centred: np.ndarray, labels: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        return principal_axes(centred, self.bits, self.name)


@register("pca-itq", tables=["baselines"])
class PCAITQ(ClosedFormMethod):
    """The principal axes, turned so that taking signs loses the least.

    Reference: Gong, Lazebnik, Gordo and Perronnin, "Iterative Quantization", 2013.
    """

    main = "pca-itq"
    needs_labels = False

    def projection(
        self, centred: np.ndarray, labels: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        return rotated_by_itq(principal_axes(centred, self.bits, self.name), centred, random)


@register("cca-itq", tables=["baselines"])
class CCAITQ(ClosedFormMethod):
    """The directions that follow the labels best, turned so that taking signs loses the least.

    Reference: Gong, Lazebnik, Gordo and Perronnin, "Iterative Quantization", 2013.
    """

    main = "cca-itq"
    masks_unknown = True

    def projection(
        self, centred: np.ndarray, labels: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        require_enough_features(centred, self.bits, self.name)
        known = np.ma.masked_equal(labels, UNKNOWN)
        deviations = np.ma.filled(known - known.mean(axis=0), 0).astype(labels.dtype)
        kernel = _canonical_directions(centred, deviations, self.bits)
        return rotated_by_itq(kernel, centred, random)


def _canonical_directions(x: np.ndarray, y: np.ndarray, bits: int) -> np.ndarray:
    """Each scaled by its correlation; past the number of labels, they are zero."""
    whiten_x, whiten_y = _whitening(x), _whitening(y)
    directions, correlations, _ = np.linalg.svd(
        whiten_x @ (x.T @ y) @ whiten_y, full_matrices=False
    )
    kernel = (whiten_x @ directions * correlations)[:, :bits]
    return np.pad(kernel, ((0, 0), (0, bits - kernel.shape[1])))


def _whitening(x: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((x.T @ x).astype(np.float64))
    return vectors / np.sqrt(values.clip(0) + _RIDGE * values.mean() + 1e-12) @ vectors.T
