import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from rcdh_keras.data.labelling.labels import Sparse
from rcdh_keras.experiments.baselines.baseline import (
    Baseline,
    Hasher,
    signs,
    squared_distances,
    unit_length,
)

PROJECTION_RIDGE = 1e-2
_SWEEPS = 10


class Round(NamedTuple):
    codes: np.ndarray
    classifier: np.ndarray
    projection: np.ndarray


@dataclasses.dataclass(frozen=True)
class SDH(Baseline):
    """Supervised discrete hashing: lowers `|Y - B W|^2 + ridge |W|^2 + nu |B - F P|^2` by turns.

    `F` is the RBF kernel of unit-length features to `anchors` photos. `W` and `P` are ridge
    regressions, and the binary `B` is solved one bit at a time. Codes are the signs of `F P`.

    Reference: Shen, Shen, Liu and Shen, "Supervised Discrete Hashing", 2015. Written from its
    authors' code.
    """

    photos: int = 50_000
    anchors: int = 1000
    sigma: float = 0.4
    ridge: float = 1
    nu: float = 1e-5
    rounds: int = 5
    written_from = "its authors' code"

    def fit(self, x: np.ndarray, labels: Sparse, bits: int, seed: int) -> Hasher:
        anchors = unit_length(x[: self.anchors])

        def rbf(rows: np.ndarray) -> np.ndarray:
            distances = squared_distances(unit_length(rows), anchors).astype(np.float64)
            kernel = np.exp(-distances / (2 * self.sigma**2 + 1e-12))
            return np.pad(kernel, ((0, 0), (0, 1)), constant_values=1)

        *_, last = self.alternate(rbf(x), labels, bits, seed)
        return lambda rows: rbf(rows) @ last.projection

    def alternate(self, f: np.ndarray, labels: Sparse, bits: int, seed: int) -> Iterator[Round]:
        """The random start, and then each round."""
        codes = signs(np.random.default_rng(seed).standard_normal((len(f), bits))).astype(float)
        gram = scipy.linalg.cho_factor(f.T @ f + PROJECTION_RIDGE * np.eye(f.shape[1]))

        def regressed(codes: np.ndarray) -> Round:
            spread = codes.T @ codes + self.ridge * np.eye(bits)
            classifier = scipy.linalg.lstsq(spread, (labels.T @ codes).T)[0]
            return Round(codes, classifier, scipy.linalg.cho_solve(gram, f.T @ codes))

        yield (now := regressed(codes))
        for _ in range(self.rounds):
            wanted = labels @ now.classifier.T + self.nu * f @ now.projection
            yield (now := regressed(_descend(now.codes, wanted, now.classifier)))


def _descend(codes: np.ndarray, wanted: np.ndarray, classifier: np.ndarray) -> np.ndarray:
    """Each bit in turn takes its best value for the others."""
    codes, coupling = codes.copy(order="F"), classifier @ classifier.T
    np.fill_diagonal(coupling, 0)
    for _ in range(_SWEEPS):
        for bit in range(codes.shape[1]):
            codes[:, bit] = signs(wanted[:, bit] - codes @ coupling[bit])
    return codes
