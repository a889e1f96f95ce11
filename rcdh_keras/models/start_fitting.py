"""Fits a `LabelStart`: a logistic regression for each label, with its name as the prior."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf
from scipy import optimize, special

from rcdh_keras.backbones.transformer import image_vector
from rcdh_keras.data.labelling.states import LabelStates
from rcdh_keras.layers.label_start import LabelStart
from rcdh_keras.layers.standardize import signed_root
from rcdh_keras.methods.parts.out_of_fold import MOST_PHOTOS, Features
from rcdh_keras.models.name_scores import NameScores

# The priors' standard deviations: of the features' part of a logit, the name's factor and the bias.
_SPREADS = 2.5, 0.4, 1.5
_EXAMPLES_FOR_HALF = 100  # With that many, the network counts as much as the start.
_RARE_TAGS, _MOST_CELLS, _LABELS_A_BATCH, _STEPS = 50, 2**26, 128, 50


def expected_counts(names: NameScores, features: Features, photos: int) -> np.ndarray:
    """By label, how many of the photos show it, going by its name."""
    rows = np.random.default_rng(0).permutation(photos)[
        : min(_MOST_CELLS // len(names.vectors), 4000)
    ]
    odds = names.odds(image_vector(features(np.sort(rows))).numpy())
    return np.asarray(photos * special.expit(odds).mean(axis=0))


def fit_start(
    layer: LabelStart,
    names: NameScores,
    features: Features,
    states: LabelStates,
    shares_of: Callable[[tf.Tensor], tf.Tensor],
) -> None:
    """`shares_of` is `tagged_shares`, for labels from `states`."""
    rows, weights = _sample(states)
    pooled, labels = features(rows), states[rows]
    tags, shares = labels > 0, shares_of(tf.constant(labels)).numpy()
    roots, by_name = signed_root(pooled).numpy(), image_vector(pooled).numpy() @ names.kernel
    mean, scale = (
        roots.mean(axis=0),
        _SPREADS[0] / np.sqrt((roots.var(axis=0) + 1e-3) * roots.shape[1]),
    )
    inputs, width = ((roots - mean) * scale).astype(np.float32), roots.shape[1]
    found = np.zeros((width + 2, len(names.vectors)), np.float32)
    named = np.flatnonzero(names.is_named)
    for some in np.split(named, range(_LABELS_A_BATCH, len(named), _LABELS_A_BATCH)):
        used = (tags[:, some] | (shares[:, some] > 0)).any(axis=1)
        at = np.ix_(used, some)
        found[:, some] = _regression(
            inputs[used], by_name[at], names.bias, tags[at], shares[at], weights[used]
        )
    kernel = found[:width] * scale[:, None]
    layer.kernel.assign(kernel)
    layer.names.assign(names.kernel * (1 + _SPREADS[1] * found[width]))
    layer.bias.assign(names.bias + _SPREADS[2] * found[width + 1] - mean @ kernel)
    examples = np.minimum(weights @ tags, weights @ (shares * ~tags))
    layer.share.assign(names.is_named / (1 + (examples / _EXAMPLES_FOR_HALF) ** 2))


def _sample(states: LabelStates) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their weights. Of a large set, those that are rare in some way are all kept."""
    most = min(MOST_PHOTOS, _MOST_CELLS // states.shape[1]) // 2
    chances = np.full(states.shape[0], min(most / states.shape[0], 1))
    wanted = np.zeros_like(chances)
    for matrix in (states.tags, states.absent):
        rarity = _RARE_TAGS / np.maximum(matrix.sum(axis=0, dtype=np.int64), 1)
        wanted = np.minimum(wanted + matrix @ rarity, 1)
    chances = np.minimum(chances + wanted * min(most / max(wanted.sum(), 1), 1), 1)
    rows = np.flatnonzero(np.random.default_rng(0).random(len(chances)) < chances)
    return rows, (1 / chances[rows]).astype(np.float32)


def _regression(
    inputs: np.ndarray,
    by_name: np.ndarray,
    bias: float,
    tags: np.ndarray,
    shares: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """`[width + 2, labels]`, in units of the priors' standard deviations."""
    shape = inputs.shape[1] + 2, tags.shape[1]

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        found = flat.reshape(shape).astype(np.float32)
        logits = inputs @ found[:-2] + by_name * (1 + _SPREADS[1] * found[-2])
        logits += bias + _SPREADS[2] * found[-1]
        shown, hidden = special.expit(logits), special.expit(-logits)
        untagged = 1 - shares + shares * hidden + 1e-30
        each = np.where(tags, np.logaddexp(0, -logits), -np.log(untagged)) * weights[:, None]
        slopes = np.where(tags, -hidden, shares * shown * hidden / untagged) * weights[:, None]
        own = _SPREADS[1] * (slopes * by_name).sum(axis=0), _SPREADS[2] * slopes.sum(axis=0)
        gradient = np.vstack([inputs.T @ slopes, *own]).ravel() + flat
        return float(each.sum(dtype=float) + flat @ flat / 2), gradient

    start, options = np.zeros(shape).ravel(), {"maxiter": _STEPS}
    found = optimize.minimize(
        loss_and_gradient, start, jac=True, method="L-BFGS-B", options=options
    )
    return np.asarray(found.x.reshape(shape))
