"""Fits a `LabelStart`: a logistic regression for each label, with its name as the prior."""

import numpy as np
import tensorflow as tf
from scipy import optimize, special

from rcdh_keras.backbones.transformer import image_vector
from rcdh_keras.data.labelling.states import LabelStates
from rcdh_keras.layers.standardize import signed_root
from rcdh_keras.methods.parts.method import Method
from rcdh_keras.methods.parts.out_of_fold import MOST_PHOTOS, Features
from rcdh_keras.methods.parts.tag_loss import tagged_shares
from rcdh_keras.methods.parts.unknowns import FAINT, ByName
from rcdh_keras.models.name_scores import NameScores
from rcdh_keras.models.tags import THRESHOLD, suggested

# The priors' standard deviations: of the features' part of a logit, the name's factor and the bias.
_SPREADS = 2.5, 0.4, 1.5
_EXAMPLES_FOR_HALF = 100  # With that many, the network counts as much as the start.
_PHOTOS_FOR_A_MEAN = 4000
_RARE_TAGS, _MOST_CELLS, _LABELS_A_BATCH, _STEPS = 50, 2**26, 128, 50


def by_name(names: NameScores, features: Features, photos: int) -> ByName:
    def scores(rows: np.ndarray) -> np.ndarray:
        most = min(_MOST_CELLS // len(names.vectors), _PHOTOS_FOR_A_MEAN)
        some = np.sort(np.random.default_rng(0).permutation(rows)[:most])
        return np.asarray(special.expit(names.odds(image_vector(features(some)).numpy())))

    shares = suggested(scores(np.arange(photos))).mean(axis=0)
    return ByName(names.is_named, lambda rows: scores(rows).mean(axis=0), shares)


def fit_start(scheme: Method, names: NameScores, features: Features, states: LabelStates) -> None:
    """Set its `label_start`, once its `completeness` and `unknowns` are known."""
    rows, weights = _sample(states)
    pooled, labels = features(rows), states[rows]
    shares = tagged_shares(tf.constant(labels), scheme.completeness, scheme.unknowns).numpy()
    roots, prior = signed_root(pooled).numpy(), image_vector(pooled).numpy() @ names.kernel
    tags, mean, width = labels > 0, roots.mean(axis=0), roots.shape[1]
    scale = _SPREADS[0] / np.sqrt((roots.var(axis=0) + 1e-3) * width)
    inputs = ((roots - mean) * scale).astype(np.float32)
    found = np.zeros((width + 2, len(names.vectors)), np.float32)
    named = np.flatnonzero(names.is_named)
    for some in np.split(named, range(_LABELS_A_BATCH, len(named), _LABELS_A_BATCH)):
        used = (tags[:, some] | (shares[:, some] > 0)).any(axis=1)
        at = np.ix_(used, some)
        found[:, some] = _regression(
            inputs[used], prior[at], names.bias, tags[at], shares[at], weights[used]
        )
    factor, bias = 1 + _SPREADS[1] * found[width], names.bias + _SPREADS[2] * found[width + 1]
    usual = scheme.unknowns.held * names.is_named
    held = np.flatnonzero(usual)
    logits = inputs @ found[:width, held] + prior[:, held] * factor[held]
    bias[held] = _bias_for(logits, weights, usual[held])
    layer, kernel = scheme.label_start, found[:width] * scale[:, None]
    layer.kernel.assign(kernel)
    layer.names.assign(names.kernel * factor)
    layer.bias.assign(bias - mean @ kernel)
    examples = np.minimum(weights @ tags, weights @ (shares * ~tags * (shares > FAINT)))
    layer.share.assign(names.is_named / (1 + (examples / _EXAMPLES_FOR_HALF) ** 2))


def _bias_for(logits: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> list[float]:
    """With which each label is suggested for that share of the photos."""
    return [
        special.logit(THRESHOLD)
        - np.quantile(own, 1 - share, weights=weights, method="inverted_cdf")
        for own, share in zip(logits.T, shares, strict=True)
    ]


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
    prior: np.ndarray,
    bias: float,
    tags: np.ndarray,
    shares: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """`[width + 2, labels]`, in units of the priors' standard deviations."""
    shape = inputs.shape[1] + 2, tags.shape[1]

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        found = flat.reshape(shape).astype(np.float32)
        logits = inputs @ found[:-2] + prior * (1 + _SPREADS[1] * found[-2])
        logits += bias + _SPREADS[2] * found[-1]
        shown, hidden = special.expit(logits), special.expit(-logits)
        untagged = 1 - shares + shares * hidden + 1e-30
        each = np.where(tags, np.logaddexp(0, -logits), -np.log(untagged)) * weights[:, None]
        slopes = np.where(tags, -hidden, shares * shown * hidden / untagged) * weights[:, None]
        own = _SPREADS[1] * (slopes * prior).sum(axis=0), _SPREADS[2] * slopes.sum(axis=0)
        gradient = np.vstack([inputs.T @ slopes, *own]).ravel() + flat
        return float(each.sum(dtype=float) + flat @ flat / 2), gradient

    start, options = np.zeros(shape).ravel(), {"maxiter": _STEPS}
    found = optimize.minimize(
        loss_and_gradient, start, jac=True, method="L-BFGS-B", options=options
    )
    return np.asarray(found.x.reshape(shape))
