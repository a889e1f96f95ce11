"""The classifier's loss, as the likelihood of what was said, given how complete that is.

Labels are as in `LabelStates`. A row without any below 0 is from the main source.
"""

import numpy as np
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.methods.parts.completeness import Completeness
from rcdh_keras.methods.parts.unknowns import Unknowns

_COUNT_WEIGHT = 3.0
_SUGGESTED, _BALANCE, _LEAST_ROOM = 0.45, 1.25, 0.05


def tag_loss(
    labels: Tensor, logits: Tensor, completeness: Completeness, unknowns: Unknowns
) -> Tensor:
    """For each photo. `sigmoid(logits)` is the chance that it shows a label, tagged or not."""
    labels = _with_lone_tags(labels, unknowns)
    tags, shown = ops.maximum(labels, 0), ops.sigmoid(logits)
    shares = tagged_shares(labels, completeness, unknowns)
    of_tags = -tags * ops.log_sigmoid(logits)
    each = ops.where(
        shares == 1,
        ops.softplus(logits) - tags * logits,
        of_tags - (1 - tags) * ops.log(1 - shares * shown + 1e-7),
    )
    if np.any(unknowns.balanced):
        each = each + _against_rejections(labels, logits) * _floats(unknowns.balanced)
    if not completeness.one_tag:
        return ops.sum(each, 1)
    # The tag is one of the photo's labels. That leaves their number open, so it is held.
    counts = ops.sum(shown, 1) + 1e-7
    excess = ops.log(ops.mean(counts) * completeness.overall)
    of_one = ops.sum(of_tags, 1) + ops.log(counts) + _COUNT_WEIGHT * excess**2
    return ops.where(_is_main(labels)[:, 0], of_one, ops.sum(each, 1))


def tagged_shares(labels: Tensor, completeness: Completeness, unknowns: Unknowns) -> Tensor:
    """For each label of each photo, the chance that it has the tag if it shows the label."""
    labels = _with_lone_tags(labels, unknowns)
    is_partly_tagged = _is_mostly_unknown(labels) & (_count(labels > 0) > 0)
    if unknowns.needs_several:
        is_partly_tagged &= (_count(labels > 0) > 1) & (_count(labels == 0) == 0)
    of_any, of_tagged = _floats(unknowns.of_any), _floats(unknowns.of_tagged)
    unknown = ops.where(is_partly_tagged, ops.maximum(of_any, of_tagged), of_any)
    own = ops.where(labels == -1, unknown, 1 + ops.minimum(labels, 0))
    return ops.where(_is_main(labels), _floats(completeness.shares(labels.shape[1])), own)


def _against_rejections(labels: Tensor, logits: Tensor) -> Tensor:
    """Raises a label on the photos where it is suggested, by what its rejections lower it.

    People reject wrong suggestions and leave right ones alone. Taken as they are, rejections
    would teach that the label is rarer than it is.
    """
    shown = ops.stop_gradient(ops.sigmoid(logits))
    is_answered = _is_mostly_unknown(labels) & (labels >= 0)
    pull = ops.sum(ops.where(is_answered, labels - shown, 0.0), 0)
    room = ops.where((labels == -1) & (shown > _SUGGESTED), shown * (1 - shown), 0.0)
    # Only its gradient counts, so the logged loss stays a likelihood.
    change = logits - ops.stop_gradient(logits)
    return _BALANCE * change * pull * room / (ops.sum(room, 0) + _LEAST_ROOM)


def _with_lone_tags(labels: Tensor, unknowns: Unknowns) -> Tensor:
    if not unknowns.lone_tags:
        return labels
    return ops.where(_is_main(labels) & (_count(labels > 0) == 1), 2 * labels - 1, labels)


def _is_main(labels: Tensor) -> Tensor:
    return ops.all(labels >= 0, 1, keepdims=True)


def _is_mostly_unknown(labels: Tensor) -> Tensor:
    """The rows that `said_in` takes for answers without a source."""
    return ~_is_main(labels) & (2 * _count(labels == -1) >= _count(labels <= 0))


def _count(flags: Tensor) -> Tensor:
    return ops.sum(ops.cast(flags, "float32"), 1, keepdims=True)


def _floats(values: np.ndarray | float) -> Tensor:
    return ops.convert_to_tensor(np.asarray(values, np.float32))
