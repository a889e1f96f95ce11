import dataclasses

import numpy as np

from rcdh_keras.data.labelling.labels import Sparse
from rcdh_keras.experiments.baselines.baseline import (
    Baseline,
    Hasher,
    signs,
    similarity,
    squared_distances,
    whitening,
)
from rcdh_keras.experiments.baselines.one_bit import best_bit


@dataclasses.dataclass(frozen=True)
class KSH(Baseline):
    """Supervised hashing with kernels: lowers `|H H' - bits * S|^2`, one bit at a time.

    A bit is linear in the RBF kernel to `anchors` photos, and fits what the earlier ones left of
    `bits * S`. `S` is 1 for each photo's `neighbours` with the most labels in common, -1 for as
    many with the fewest, and else 0.

    Reference: Liu, Wang, Ji, Jiang and Chang, "Supervised Hashing with Kernels", 2012. Written from
    its authors' code, with L-BFGS in place of their Nesterov steps.
    """

    photos: int = 2000
    neighbours: int = 200
    anchors: int = 300
    steps: int = 500
    written_from = "its authors' code"

    def fit(self, x: np.ndarray, labels: Sparse, bits: int, seed: int) -> Hasher:
        anchors = x[: self.anchors]
        width = 2 * squared_distances(x, anchors).mean() + 1e-12

        def rbf(rows: np.ndarray) -> np.ndarray:
            return np.exp(-squared_distances(rows, anchors) / width)

        whiten = whitening(rbf(x), self.anchors)
        residual = bits * similarity(labels, self.neighbours, np.random.default_rng(seed))
        mapped, columns = whiten(rbf(x)), []
        for _ in range(bits):
            columns.append(best_bit(mapped, residual, self.steps))
            bit = signs(mapped @ columns[-1])
            residual -= np.outer(bit, bit)
        return lambda rows: whiten(rbf(rows)) @ np.stack(columns, axis=1)
