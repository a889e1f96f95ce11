"""Tells whether a photo's tags name all that it shows, where nobody has said so."""

import math

import numpy as np

from rcdh_keras.data.labelling.states import SHARE_OF_A_QUICK_TAGGER

_SUREST = 0.98
# The log-odds that they do not, before the photo is looked at.
_OF_KEYWORDS, _OF_A_LABEL_FILE = 2.0, -2.5


def uses_of_tags(scores: np.ndarray, tags: np.ndarray, of_keywords: bool) -> list[str]:
    """For each photo, by whether a quick or a thorough tagger is the likelier cause of its tags.

    Args:
        scores: The encoder's, `[photos, labels]`.
        tags: Multi-hot, of the same shape.
    """
    missing = np.minimum(scores, _SUREST) * (1 - tags)
    odds = (np.log1p(-SHARE_OF_A_QUICK_TAGGER * missing) - np.log1p(-missing)).sum(axis=1)
    odds += tags.sum(axis=1) * math.log(SHARE_OF_A_QUICK_TAGGER)
    are_quick = odds + (_OF_KEYWORDS if of_keywords else _OF_A_LABEL_FILE) > 0
    return ["some" if is_quick else "all" for is_quick in are_quick.tolist()]
