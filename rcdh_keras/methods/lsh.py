import numpy as np

from rcdh_keras.methods.parts.closed_form_method import ClosedFormMethod
from rcdh_keras.methods.registry import register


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
