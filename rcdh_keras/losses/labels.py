"""Labels are multi-hot, `[batch, labels]`, or class numbers, `[batch]` or `[batch, 1]`.

In both, -1 is unknown.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from keras import ops

from rcdh_keras.backend import Tensor, products
from rcdh_keras.data.labelling.labels import UNKNOWN
from rcdh_keras.errors import InputError, require_integer, require_number, some
from rcdh_keras.losses.pairs import not_self

_LEFT_OUT = -1e9  # As a logit.
NO_LABELS = (
    "Labels must be multi-hot, with a column of 0 or 1 for each label; or one whole class number "
    "a photo, from 0 to under the number of classes. -1 is unknown, not absent, so some must be 0. "
    "Turn lists or several columns of class numbers into multi-hot labels, as "
    "keras.layers.CategoryEncoding does."
)
_FEWEST_TO_TELL = 16
LabelWeights = dict[int, float]  # By column. A label that is not listed weighs 1.


def tags_of(labels: Tensor) -> Tensor:
    """Multi-hot labels with 0 for each that is unknown."""
    return ops.maximum(labels, 0)


def known(labels: Tensor) -> Tensor:
    return ops.cast(labels != UNKNOWN, labels.dtype)


def any_known(labels: Tensor) -> Tensor:
    """For each sample, 1 or 0."""
    return ops.max(known(_in_columns(labels)), 1)


def known_logits(logits: Tensor, labels: Tensor) -> Tensor:
    """A softmax over these leaves out the unknown labels."""
    return ops.where(labels == UNKNOWN, ops.cast(_LEFT_OUT, logits.dtype), logits)


def common_labels(labels: Tensor, others: Tensor | None = None) -> Tensor:
    """How many labels each sample is known to share with each other.

    One column of zeros and ones is one label, which a sample has or lacks.
    """
    if len(labels.shape) == 2 and labels.shape[1] != 1:
        return products(tags_of(labels), None if others is None else tags_of(others))
    column, row = _in_columns(labels), ops.reshape(labels if others is None else others, [-1])
    classes = len(labels.shape) == 1 or ops.max(row) > 1
    alike = ops.cast(column == row, labels.dtype) * known(row)
    return ops.where(classes, alike, tags_of(column) * tags_of(row))


def known_pairs(labels: Tensor, others: Tensor | None = None) -> Tensor:
    """1 for each pair that counts, and 0 where an unknown label leaves its relevance open."""
    first, second = _in_columns(labels), _in_columns(labels if others is None else others)

    def pairs() -> Tensor:
        compared = products(known(first), known(second)) > 0
        open = products(tags_of(first), 1 - known(second))
        open = open + products(1 - known(first), tags_of(second))
        return ops.cast(compared & (open == 0), labels.dtype)

    all_pairs = ops.ones([ops.shape(first)[0], ops.shape(second)[0]], labels.dtype)
    has_unknown = ops.any(first == UNKNOWN) | ops.any(second == UNKNOWN)
    return ops.stop_gradient(ops.cond(has_unknown, pairs, lambda: all_pairs))


def known_others(labels: Tensor) -> Tensor:
    """`known_pairs`, without a sample's pair with itself."""
    return known_pairs(labels) * not_self(labels)


def are_classes(labels: Tensor, width: int) -> bool:
    return has_one_column(labels) and width != 1


def has_one_column(labels: Tensor) -> bool:
    return tuple(labels.shape[1:]) in ((), (1,))


def multi_hot(labels: Tensor, width: int, name: str) -> Tensor:
    """With `width` columns, as the values called `name` have."""
    if are_classes(labels, width):
        classes = _in_columns(labels)
        return ops.where(classes == UNKNOWN, classes, one_hot(classes, width))
    if (labels := _in_columns(labels)).shape[-1] not in (None, width):
        raise InputError(
            f"`labels` and `{name}` must both have one column a label. "
            f"Received: {labels.shape[-1]} and {width} columns"
        )
    return labels


