import numpy as np

from rcdh_keras.methods.parts.closed_form_method import ClosedFormMethod
from rcdh_keras.methods.parts.projections import (
    principal_axes,
)
from rcdh_keras.methods.registry import register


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
