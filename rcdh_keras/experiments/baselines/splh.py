import dataclasses

import numpy as np
import scipy

from rcdh_keras.data.labelling.labels import Sparse
from rcdh_keras.experiments.baselines.baseline import Baseline, Hasher, similarity


@dataclasses.dataclass(frozen=True)
class SPLH(Baseline):
    """Sequential projection learning: each bit corrects the pairs that earlier ones got wrong.

    A projection is the top eigenvector of `cov(X) + eta * L' S L / labelled`, with `L` the labelled
    rows. Its direction then leaves `X`, and the pairs that it violates gain weight in `S`, by
    `step` times the violation. `S` marks each photo's `neighbours` with the most and the fewest
    labels in common. Features are scaled to a mean square length of one.

    Reference: Wang, Kumar and Chang, "Sequential Projection Learning for Hashing with Compact
    Codes", 2010. Written from its authors' code.
    """

    photos: int = 50_000
    labelled: int = 2000
    neighbours: int = 200
    eta: float = 0.2
    step: float = 30
    written_from = "its authors' code"

    def fit(self, x: np.ndarray, labels: Sparse, bits: int, seed: int) -> Hasher:
        random, mean = np.random.default_rng(seed), x.mean(axis=0)
        x = x - mean
        x /= np.sqrt((x**2).sum(axis=1).mean()) + 1e-12
        covariance, known, columns = x.T @ x / len(x), x[: self.labelled], []
        pairs = similarity(labels[: self.labelled], self.neighbours, random)

        def times(w: np.ndarray) -> np.ndarray:
            return covariance @ w + self.eta / len(known) * (pairs @ (known @ w) @ known)

        matrix = scipy.sparse.linalg.LinearOperator(covariance.shape, times, dtype=np.float32)
        for _ in range(bits):
            start = random.standard_normal(x.shape[1], np.float32)
            w = scipy.sparse.linalg.eigsh(matrix, 1, which="LA", v0=start, tol=1e-3)[1][:, 0]
            columns.append(w)
            agreement = np.outer(known @ w, known @ w)
            pairs -= self.step * agreement * (agreement * pairs < 0)
            covariance -= np.outer(covariance @ w, w)
            covariance -= np.outer(w, w @ covariance)
        return lambda rows: (rows - mean) @ np.stack(columns, axis=1)
