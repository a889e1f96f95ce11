"""Schemes: the kinds of method. Each turns features into codes, and says how that is trained."""

from typing import Any

from rcdh_keras.models.methods import LabelFirst, Method
from rcdh_keras.models.schemes.direct import DirectScheme
from rcdh_keras.models.schemes.label_first import LabelFirstScheme
from rcdh_keras.models.schemes.projected import ProjectedScheme
from rcdh_keras.models.schemes.scheme import Scheme


def scheme_for(settings: Method | LabelFirst, bits: int, num_labels: int, dtype: Any) -> Scheme:
    if isinstance(settings, LabelFirst):
        return LabelFirstScheme(settings, bits, num_labels, dtype)
    if settings.closed_form:
        return ProjectedScheme(settings, bits)
    return DirectScheme(settings, bits, num_labels, dtype)
