import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from rcdh_keras.data.labelling.labels import Sparse
from rcdh_keras.errors import import_extra
from rcdh_keras.experiments.baselines.baseline import Baseline, Hasher, near_and_far, pair_matrix
from rcdh_keras.experiments.baselines.one_bit import blocks_apart, cut_block

_SWEEPS = 2
_QUIET = {"verbosity": -1, "feature_pre_filter": False, "max_bin": 63}
_BOOSTING = {"objective": "binary", "learning_rate": 0.2, "feature_fraction": 0.2}
_REPEATABLE = {"deterministic": True, "force_col_wise": True}


@dataclasses.dataclass(frozen=True)
class FH(Baseline):
    """FastHash: graph cuts infer each bit for the training photos, and boosted trees learn it.

    With `d` the Hamming distance over the `m` bits so far, a similar pair costs `d^2` and a
    dissimilar one `max(0, m / 2 - d)^2`. Each photo is similar to the `neighbours` with the most
    labels in common, and dissimilar to as many with the fewest. Later bits start from what the
    trees predict, so they correct their errors.

    Reference: Lin, Shen and van den Hengel, "Supervised Hashing Using Graph Cuts and Boosted
    Decision Trees", 2015. Written from its abstract and from memory, with LightGBM's trees.
    """

    photos: int = 10_000
    neighbours: int = 100
    trees: int = 100
    depth: int = 4
    written_from = "its abstract, and memory"
    requires = "lightgbm"

    def fit(self, x: np.ndarray, labels: Sparse, bits: int, seed: int) -> Hasher:
        random = np.random.default_rng(seed)
        near, far = near_and_far(labels, self.neighbours, random)
        blocks, learn = blocks_apart(pair_matrix(far, 1), random), self._learner(x, seed)
        to_near, to_far = np.zeros((2, *near.shape), np.int64)
        forests = []
        for bit in range(bits):
            # Four times what a pair costs if this bit agrees, less what it costs if it differs.
            short = bit + 1 - 2 * to_far
            costs = pair_matrix(near, -4 * (2 * to_near + 1))
            costs += pair_matrix(far, short.clip(0) ** 2 - (short - 2).clip(0) ** 2)
            z = random.choice([-1, 1], len(x))
            for number in random.permutation(len(blocks)).tolist() * _SWEEPS:
                z[blocks[number]] = cut_block(costs, z, blocks[number])
            forests.append(learn(z > 0))
            ones = forests[-1].predict(x, raw_score=True) > 0
            to_near += ones[:, None] != ones[near]
            to_far += ones[:, None] != ones[far]
        return lambda rows: np.stack([f.predict(rows, raw_score=True) for f in forests], axis=1)

    def _learner(self, x: np.ndarray, seed: int) -> Callable[[np.ndarray], Any]:
        """From a bit for each row of `x` to its trees. The features are binned only once."""
        lightgbm = import_extra("lightgbm", "baselines")
        binned = lightgbm.Dataset(x, np.zeros(len(x)), params=_QUIET | {"seed": seed}).construct()
        shape = {"max_depth": self.depth, "num_leaves": 2**self.depth, "seed": seed}
        settings = _QUIET | _BOOSTING | _REPEATABLE | shape
        return lambda bit: lightgbm.train(settings, binned.set_label(bit), self.trees)
