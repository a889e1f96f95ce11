"""What the losses compute over the pairs and triplets of a batch."""

from keras import ops

from rcdh_keras.backend import Tensor, products

_TRIPLETS_A_PAIR = 8


def unit_length(rows: Tensor) -> Tensor:
    return rows * ops.rsqrt(ops.maximum(ops.sum(ops.square(rows), 1, keepdims=True), 1e-12))


def cosines(rows: Tensor, others: Tensor) -> Tensor:
    return products(unit_length(rows), unit_length(others))


def not_self(rows: Tensor) -> Tensor:
    return 1 - ops.eye(ops.shape(rows)[0], dtype=rows.dtype)


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """One mean for each sample (the first axis); zero where no weight is set."""
    axes = list(range(1, len(values.shape)))
    return ops.divide_no_nan(ops.sum(values * weights, axes), ops.sum(weights, axes))


def rivals(pairs: Tensor) -> Tensor:
    """`[i, j]` -> `[i, s, j]`, the value for `i` and the `s`-th sample before `j`.

    All triplets of a large batch are too many. The batch is shuffled, so these are a fair sample.
    """
    return ops.stack([ops.roll(pairs, shift, 1) for shift in range(1, _TRIPLETS_A_PAIR + 1)], 1)
