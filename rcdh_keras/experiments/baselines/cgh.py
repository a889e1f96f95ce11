import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from rcdh_keras.data.labelling.labels import Sparse
from rcdh_keras.experiments.baselines.baseline import (
    Baseline,
    Hasher,
    near_and_far,
    pair_matrix,
    whitening,
)
from rcdh_keras.experiments.baselines.one_bit import best_bit

_BIT_STEPS, _WEIGHT_STEPS = 50, 10


class Column(NamedTuple):
    projection: np.ndarray
    objective: float  # With this bit and all before it.


@dataclasses.dataclass(frozen=True)
class CGH(Baseline):
    """Column generation: adds the bit that the violated triplets want most, then weighs all bits.

    The weights `w >= 0` lower the mean of `max(0, 1 + d_w(p) - d_w(n))^2`, plus `penalty * sum(w)`.
    Each photo has `neighbours` positives with the most labels in common, and as many negatives with
    the fewest. Bits are linear in `axes` principal axes. The weights serve only the training, since
    every table ranks by plain Hamming distance.

    Reference: Li, Lin, Shen, van den Hengel and Dick, "Learning Hash Functions Using Column
    Generation", 2013. Written from memory.
    """

    photos: int = 5000
    neighbours: int = 50
    axes: int = 256
    penalty: float = 1e-6
    written_from = "memory"

    def fit(self, x: np.ndarray, labels: Sparse, bits: int, seed: int) -> Hasher:
        whiten = whitening(x, self.axes)
        columns = self.generate(whiten(x), labels, bits, seed)
        kernel = np.stack([column.projection for column in columns], axis=1)
        return lambda rows: whiten(rows) @ kernel

    def generate(self, x: np.ndarray, labels: Sparse, bits: int, seed: int) -> Iterator[Column]:
        """The bits in turn, for whitened `x`."""
        others = np.hstack(near_and_far(labels, self.neighbours, np.random.default_rng(seed)))
        differ, weights = np.zeros((bits, *others.shape), np.float32), np.zeros(0)

        def cost(weights: np.ndarray) -> tuple[float, np.ndarray]:
            used = differ[: len(weights)]
            loss, slopes = _triplet_loss(np.tensordot(weights.astype(np.float32), used, 1))
            return loss + self.penalty * weights.sum(), np.tensordot(used, slopes) + self.penalty

        for bit in range(bits):
            # The slopes are the dual variables: a bit should agree where distance costs.
            _, slopes = _triplet_loss(np.tensordot(weights.astype(np.float32), differ[:bit], 1))
            projection = best_bit(x, pair_matrix(others, slopes), _BIT_STEPS)
            ones = x @ projection > 0
            differ[bit] = ones[:, None] != ones[others]
            solved = scipy.optimize.minimize(
                cost,
                np.append(weights, 0),
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(0),
                options={"maxiter": _WEIGHT_STEPS},
            )
            weights = solved.x
            yield Column(projection, solved.fun)


def _triplet_loss(distances: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean squared hinge, and its slope by each distance. A row has its positives first."""
    near, far = np.split(distances, 2, axis=1)
    hinge = (1 + near)[:, :, None] - far[:, None]
    np.maximum(hinge, 0, out=hinge)
    slopes = np.hstack([np.einsum("ipn->ip", hinge), -np.einsum("ipn->in", hinge)])
    loss = np.einsum("ipn,ipn->i", hinge, hinge).sum(dtype=np.float64)
    return loss / hinge.size, 2 * slopes / hinge.size