def one_hot(classes: Tensor, width: int) -> Tensor:
    numbers = ops.cast(ops.reshape(classes, [-1, 1]), "float32")
    return ops.cast(numbers == ops.arange(width, dtype="float32"), classes.dtype)


def _in_columns(labels: Tensor) -> Tensor:
    return labels[:, None] if len(labels.shape) == 1 else labels


# Refuses what is no label, in a step that may be compiled.


def are_labels(labels: Tensor, classes: int | None = None) -> Tensor:
    """Shares between 0 and 1 pass, as mixup makes them.

    Args:
        classes: How many there are, if that is known.
    """
    if len(labels.shape) not in (1, 2):
        raise InputError(f"{NO_LABELS} Received: shape {tuple(labels.shape)}")
    are_states = ops.all((labels >= UNKNOWN) & (labels <= 1))
    if not has_one_column(labels):
        # Where -1 stands for absent, masking it would leave nothing to tell photos apart by.
        are_signs = ops.all(ops.abs(labels) == 1) & ops.any(labels == UNKNOWN)
        photos = ops.sum(ops.any(labels == 1, 1))
        return are_states & ~(are_signs & (photos >= _FEWEST_TO_TELL))
    if classes == 1:
        return are_states
    is_class = (labels >= UNKNOWN) & (labels < (classes or float("inf")))
    are_classes = ops.all(is_class & (labels == ops.round(labels)))
    return are_classes | are_states if len(labels.shape) == 2 and not classes else are_classes


# Weights for photos, and for labels. A photo weighs as much as its heaviest label.


def one_a_photo(weights: Any) -> Tensor:
    weights = ops.convert_to_tensor(weights)
    # TensorFlow's shape is false while its rank is unknown.
    if weights.shape and any(size != 1 for size in weights.shape[1:]):
        raise InputError(
            "`sample_weight` must have one number a photo, since the losses compare whole photos. "
            f"Received: shape {tuple(weights.shape)}. To weigh labels, give HashingModel's fit "
            "`class_weight`, or one of our losses `label_weights`."
        )
    return ops.reshape(ops.cast(weights, "float32"), [-1])


def by_column(
    weights: Any, argument: str, width: int | None = None, names: Sequence[str] = ()
) -> LabelWeights:
    """`weights` has one number for each label, or maps some columns or `names` to theirs."""
    if weights is None:
        return {}
    if not isinstance(weights, Mapping):
        if np.ndim(weights) != 1 or len(weights) != (width or len(weights)):
            raise InputError(
                f"`{argument}` must be a dict from labels to weights, or one weight for each "
                f"label. Received: {str(weights)[:200]}"
            )
        weights = dict(enumerate(np.asarray(weights).tolist()))
    found = {}
    for label, weight in weights.items():
        if isinstance(label, str) and label not in names:
            known = f"Its names are {some(names)}." if names else "Give the column's number."
            raise InputError(f"`{argument}`: the model knows no label {label!r}. {known}")
        column = names.index(label) if isinstance(label, str) else label
        column = require_integer(f"a label of {argument}", column, 0, width and width - 1)
        found[column] = require_number(f"{argument}[{label!r}]", weight, 0)
    return found


def photo_weights(labels: Tensor, weights: LabelWeights) -> Tensor:
    """For multi-hot labels or class numbers. A photo without labels weighs 1."""
    labels, listed = ops.cast(labels, "float32"), max(weights) + 1
    if len(labels.shape) == 1 or (has_one_column(labels) and listed > 1):
        each = [weights.get(column, 1.0) for column in range(listed + 1)]
        return ops.take(
            ops.array(each), ops.clip(ops.cast(ops.reshape(labels, [-1]), "int32"), 0, listed)
        )
    if listed > labels.shape[1]:
        raise InputError(f"There are weights for {listed} labels, and {labels.shape[1]} labels.")
    each = [weights.get(column, 1.0) for column in range(labels.shape[1])]
    return ops.where(ops.any(labels > 0, 1), ops.max(ops.sign(labels) * ops.array(each), 1), 1.0)
