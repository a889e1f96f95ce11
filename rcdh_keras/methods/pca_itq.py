import numpy as np

from rcdh_keras.methods.parts.closed_form_method import ClosedFormMethod
from rcdh_keras.methods.parts.projections import (
    principal_axes,
    rotated_by_itq,
)
from rcdh_keras.methods.registry import register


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
