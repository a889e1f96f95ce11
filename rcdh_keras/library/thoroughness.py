"""Tells whether a photo's tags name all that it shows, where nobody has said so."""

import math

import numpy as np

_SHARE_OF_A_QUICK_TAGGER, _SUREST = 0.3, 0.98
# The log-odds that they do not, before the photo is looked at.
_OF_KEYWORDS, _OF_A_LABEL_FILE = 2.0, -2.5


def use_of_tags(scores: np.ndarray, tagged: list[int], of_keywords: bool) -> str:
    """By whether a quick or a thorough tagger is the likelier cause of these tags.

    Args:
        scores: The encoder's, for each of its labels.
        tagged: The columns of the photo's tags.
    """
    missing = np.minimum(np.delete(scores, tagged), _SUREST)
    odds = (np.log1p(-_SHARE_OF_A_QUICK_TAGGER * missing) - np.log1p(-missing)).sum()
    odds += len(tagged) * math.log(_SHARE_OF_A_QUICK_TAGGER)
    return "some" if odds + (_OF_KEYWORDS if of_keywords else _OF_A_LABEL_FILE) > 0 else "all"
